"""`reconcile`. The bills are written from documented headers, and are not real ones."""

import json
from datetime import datetime

import pytest
from typer.testing import CliRunner

from gateway import CacheHit, InferenceEnd
from gateway.cli import app
from gateway.errors import BadRequestError
from gateway.prices.sellers import seller
from gateway.tools.reconcile.models import model_key
from tests.harness import shared_data

JUNE_1, DAY = 1_780_272_000, 86_400
OPENAI_COST = "start_time,end_time,amount_value,amount_currency,line_item,project_id\n"
OPENAI_USAGE = "start_time,end_time,num_model_requests,model,input_tokens,output_tokens\n"
ANTHROPIC_COST = "usage_date_utc,model,workspace,token_type,cost_usd,list_price_usd,cost_type\n"
OPENROUTER = "generation_id,created_at,cost_total,cost_cache,byok_usage_inference,model_permaslug\n"


def call(model="gpt-5", at="2026-06-01T10:00", **more):
    millis = round(datetime.fromisoformat(f"{at}Z").timestamp() * 1000)
    return InferenceEnd(model=model, timestamp=millis, **more)


def openai(header, *rows):
    """Each row is the day of June, and the cells after the times."""
    lines = (f"{JUNE_1 + (day - 1) * DAY},{JUNE_1 + day * DAY},{cells}\n" for day, cells in rows)
    return header + "".join(lines)


def page(bucket, *results):
    return json.dumps({"data": [bucket | {"results": results}], "has_more": False}, indent=1)


def anthropic_page(*results, day=1):
    times = {
        "starting_at": f"2026-06-0{day}T00:00:00Z",
        "ending_at": f"2026-06-0{day + 1}T00:00:00Z",
    }
    return page(times, *results)


