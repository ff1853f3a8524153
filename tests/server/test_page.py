"""The live page, in Chromium."""

import json
import re
import shlex
import tomllib
from decimal import ROUND_HALF_UP, Decimal

import pytest
from playwright.sync_api import expect

from gateway import CacheHit, InferenceError
from gateway.tools.demo.history import past_calls
from tests.harness import NOW, wait_for
from tests.harness.browser import call, click, column, downloaded, spend, subscribers
from tests.harness.conversations import PRICES, conversation
from tests.harness.gateways import InProcess
from tests.pipeline.test_matching import send, span

DAY = 86_400
MARKUP = "<img src=x onerror=alert(1)>"


def dollars(amount):
    return f"${Decimal(str(amount)).quantize(Decimal('0.01'), ROUND_HALF_UP):,}"


@pytest.mark.slow
def test_the_demo_answers_five_questions_in_three_clicks_each(gateway, open_page):
    for batch in past_calls(NOW, seed=1):
        assert gateway.publish(*batch).accepted == len(batch)
        if batch[-1].timestamp < (NOW - 14 * DAY) * 1000:
            break  # The page opens on a week, and compares it with the one before.
    week = {"from": "2026-06-09", "to": "2026-06-16"}

    # Which user or conversation cost the most? No click.
    page = open_page(gateway)
    expect(column(page, "#top-user").first).to_have_text("u-1042")
    expect(column(page, "#top-session").first).to_have_text("support-4127")
    expect(page.locator("#changes")).to_contain_text("support-4127")

    # What did that golem spend on, by model? One click.
    click(page, "ember", "#top-golem")
    models = gateway.spend(golem="ember", group_by="model", **week)["groups"][:5]
    expect(column(page, "#top-model")).to_have_text([model["key"] for model in models])
    amounts = column(page, "#top-model", 3)
    expect(amounts.first).to_have_text(dollars(models[0]["spend_usdc"]))

    # Which were yesterday's ten dearest calls? One click, and a second opens one.
    page.goto(gateway.url)
    page.locator("#bars > div").nth(-2).click()
    expect(page.locator("#chips")).to_contain_text("14 Jun 2026")
    query = {"day": "2026-06-14", "order": "cost", "limit": 10}
    dearest = gateway.http.get("/v1/analytics/calls", params=query).json()["calls"]
    costs = page.locator("#dearest tbody td:last-child")
    expect(costs).to_have_text([dollars(found["cost_usd"]) for found in dearest])
    costs.first.click()
    expect(page.get_by_role("dialog")).to_contain_text(dearest[0]["traceparent"].split("-")[1])

    # What failed, and why? One click, and a second lists the calls.
    page.goto(gateway.url)
    click(page, "Failures")
    failures = gateway.http.get("/v1/analytics/failures", params=week).json()["failures"]
    expect(column(page, "#failures", 3)).to_have_text([row["error_type"] for row in failures])
    column(page, "#failures", 3).first.click()
    expect(column(page, "#calls", 2)).to_have_text(
        [failures[0]["model"]] * min(50, failures[0]["events"])
    )

    # Which models are unpriced? One click.
    page.goto(gateway.url)
    click(page, "Data quality")
    expect(page.locator("#unpriced .subject a")).to_have_text(["house-llama-70b"])
    expect(page.locator("#partly-priced")).to_contain_text('service_tier = "scale"')


