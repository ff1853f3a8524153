"""`bardo-gateway cache`, from made-up conversations to a real trace."""

import json
import re
import shlex

import pytest

from gateway import InferenceEnd
from tests.harness import NOW, ROOT, shared_data
from tests.harness.conversations import PRICES, conversation
from tests.harness.gateways import run_cli


@pytest.fixture
def gateway(start_gateway):
    return start_gateway(prices=PRICES)


def run(gateway, *arguments, **options):
    addresses = {"BARDO_HTTP": gateway.http_address, "BARDO_GRPC": gateway.grpc_address}
    return run_cli(*arguments, env=addresses, **options)


def cells(text):
    return [re.split(r"\s{2,}", line.strip()) for line in text.splitlines()]


def test_it_names_the_owner_the_cause_and_the_price(gateway):
    gateway.publish(
        *conversation("a\x1b[2J", ["hit", "tools"], golem_id="ember"),
        *conversation("b", [600], golem_id="slate", model="claude-unlisted"),
        *conversation("old", ["hit"], start=NOW - 40 * 86_400),
        InferenceEnd(cost_usd=1, input_tokens=10),
    )
    text = run(gateway, "cache").stdout
    assert "Cache misses wasted $0.51 of $2.19 (23.1%)." in text
    assert ["tools_changed", "1", "110,000", "$0.51", "23.1%", "$0.51"] in cells(text)
    assert ["ember", "tools_changed", "1", "30.3%", "$1.19", "$0.51", "42.5%"] in cells(text)
    assert ["expired", "1", "100,000", "unpriced", "-", "-"] in cells(text)
    assert "Not examined: 1 call, $1.00 (45.7% of spend)" in text
    assert "Left out: 2 calls before this month. Add --from 2026-05-06" in text
    assert "\x1b" not in text

    session = cells(run(gateway, "cache", "--session", "b").stdout)
    assert [row[1:] for row in session[4:6]] == [
        ["100,000", "0", "100,000", "-"],
        ["110,000", "0", "110,000", "100,000", "unpriced", "expired after 10 min"],
    ]
    calls = cells(run(gateway, "calls", "--order", "waste", "--limit", "1").stdout)
    assert {"tools_changed", "$0.5060"} <= set(calls[2])


@pytest.mark.slow
def test_a_limit_on_waste_passes_only_what_was_measured_and_is_within_it(gateway):
    gateway.publish(
        *conversation("a", ["hit", "tools"]),
        *conversation("b", [600], model="claude-unlisted"),
        InferenceEnd(cost_usd=0, session_id="c"),
    )
    for flags, code, verdict in [
        (["43"], 0, "within the limit of 43%, not counting 1 unpriced miss and 1 unexamined call"),
        (["0"], 1, "cache waste is 42.52% of spend, which is over the limit of 0%"),
        (["100", "--session", "b"], 1, "could not be measured, since no examined call has a price"),
        (["100", "--session", "c"], 1, "could not be measured, since no call was examined"),
    ]:
        done = run(gateway, "cache", "--json", "--max-waste-pct", *flags)
        assert (done.returncode, verdict in done.stderr) == (code, True), done.stderr
        assert "by_cause" in json.loads(done.stdout)


def test_the_manuals_real_trace_is_explained_as_the_manual_shows(start_gateway, clock):
    trace = shared_data("cache-traces/claude_ohmyposh.csv")
    clock.now = NOW + 365 * 86_400
    gateway = start_gateway()
    (shown,) = re.findall(r"```console\n(.*?)```", (ROOT / "docs/cache.md").read_text(), re.DOTALL)
    for example in shown.split("$ bardo-gateway ")[1:]:
        command, *lines = example.splitlines()
        done = run(gateway, *shlex.split(command), cwd=trace.parent)
        assert done.returncode == 0
        printed = (done.stderr + done.stdout).splitlines()
        assert [line for line in lines if line not in [*printed, "…"]] == []
    (call,) = gateway.http.get("/v1/analytics/calls?from=2026-01-01&limit=1").json()["calls"]
    assert {"session_id", "thread_id"} <= call.keys()
    assert "provider_cache_miss" not in call