@pytest.fixture
def reconcile(gateway, tmp_path):
    def run(*contents, flags=(), as_json=True):
        paths = [tmp_path / f"bill-{number}" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        arguments = ["reconcile", *map(str, paths), "--http", gateway.http_address, *flags]
        result = CliRunner().invoke(app, arguments + ["--json"] * as_json, catch_exceptions=False)
        if not as_json:
            return result.stdout
        report = json.loads(result.stdout)
        assert result.exit_code == (0 if report["agrees"] else 3)
        return report

    return run


def lines(report):
    return [
        (row["day"][5:], row["model"], row["difference_usd"], *(r["code"] for r in row["reasons"]))
        for row in report["lines"]
    ]


def test_cost_and_usage_together_say_why_and_count_once(gateway, reconcile):
    tokens = {"input_tokens": 1000, "output_tokens": 10}
    gateway.publish(
        call(cost_usd=1, spread_usd=5, **tokens),
        call("gpt-4o", cost_usd=2, provider="openai.chat", **tokens),
        call("house", provider="OpenAI", **tokens),
        call("o3", cost_usd=1, estimated=True, **tokens),
        call("gpt-4.1", cost_usd=0.25, request_count=40, **tokens),
        call(at="2026-06-02T23:59:59.999", cost_usd=0.5),
        call(at="2026-06-03T00:00", cost_usd=100),
        call(cost_usd=100, provider="azure"),
        call("claude-haiku-4-5", cost_usd=100),
        CacheHit(model="gpt-5", timestamp=JUNE_1 * 1000),
    )
    cost = openai(
        OPENAI_COST,
        (1, '9,usd,"gpt-5-2025-08-07, input",a'),
        (1, '0E-6176,usd,"gpt-5-2025-08-07, cached input",a'),
        (1, '1,usd,"batch | gpt-5-2025-08-07, output",a'),
        (1, '1,usd,"gpt-4o-2024-08-06, input",a'),
        (1, '4,usd,"house, input",a'),
        (1, '3,usd,"o3, input",a'),
        (1, '0.25,usd,"gpt-4.1, input",a'),
        (1, "3,usd,vector store storage,a"),
        (2, ",,,"),
    )
    usage = openai(
        OPENAI_USAGE,
        (1, "10.0,gpt-5-2025-08-07,10000.0,100.0"),
        (1, "1.0,gpt-4o-2024-08-06,1000.0,10.0"),
        (1, "1.0,house,1000.0,10.0"),
        (1, "1.0,o3,3000.0,10.0"),
        (1, "40.0,gpt-4.1,1000.0,10.0"),
    )
    report = reconcile(cost, usage, cost, usage)
    assert lines(report) == [
        ("06-01", "gpt-5-2025-08-07", 9, "unseen_calls"),
        ("06-01", "house", 4, "unpriced"),
        ("06-01", "vector store storage", 3, "not_for_calls"),
        ("06-01", "o3", 2, "different_tokens", "estimated"),
        ("06-01", "gpt-4o-2024-08-06", -1, "different_rate"),
        ("06-02", "gpt-5", -0.5, "unbilled_calls"),
        ("06-01", "gpt-4.1", 0),
    ]
    assert [report[f"{n}_usd"] for n in ("billed", "recorded", "difference")] == [21.25, 4.75, 16.5]
    assert ["'azure'" in note for note in report["notes"]] == [True]
    assert lines(reconcile(cost))[0] == ("06-01", "gpt-5-2025-08-07", 9, "unexplained")
    assert reconcile(cost, flags=["--provider", "azure"])["recorded_usd"] == 104.75
    assert reconcile(cost, flags=["--tenant", "other"])["recorded_usd"] == 0
    assert "$9.000000  9 calls that the gateway never saw" in reconcile(cost, usage, as_json=False)

    alone = reconcile(usage)
    assert alone["billed_usd"] is None
    assert [row["model"] for row in alone["lines"] if row["reasons"]] == ["gpt-5-2025-08-07", "o3"]


def test_files_add_up_only_where_they_tell_of_different_calls(reconcile):
    def cost(amount, project):
        return openai(OPENAI_COST, (1, f'{amount},usd,"gpt-5, input",{project}'))

    bucket = {"start_time": JUNE_1, "end_time": JUNE_1 + DAY}
    ungrouped = page(bucket, {"amount": {"value": 3, "currency": "usd"}, "line_item": None})
    assert reconcile(cost(1, "a"), cost(2, "b"))["billed_usd"] == 3
    for files in ([ungrouped, cost(3, "a")], [cost(1, "a"), cost(2, "b"), ungrouped]):
        report = reconcile(*files)
        assert (lines(report), report["notes"]) == ([("06-01", "gpt-5", 3, "unseen_calls")], [])
    grown = reconcile(cost(1, "a"), cost(2, "a"))
    assert grown["billed_usd"] == 2
    assert "disagree on 2026-06-01" in grown["notes"][0]


def test_usage_that_neither_the_costs_nor_the_ledger_has_is_a_difference(reconcile):
    report = reconcile(openai(OPENAI_COST, (1, ",,,")), openai(OPENAI_USAGE, (1, "5,o3,50,5")))
    assert lines(report) == [("06-01", "o3", 0, "unseen_calls")]


def test_a_bill_without_models_is_compared_by_day(gateway, reconcile):
    gateway.publish(call(cost_usd=1), call("o3", cost_usd=2))
    bucket = {"start_time": JUNE_1, "end_time": JUNE_1 + DAY}
    report = reconcile(page(bucket, {"amount": {"value": 3, "currency": "usd"}, "line_item": None}))
    assert lines(report) == [("06-01", "(all models)", 0)]


def test_anthropic_reports_are_in_cents_and_list_searches_apart(gateway, reconcile):
    counts = {"input_tokens": 1000, "cache_read_tokens": 300, "output_tokens": 5}
    gateway.publish(
        call("claude-sonnet-4-5", cost_usd=1.2445, web_searches=1),
        call("claude-haiku-4-5", "2026-06-02T00:00", cost_usd=1, **counts),
        call("us.anthropic.claude-haiku-4-5-20251001-v1:0", cost_usd=100),
    )
    tokens = {"currency": "USD", "cost_type": "tokens"}
    first = anthropic_page(
        tokens | {"amount": "123.45", "model": "claude-sonnet-4-5-20250929"},
        {"amount": "1", "model": None, "cost_type": "web_search"},
        {"amount": "5", "cost_type": "code_execution", "description": "Code Execution Usage"},
    )
    second = anthropic_page(tokens | {"amount": "90", "model": "claude-haiku-4-5"}, day=2)
    usage = {
        "model": "claude-haiku-4-5-20251001",
        "uncached_input_tokens": 400,
        "cache_read_input_tokens": 300,
        "cache_creation": {"ephemeral_5m_input_tokens": 200, "ephemeral_1h_input_tokens": 100},
        "output_tokens": 5,
    }
    assert lines(reconcile(first + second, anthropic_page(usage, day=2))) == [
        ("06-02", "claude-haiku-4-5", -0.1, "different_rate"),
        ("06-01", "Code Execution Usage", 0.05, "not_for_calls"),
        ("06-01", "claude-sonnet-4-5-20250929 + web_search", 0),
    ]
    assert reconcile(first)["agrees"]


def test_each_row_of_anthropics_csv_may_be_half_a_cent_off(gateway, reconcile):
    gateway.publish(call("claude-sonnet-4-5-20250929", cost_usd=1.009))
    row = "2026-06-01,Claude Sonnet 4.5,Default,--,{},9,token\n".format
    report = reconcile(ANTHROPIC_COST + row("0.50") + row("0.50"))
    assert (report["agrees"], report["difference_usd"], report["rounding_usd"]) == (True, 0, -0.009)
    assert reconcile(ANTHROPIC_COST + row("1.00"))["difference_usd"] == -0.01
    other_model = reconcile(ANTHROPIC_COST + "2026-06-01,Claude Haiku 4.5,,,2.00,,token\n")
    assert [row[2] for row in lines(other_model)] == [2, -1.01]


def test_a_blank_cost_is_noted(reconcile):
    report = reconcile(openai(OPENAI_COST, (1, ",,,"), (2, 'n/a,usd,"o3, input",a')))
    assert ["1 in all, first on line 3" in note for note in report["notes"]] == [True]


def test_openrouter_is_joined_by_call(gateway, reconcile):
    model = "anthropic/claude-sonnet-4.5"
    gateway.publish(
        call(model, "2026-06-02T00:00:02", response_id="gen-late", provider="openai", cost_usd=1),
        call("auto", request_id="gen-byok", cost_usd=2.1),
        call(model, event_id="gen-cheap", cost_usd=1),
        call(model, response_id="gen-extra", cost_usd=0.5),
        call("claude-sonnet-4-5", provider="anthropic", cost_usd=100),
    )
    rows = [("late", "1,-0.2,0"), ("byok", "0.1,,2"), ("cheap", "3,,"), ("lost", "4,,")]
    calls = [
        f"gen-{name},2026-06-01 23:59:58.120,{cells},anthropic/claude-4.5-sonnet-20250929\n"
        for name, cells in rows
    ]
    report = reconcile(OPENROUTER + "".join(calls[:3]), OPENROUTER + "".join(calls[1:]))
    assert (report["billed_usd"], report["recorded_usd"]) == (10.1, 4.6)
    assert [(c["id"], c["reason"], c["difference_usd"]) for c in report["calls"]] == [
        ("gen-lost", "unseen_calls", 4),
        ("gen-cheap", "different_cost", 2),
        ("gen-extra", "unbilled_calls", -0.5),
    ]
    day = {"date": "2026-06-01", "model": model, "usage": 8.1, "byok_usage_inference": 2}
    activity = json.dumps({"data": [day | {"requests": 4}]})
    assert reconcile(activity)["billed_usd"] == 10.1
    assert lines(reconcile(activity, OPENROUTER + "".join(calls)))[0][2:] == lines(report)[0][2:]


def test_calls_without_ids_are_not_called_unseen(gateway, reconcile):
    gateway.publish(call("openai/gpt-5", provider="openrouter", cost_usd=1))
    report = reconcile(OPENROUTER + "gen-1,2026-06-01 10:00:00,1,,,openai/gpt-5-2025-08-07\n")
    assert (report["agrees"], report["calls"]) == (True, [])


@pytest.mark.parametrize("provider", ["Provider", "ProviderName", "ServiceProviderName"])
def test_focus_is_compared_in_its_own_periods(gateway, reconcile, provider):
    gateway.publish(
        call(at="2026-06-02T06:00", cost_usd=2),
        call(at="2026-06-01T06:00", cost_usd=100),
        call("claude-haiku-4-5", provider="bedrock", cost_usd=3),
    )
    day, month = "2026-06-01T07:00:00Z,2026-06-02T07:00:00Z", "2026-05-10,2026-06-10"
    report = reconcile(
        f"ChargePeriodStart,ChargePeriodEnd,BilledCost,{provider},ChargeCategory,ServiceCategory,"
        "ServiceName,SkuId\n"
        f"{day},2,OpenAI,Usage,AI and Machine Learning,API,gpt-5\n"
        f"{month},0.4,OpenAI,Tax,AI and Machine Learning,API,NULL\n"
        f"{month},3,Amazon Web Services,Usage,AI and Machine Learning,Bedrock,X7Q\n"
        f"{month},9,Amazon Web Services,Usage,Compute,EC2,B2K\n"
    )
    assert [row[1:] for row in lines(report)] == [
        ("EC2", 9, "not_for_calls"),
        ("Tax", 0.4, "not_for_calls"),
        ("(all models)", 0),
        ("gpt-5", 0),
    ]
    assert (report["agrees"], report["not_for_calls_usd"]) == (True, 9.4)


def test_a_clouds_machines_are_no_calls_though_filed_under_ai(gateway, reconcile):
    gateway.publish(call("gpt-4o", at="2026-03-20T06:00", provider="azure", cost_usd=2.5))
    bill = shared_data("field/focus-azure.csv").read_text()
    report = reconcile(bill)
    assert (report["agrees"], report["not_for_calls_usd"], report["notes"]) == (True, 7.5, [])
    # A machine may be named after a model, and billed under any service.
    bill = bill.replace("shop-lab", "gpt-4o").replace("Azure Machine Learning", "Foundry")
    report = reconcile(bill.replace("ConsumedQuantity", "x_AudioTokens"))
    assert (report["agrees"], report["not_for_calls_usd"]) == (True, 7.5)
    assert "are not read: " in report["notes"][0]


def test_a_bill_as_a_spreadsheet_saves_it(gateway, reconcile):
    gateway.publish(call("claude-haiku-4-5", cost_usd=1234.5))
    saved = (
        "Kosten\r\n\r\nUsage Date UTC;Model;Cost USD\r\n"
        "01/06/2026;Claude Haiku 4.5;$1.234,50\r\nTotal;;$1.234,50\r\n"
    ).encode("utf-16")
    with pytest.raises(BadRequestError, match="--dates dmy"):
        reconcile(saved)
    assert lines(reconcile(saved, flags=["--dates", "dmy"])) == [("06-01", "Claude Haiku 4.5", 0)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("when,price\n2026-06-01,3\n", "bill-0: no known bill has its columns: 'when', 'price'"),
        (OPENAI_COST, "no rows"),
        (openai(OPENAI_COST, (1, "3,eur,x,a")), "line 2: the currency is 'eur'"),
        (openai(OPENAI_COST, (1, "three,usd,x,a")), "line 2: 'three' is not a number"),
        (openai(OPENAI_COST, (1, "1e999,usd,x,a")), "line 2: '1e999' is out of range"),
        (OPENAI_COST + ",,3,usd,x,a\n", "line 2: the row has no date"),
        (anthropic_page({"amount": [1]}), r"\[1\] is not a number"),
    ],
)
@pytest.mark.slow
def test_a_file_that_is_not_understood_stops_the_comparison(reconcile, content, message):
    with pytest.raises(BadRequestError, match=message):
        reconcile(content)