def test_the_cache_view_leads_from_the_waste_to_a_session_and_to_why_a_call_missed(
    start_gateway, open_page
):
    gateway, old = start_gateway(prices=PRICES), NOW - 40 * DAY
    gateway.publish(
        *conversation(
            MARKUP, ["hit", 600, "hit", "tools", "hit", "compact"], old, golem_id="ember"
        ),
        *conversation("b", [600], old, golem_id="slate", model="claude-unlisted"),
        call(40 * DAY, cost_usd=1),
    )
    page = open_page(gateway, "?view=cache")  # It turns to all time, since the week has no calls.
    expect(page.locator("#cache-totals .figure").first).to_have_text("over $1.10")
    expect(column(page, "#causes")).to_have_text(["Tools changed", "Expired", "Compacted"])
    expect(column(page, "#causes", 5).first).to_have_text("$0.60")
    expect(column(page, "#top-waste-golem", 4)).to_have_text(["$1.10", "unpriced"])
    expect(page.locator("#unexamined")).to_contain_text("without cache counts")

    click(page, "Expired", "#causes")
    expect(column(page, "#dearest-misses", 2)).to_have_text(["Expired after 10 min"] * 2)
    click(page, MARKUP, "#dearest-misses")
    expect(page.locator("#session .bar")).to_have_count(7)
    expect(page.locator("#session .pause")).to_have_count(1)
    labels = ["Tools changed · $0.60", "Expired · $0.51", "Compacted · not waste"]
    expect(page.locator("#session .label")).to_have_text(labels)
    heights = [bar.bounding_box()["height"] for bar in page.locator("#session .bar").all()]
    assert heights[0] / heights[4] == pytest.approx(100 / 140, abs=0.01)

    click(page, labels[0])
    for fact in "The list of tools changed", "130,000", "$0.598", "Hashes":
        expect(page.get_by_role("dialog")).to_contain_text(fact)
    page.set_viewport_size({"width": 390, "height": 2000})
    page.goto(f"{gateway.url}/?view=cache&period=all")
    expect(page.locator("#dearest-session .pin")).to_have_count(3)
    assert page.evaluate("document.documentElement.scrollWidth") == 390


@pytest.mark.slow
def test_an_empty_gateway_shows_a_command_that_fills_it(gateway, open_page):
    page = open_page(gateway)
    expect(page.locator("#empty")).to_be_visible()
    url, body = re.findall("'(.*?)'", page.locator("#first-event").inner_text())
    assert subscribers(gateway) == 0
    gateway.http.post(url, content=body).raise_for_status()
    expect(page.locator("#top-model")).to_contain_text("gpt-5")


@pytest.mark.slow
def test_the_board_shows_the_ledgers_figures_for_the_chosen_period_and_tenant(
    start_gateway, open_page
):
    budget = {"tenant": "acme", "period": "day", "limit_usd": 3, "mode": "soft_stop"}
    each = {"per": "golem", "period": "day", "limit_usd": 6}
    gateway = start_gateway(budgets=[budget, each])
    gateway.http.post("/v1/budgets/suspend", json={"user_id": "u-9"}).raise_for_status()
    tokens = {"input_tokens": 1000, "cache_read_tokens": 250}
    gateway.publish(
        call(tenant_id="acme", golem_id="ember", cost_usd=3, naive_cost_usd=4, l2_ms=30, **tokens),
        call(120, tenant_id="globex", cost_usd=1, estimated=True, l1_ms=0.5),
        call(tenant_id="globex", model="unknown-model"),
        CacheHit(tenant_id="globex", savings_usd=2),
        call(3 * DAY, tenant_id="acme", cost_usd=100),
    )
    page = open_page(gateway)
    expect(spend(page)).to_have_text("$104.00")
    page.get_by_label("Period").select_option("day")
    expect(page.locator("#totals .figure")).to_have_text(["$4.00", "$3.00", "4", "1K", "0"])
    expect(page.locator("#totals")).to_contain_text("1 unpriced")
    expect(page.locator("#budgets a")).to_have_text(
        ["user u-9", "tenant acme", "tenant acme, golem ember", "Show all budgets"]
    )
    expect(page.locator("#budgets")).to_contain_text("$3.00 of $3.00 todayStopped since 15 Jun")
    expect(column(page, "#top-tenant")).to_have_text(["acme", "globex"])
    click(page, "Live")
    expect(page.locator("#hit-rates li small")).to_have_text(["under 30%", "under 50%"])
    expect(page.locator("#layers .bad").first).to_have_text("30 ms")
    expect(page.locator("#layers .good").first).to_have_text("0.5 ms")

    click(page, "Overview")
    page.get_by_label("Period").select_option("month")
    expect(page.locator("#bars > div")).to_have_count(30)
    click(page, "globex", "#top-tenant")
    expect(spend(page)).to_have_text("$1.00")
    expect(page.locator("#budgets a")).to_have_text(["user u-9", "Show all budgets"])


