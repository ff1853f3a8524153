"""The live page's figures across zones, stalls and proxies, in Chromium."""

import re
import threading
from datetime import datetime

import pytest
from playwright.sync_api import expect

from gateway import InferenceEnd, InferenceError
from gateway._support.key_value import FileKeyValueStore
from gateway.access.keys import revoke_key
from tests.harness import NOW
from tests.harness.browser import buffering_proxy, call, click, column, downloaded, spend
from tests.harness.gateways import _loop


def at(time, cost_usd):
    millis = round(datetime.fromisoformat(time).timestamp() * 1000)
    return InferenceEnd(timestamp=millis, cost_usd=cost_usd, model="m")


@pytest.mark.both_stores
def test_a_typed_month_is_the_same_in_every_browser_and_across_a_change_of_the_clock(
    gateway, open_page
):
    gateway.publish(
        at("2025-10-01T00:30-07:00", 1),
        at("2025-10-31T23:30-07:00", 2),
        at("2025-11-01T00:30-07:00", 4),
        at("2025-11-30T23:30-08:00", 8),
        at("2025-09-06T23:30-04:00", 16),  # The next day begins at 01:00 in Santiago.
        at("2025-09-07T01:30-03:00", 32),
        at("2025-09-08T00:30-03:00", 2e-7),
        call(cost_usd=500, tags={"version": "7"}),
    )
    page = open_page(gateway, timezone_id="America/Los_Angeles", locale="en-US")
    expect(spend(page)).to_have_text("$500.00")
    entries = page.evaluate("history.length")
    for field, keys in ("First day", "11012025"), ("Last day", "11302025"):
        page.get_by_label(field).focus()
        page.keyboard.type(keys, delay=100)
    expect(spend(page)).to_have_text("$12.00")
    expect(page.locator("#totals .before").first).to_have_text("↑ 300% from $3.00")
    assert page.evaluate("history.length") == entries + 1

    link = page.url.removeprefix(f"{gateway.url}/")
    page.close()
    page = open_page(gateway, link, timezone_id="Asia/Tokyo")
    expect(spend(page)).to_have_text("$12.00")
    expect(page.get_by_label("Time zone")).to_have_value("America/Los_Angeles")
    page.get_by_label("Time zone").select_option("Asia/Tokyo")
    expect(spend(page)).to_have_text("$6.00")

    page.goto(f"{gateway.url}/?from=2025-09-01&through=2025-09-30&tz=America/Santiago")
    expect(page.locator("#bars > div")).to_have_count(30)
    spent = {row["from"]: row["m"] for row in downloaded(page, "#over-time") if row["m"] != "0"}
    assert spent == {"2025-09-06": "16", "2025-09-07": "32", "2025-09-08": "0.0000002"}
    page.locator("#bars > div").nth(6).click()
    expect(page.locator("#bars > div")).to_have_count(23)
    expect(spend(page)).to_have_text("$32.00")
    with page.expect_download() as download:
        page.locator("#over-time").get_by_role("button", name="as CSV").click()
    name = "over-time_2025-09-07_2025-09-07_America-Santiago.csv"
    assert download.value.suggested_filename == name

    page.goto(f"{gateway.url}/?view=calls&from=2025-11-15&cursor=junk")
    expect(page.get_by_role("status")).to_contain_text("first page")
    expect(column(page, "#calls")).to_have_count(2)
    page.goto(f"{gateway.url}/?view=cache&period=hour&tenant=default&tag:version=7")  # an alert's
    expect(page.locator("#cache-totals .figure").nth(2)).to_have_text("$500.00")
    page.goto(f"{gateway.url}/?from=soon")
    click(page, "Start afresh")
    expect(spend(page)).to_have_text("$500.00")


@pytest.mark.slow
def test_a_stall_shows_and_what_follows_it_is_current(gateway, open_page, clock, cleanup):
    def golem(read):
        return call(NOW - clock.now, input_tokens=100, cache_read_tokens=read, pipeline_ms=1)

    gateway.publish(golem(90))
    page = open_page(gateway, "?view=live")
    prefix, state = page.locator("#hit-rates b").last, page.locator("#feed-state")
    expect(prefix).to_have_text("90%")
    expect(state).to_have_text("live")

    recovered = threading.Event()
    cleanup.callback(recovered.set)
    _loop().call_soon_threadsafe(recovered.wait, 60)
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    expect(state).to_have_text("reconnecting")
    expect(page.locator("#hit-rates")).to_have_attribute("data-age", re.compile(r"\d+ s old"))
    clock.now += 600
    recovered.set()
    gateway.publish(golem(5), golem(5))  # while the feed is away
    expect(prefix).to_have_text("5%")
    expect(prefix).to_have_class("bad")
    expect(page.get_by_role("alert")).to_be_hidden()
    expect(page.locator("#feed tr")).to_have_count(2)

    clock.now += 600
    gateway.publish(InferenceError(model="m", error_type="529"))
    page.get_by_role("button", name="Refresh").click()
    expect(page.locator("#answered b.bad")).to_have_text("0%")
    expect(page.locator("#hit-rates")).to_be_hidden()


@pytest.mark.slow
def test_an_admin_resumes_and_suspends_behind_a_buffering_proxy(start_gateway, open_page, cleanup):
    each = {"per": "user", "period": "day", "limit_usd": 10, "mode": "hard_stop"}
    started = start_gateway(budgets=[each])
    key = started.key(role="admin")
    gateway, spent = started.using(key), {"ann": 12, "bob": 11, "cy": 9, "di": 0.01}
    gateway.publish(
        *(call(tenant_id="acme", user_id=user, cost_usd=usd) for user, usd in spent.items()),
        call(tenant_id="globex", user_id="ed", cost_usd=30),
    )
    proxy = cleanup.enter_context(buffering_proxy(started))
    page = open_page(proxy, "?view=budgets&tenant=acme", ignore_https_errors=True)
    page.on("dialog", lambda question: question.accept())
    page.get_by_label("Key", exact=True).fill(key)
    page.keyboard.press("Enter")
    urgent = page.locator("#urgent li")
    expect(urgent).to_contain_text(["user ann", "user bob", "user cy"])
    expect(urgent).to_contain_text(["Stopped since 15 Jun", "Stopped since", "90% spent"])
    expect(page.locator("#signed-in")).to_contain_text("Admin")

    def is_blocked(user):
        return gateway.http.post("/api/gate", json={"tenantId": "acme", "userId": user}).json()[
            "blocked"
        ]

    page.get_by_role("button", name="Resume tenant acme, user ann").click()
    expect(page.get_by_role("status")).to_have_text("Resumed tenant acme, user ann.")
    page.get_by_label("Kind to suspend").select_option("user")
    page.get_by_label("Name to suspend").fill("di")
    page.get_by_label("Reason").fill("leaked key")
    page.keyboard.press("Enter")
    expect(urgent.first).to_contain_text("leaked key")
    assert list(map(is_blocked, spent)) == [False, True, False, True]
    click(page, "tenant acme, user bob")
    expect(spend(page)).to_have_text("$11.00")

    click(page, "Live")
    expect(page.locator("#feed-state")).to_have_text("live, every 2 s")
    gateway.publish(call(tenant_id="acme"), call(tenant_id="acme"))
    expect(page.locator("#feed tr")).to_have_count(2)
    key_id = gateway.http.get("/v1/caller").json()["key_id"]
    revoke_key(FileKeyValueStore(started.data_dir / "keys.json"), key_id, NOW)
    expect(page.get_by_role("alert")).to_contain_text("the key was revoked")