def test_a_bills_text_cannot_move_the_cursor(reconcile):
    text = reconcile(openai(OPENAI_COST, (1, "3,usd,a\x1b[2Jb,a")), as_json=False)
    assert r"a\x1b[2Jb" in text


def test_spellings_of_a_model_meet_and_other_models_stay_apart():
    groups = [
        ["Claude Haiku 3.5", "claude-3-5-haiku-latest", "anthropic/claude-3.5-haiku-20241022"],
        [
            "Claude Sonnet 4",
            "claude-sonnet-4@20250514",
            "us.anthropic.claude-sonnet-4-20250514-v1:0",
        ],
        ["Claude Sonnet 4.5", "claude-sonnet-4-5[1m]"],
        ["gpt-4o", "openai:gpt-4o-2024-08-06", "openrouter/openai/gpt-4o:nitro"],
        ["gpt-4o-audio-preview"],
        ["gpt-4o-mini"],
        ["ft:gpt-4o-mini-2024-07-18:acme::x1", "ft-gpt-4o-mini-2024-07-18"],
        ["gpt-4", "gpt-4-0613"],
    ]
    keys = [set(map(model_key, names)) for names in groups]
    assert [len(found) for found in keys] == [1] * len(groups)
    assert len(set.union(*keys)) == len(groups)


@pytest.mark.parametrize(
    ("provider", "model", "expected"),
    [
        (None, "gpt-5", "openai"),
        (None, "azure/gpt-4o", "azure"),
        ("azure.ai.openai", "gpt-4o", "azure"),
        ("openai", "deepseek-chat", "deepseek"),
        ("anthropic.messages", "claude-next", "anthropic"),
        ("anthropic", "claude-sonnet-4-5@20250929", "google"),
        ("ollama", "gpt-oss-20b", "ollama"),
        (None, "house", "unknown"),
    ],
)
def test_who_bills_for_a_call(provider, model, expected):
    assert seller(provider, model) == expected