@pytest.mark.slow
def test_filters_and_ranges_live_in_the_address(gateway, open_page):
    gateway.publish(
        call(cost_usd=1, model="a", golem_id="ember"),
        call(DAY, cost_usd=2, model="a"),
        call(2 * DAY, cost_usd=4, model="b", user_id="ann@example.com", thread_id="main"),
        call(8 * DAY, cost_usd=5, model="b"),
    )
    page = open_page(gateway)
    expect(page.locator("#totals .before").first).to_have_text("↑ 40% from $5.00")
    page.locator("#legend a").filter(has_text="$3.00").click()
    expect(spend(page)).to_have_text("$3.00")
    click(page, "(none)", "#top-golem")
    page.reload()
    expect(spend(page)).to_have_text("$2.00")
    expect(page.locator(".chip")).to_have_count(2)
    click(page, "Remove the filter Model: a")
    expect(spend(page)).to_have_text("$6.00")
    for amount in "$2.00", "$3.00", "$7.00":
        page.go_back()
        expect(spend(page)).to_have_text(amount)

    page.get_by_label("Stack by").select_option("golem")
    expect(page.locator("#legend a")).to_have_text(["(none)$6.00", "ember$1.00"])
    bars = page.locator("#bars > div")
    bars.nth(5).hover()
    page.mouse.down()
    bars.nth(4).hover()
    page.mouse.up()
    expect(spend(page)).to_have_text("$6.00")
    assert "from=2026-06-13&to=2026-06-15" in page.url
    page.get_by_label("First day").fill("2026-06-01")
    expect(spend(page)).to_have_text("$11.00")
    page.get_by_label("Filter by", exact=True).select_option("user")
    page.get_by_label("Value to filter by").fill("ann@example.com")
    page.keyboard.press("Enter")
    expect(spend(page)).to_have_text("$4.00")
    page.get_by_label("Stack by").select_option("thread")
    expect(page.locator("#legend a")).to_have_text(["main$4.00"])


def test_what_changed_is_exact_for_a_user_who_was_not_among_the_top_before(gateway, open_page):
    steady = [call(days * DAY, cost_usd=2, user_id=f"u{n}") for n in range(120) for days in (1, 8)]
    gateway.publish(
        *steady,
        call(8 * DAY, cost_usd=1, user_id="riser"),
        call(DAY, cost_usd=31, user_id="riser"),
        call(8 * DAY, cost_usd=10, user_id="leaver"),
        call(7 * DAY - 3600, cost_usd=500, user_id="later-in-the-day"),
    )
    page = open_page(gateway)
    expect(page.locator("#changes")).to_contain_text("Spend rose by $20.00")
    rows = [(row["name"], row["change_usd"]) for row in downloaded(page, "#changes")]
    assert rows == [("riser", "30"), ("leaver", "-10")]


def test_calls_sort_turn_pages_and_download_without_formulas(gateway, open_page):
    formula = '=HYPERLINK("x"),\n1'
    gateway.publish(
        *(call(n, model=f"m{n}", cost_usd=n, latency_ms=100 - n) for n in range(1, 60)),
        call(99, model=formula, cost_usd=0.5, latency_ms=500),
    )
    page = open_page(gateway, "?view=calls")
    models = column(page, "#calls", 2)
    expect(models.first).to_have_text("m1")
    click(page, "Cost")
    expect(models.first).to_have_text("m59")
    click(page, "Next page")
    expect(models).to_have_count(10)
    models.first.click()
    expect(page.locator("#call-title")).to_have_text("m9")
    page.keyboard.press("Escape")
    expect(page).not_to_have_url(re.compile("call_at"))
    expect(models).to_have_count(10)
    click(page, "Latency")
    expect(models).to_have_count(50)
    rows = downloaded(page, "#calls")
    assert [row["model"] for row in rows[:2]] == [f"'{formula}", "m1"]


def test_a_likely_double_is_shown_with_what_kept_it_apart(gateway, open_page):
    for scope, tenant in ("a", "one"), ("b", "two"):
        send(gateway, span(scope, at=(-2000, -1000)), tenant=tenant)
    page = open_page(gateway, "?view=quality")
    expect(page.locator("#doubles tbody tr")).to_contain_text("span:a in onespan:b in twoTenant")
    (row,) = downloaded(page, "#doubles")
    assert row["event_id_2"].startswith("otlp:")


@pytest.mark.slow
def test_the_lines_for_an_unpriced_model_mend_it_and_the_call_shows_the_correction(
    gateway, open_page, cleanup
):
    model = 'it\'s "ours" $HOME'
    gateway.publish(call(event_id="e1", model=model, input_tokens=1_000_000, l2_ms=4))
    gateway.post({"type": "InferenceEnd", "input_tokens": -1})
    page = open_page(gateway, "?view=quality")
    expect(column(page, "#rejected", 2)).to_contain_text("input_tokens")
    expect(column(page, "#sources", 2)).to_have_text(["just now"])
    lines, command = page.locator("#unpriced pre").all_inner_texts()
    assert shlex.split(command) == [
        "bardo-gateway",
        "reprice",
        f"--model={model}",
        "--apply",
        f"--http={gateway.url}",
    ]
    page.close()

    gateway.stop()
    mended = InProcess(gateway.data_dir, **tomllib.loads(lines.replace("...", "3")))
    cleanup.callback(mended.stop)
    reprice = {"model": model, "apply": True}
    mended.http.post("/v1/corrections/reprice", json=reprice).raise_for_status()
    page = open_page(mended, "?view=calls")
    column(page, "#calls", 2).click()
    expect(page.get_by_role("dialog")).to_be_visible()
    page.reload()
    for fact in "Cost$3.00", "1,000,000$3.00 a million$3.00", "Layer 24 ms", "Repriced":
        expect(page.get_by_role("dialog")).to_contain_text(fact)
    page.go_back()
    expect(page.get_by_role("dialog")).to_be_hidden()


def test_a_plain_app_sees_nothing_red_and_no_golem_panels(gateway, open_page):
    gateway.publish(
        call(model="gpt-5", cost_usd=1, spread_usd=0.2, input_tokens=900, cache_read_tokens=0),
        InferenceError(model="gpt-5", error_type="timeout", timestamp=round(NOW - 600) * 1000),
    )
    page = open_page(gateway)
    for view, titles in (
        ("Overview", ["Spend over time", "Models", "Dearest calls"]),
        ("Live", ["Calls", "Live events"]),
    ):
        click(page, view)
        expect(page.locator("#board > [aria-busy]")).to_have_count(0)
        expect(page.locator("#board h2:visible")).to_have_text(titles)
        assert page.locator(".bad").count() == 0
        assert "Saved" not in page.locator("#board").inner_text()


def test_a_card_loads_only_once_it_is_scrolled_to(gateway, open_page):
    gateway.publish(call(cost_usd=1, model="a", user_id="u", session_id="s", golem_id="g"))
    page = open_page(gateway, viewport={"width": 360, "height": 600})
    expect(page.locator("#bars > div")).to_have_count(7)
    expect(page.locator("#dearest")).to_have_attribute("aria-busy", "true")

    def is_loaded_after_scrolling():
        page.mouse.wheel(0, 2000)
        return page.locator("#dearest table").is_visible()

    wait_for(is_loaded_after_scrolling)


@pytest.mark.slow
def test_it_works_by_keyboard_on_a_phone_in_the_dark_and_shows_names_as_text(gateway, open_page):
    names = {"model": MARKUP + "w" * 200, "tenant_id": MARKUP, "golem_id": MARKUP}
    gateway.publish(call(20 * DAY, cost_usd=5, **names), call(22 * DAY, cost_usd=7, **names))
    phone = {"viewport": {"width": 360, "height": 2000}, "timezone_id": "Asia/Kolkata"}
    page = open_page(gateway, color_scheme="dark", **phone)
    expect(page.get_by_label("Period")).to_have_value("all")  # as the last week has nothing
    expect(page.locator("#bars > div")).to_have_count(72)
    page.get_by_role("slider").press("ArrowLeft")
    expect(page.locator("#readout")).to_contain_text("$5.00 spent")
    page.keyboard.press("Shift+Home")
    expect(page.locator("#readout")).to_contain_text("$12.00 spent")
    for key in "ArrowRight", "End", "Escape", "ArrowLeft", "Enter":
        page.keyboard.press(key)
    expect(spend(page)).to_have_text("$5.00")

    def shows_text(*panels):
        for panel in panels:
            expect(page.locator(panel)).to_contain_text(MARKUP)
        assert page.locator("img").count() == 1  # the icon
        assert page.evaluate("document.documentElement.scrollWidth") == 360

    page.locator("#top-model a").press("Enter")
    shows_text("#chips", "#legend", "#top-model", "#top-golem", "#dearest")
    page.locator("#dearest tbody a").press("Enter")
    shows_text("#call")
    page.keyboard.press("Escape")
    click(page, "Live")
    expect(page.locator("#feed-state")).to_have_text("live")
    gateway.publish(call(**names))
    shows_text("#feed")
    expect(page.locator("body")).to_have_css("background-color", "rgb(15, 18, 23)")


@pytest.mark.slow
def test_a_key_opens_its_own_tenant_alone(gateway, open_page):
    acme, admin = gateway.key("acme"), gateway.using(gateway.key(role="admin"))
    admin.publish(call(tenant_id="acme", cost_usd=1), call(tenant_id="globex", cost_usd=50))
    page = open_page(gateway)

    def enter(key):
        page.get_by_label("Key", exact=True).fill(key)
        page.keyboard.press("Enter")

    enter(gateway.key("acme", "ingest"))
    expect(page.get_by_role("alert")).to_contain_text("That key was refused")
    page.goto(f"{gateway.url}/?tenant=globex")
    enter(acme)
    expect(spend(page)).to_have_text("$1.00")
    expect(page.get_by_role("status")).to_contain_text("for another tenant")
    expect(page.locator("#signed-in")).to_contain_text("Tenant acme")
    assert "globex" not in page.content()
    click(page, "Live")
    expect(page.locator("#feed-state")).to_have_text("live")
    admin.publish(call(tenant_id="globex"), call(tenant_id="acme"))
    expect(page.locator("#feed tr")).to_have_count(1)
    assert "globex" not in page.content()
    assert acme not in page.url + page.content()
    page.get_by_role("button", name="Forget key").click()
    expect(page.locator("#locked")).to_be_visible()


@pytest.mark.slow
def test_it_subscribes_only_while_it_is_watched_and_says_when_the_gateway_is_gone(
    gateway, open_page
):
    gateway.publish(call())
    page = open_page(gateway, "?view=live")

    def set_hidden(hidden):
        page.evaluate(
            """hidden => {
                Object.defineProperty(document, "hidden", {value: hidden, configurable: true});
                document.dispatchEvent(new Event("visibilitychange"));
            }""",
            hidden,
        )

    pause = page.locator("#pause")
    for leave, return_ in (
        (pause.click, pause.click),
        (lambda: click(page, "Calls"), page.go_back),
        (lambda: set_hidden(True), lambda: set_hidden(False)),
    ):
        expect(page.locator("#feed-state")).to_have_text("live")
        leave()
        wait_for(lambda: subscribers(gateway) == 0)
        return_()
    expect(page.locator("#feed-state")).to_have_text("live")
    gateway.publish(*[call()] * 1000)
    expect(page.locator("#feed tr")).to_have_count(50)
    other = open_page(gateway, "?view=live")
    page.close()
    expect(other.locator("#feed-state")).to_have_text("live")
    wait_for(lambda: subscribers(gateway) == 1)
    gateway.stop()
    expect(other.get_by_role("alert")).to_contain_text("cannot be reached")


@pytest.mark.slow
def test_tags_rank_filter_and_stack_and_stay_text(gateway, open_page):
    tags = [{"team": "search", MARKUP: "=1"}, {"team": MARKUP}, {"team": "search", "": "x"}, None]
    gateway.publish(*(call(60, model="m", cost_usd=2**n, tags=t) for n, t in enumerate(tags)))
    page = open_page(gateway)
    expect(column(page, "#top-tag")).to_have_text(["(none)", "search", MARKUP])
    page.locator("#stack").select_option("tag:team")
    expect(page.locator("#legend")).to_contain_text("search")
    click(page, "search", "#top-tag")
    expect(page.locator("#chips")).to_contain_text("Tag teamsearch")
    expect(spend(page)).to_contain_text("$5.00")
    page.locator("#by-tag").select_option(f"tag:{MARKUP}")
    click(page, "=1", "#top-tag")
    expect(spend(page)).to_contain_text("$1.00")
    expect(column(page, "#dearest")).to_have_count(1)
    (row,) = downloaded(page, "#dearest")
    assert json.loads(row["tags"]) == tags[0]
    column(page, "#dearest").first.click()
    expect(page.get_by_role("dialog")).to_contain_text(f"{MARKUP}=1")

    page.goto(f"{gateway.url}/?view=quality")
    expect(column(page, "#missing-tags", 4)).to_contain_text(["53"])
    expect(column(page, "#tags-left-out")).to_have_text(["no name"])
    click(page, "team", "#missing-tags")
    expect(page.locator("#calls tbody td:last-child")).to_have_text(["$8.00"])
