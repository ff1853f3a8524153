"""Data quality shows the calls that probably count twice."""

import json

import pytest

from gateway import InferenceEnd
from gateway.reports import doubles
from tests.harness import shared_data, wait_for
from tests.pipeline.test_matching import NOW_MS, PRICES, send, span, totals

BEFORE = (-2000, -1000)


def quality(caller, **query):
    return caller.http.get("/v1/analytics/quality", params=query).raise_for_status().json()


def differences(caller, **query):
    return [pair["differs_in"] for pair in quality(caller, **query)["likely_doubles"]]


def test_a_tenant_on_the_telemetry_only_shows_as_doubles_to_an_operator_alone(
    start_gateway, replay, clock
):
    case = json.loads(shared_data("agents/gemini-proxy-and-otlp-two-tenants.json").read_text())
    gateway = start_gateway(proxy={"upstreams": {"google": {"url": replay.url}}})
    records = [
        record
        for request in case["otlp"]
        for scope in request["body"]["resourceLogs"][0]["scopeLogs"]
        for record in scope["logRecords"]
        if record["body"]["stringValue"].startswith("API response")
    ]
    for request, call, record in zip(
        case["requests"], case["truth"]["calls"], records, strict=True
    ):
        clock.now = int(record["timeUnixNano"]) / 1e9
        usage = {"promptTokenCount": call["input"], "candidatesTokenCount": call["output"]}
        replay.play(json.dumps({"candidates": [], "usageMetadata": usage}).encode())
        gateway.http.post(request["path"], json=request["body"]).raise_for_status()
    for request in case["otlp"]:
        gateway.http.post(request["path"], json=request["body"]).raise_for_status()
    clock.now += 1
    wait_for(lambda: gateway.spend()["total_requests"] == 6)
    assert differences(gateway) == ["tenant"] * 3
    assert differences(gateway.using(gateway.key("search"))) == []


@pytest.mark.both_stores
def test_the_manuals_example_is_three_calls_and_one_likely_double(start_gateway):
    gateway, facts = start_gateway(prices=PRICES), {"tokens": (900, 40), "at": BEFORE}
    first = span("langchain", user="ann", golem="shop", **facts)
    send(
        gateway,
        first,
        span("sdk", under=first, id="msg_1", golem="shop", **facts),
        span("langchain", user="bob", golem="shop", **facts),
        span("sdk", id="msg_2", golem="shop", **facts),
        span("openlit", golem="search", **facts),
    )
    assert totals(gateway)[:3] == (3, 0, 2700)
    (pair,) = quality(gateway)["likely_doubles"]
    assert (pair["differs_in"], pair["cost_usd"]) == ("service", 0.98)

    (extra,) = (call for call in pair["calls"] if call["reported_by"] == "span:openlit")
    void = {"tenant": "default", "event_id": extra["event_id"], "apply": True}
    gateway.http.post("/v1/corrections/void", json=void).raise_for_status()
    assert differences(gateway) == []


def test_a_pair_is_likely_if_one_thing_at_most_tells_it_apart(gateway):
    cases = {
        "two users": ({"user": "x"}, {"user": "y"}, ["owner"]),
        "one token": ({}, {"tokens": (100, 21)}, ["tokens"]),
        "clocks": ({}, {"at": (-5000, -4000)}, ["time"]),
        "long apart": ({}, {"at": (-9000, -8000)}, []),
        "users and services": ({"user": "x", "golem": "x"}, {"user": "y", "golem": "y"}, []),
        "real ids": ({"id": "chatcmpl-1"}, {"id": "resp_1"}, []),
        "short queries": ({"tokens": (8, 0), "user": "x"}, {"tokens": (8, 0), "user": "y"}, []),
    }
    for name, (first, second, expected) in cases.items():
        pair = span("a", **{"at": BEFORE} | first), span("b", **{"at": BEFORE} | second)
        send(gateway, *pair, tenant=name)
        assert differences(gateway, tenant=name) == expected, name

    send(gateway, span("a", at=BEFORE))
    gateway.publish(InferenceEnd(input_tokens=100, output_tokens=20, timestamp=NOW_MS - 1000))
    assert differences(gateway, tenant="default") == [None]


def test_the_report_says_when_it_compared_only_the_newest_calls(gateway, monkeypatch):
    for minutes in 1, 5:
        at = (-60_000 * minutes - 1000, -60_000 * minutes)
        send(gateway, span("a", at=at, user="x"), span("b", at=at, user="y"))
    assert (len(differences(gateway)), quality(gateway)["truncated"]) == (2, [])
    monkeypatch.setattr(doubles, "MAX_CHECKED", 2)
    assert (len(differences(gateway)), quality(gateway)["truncated"]) == (1, ["compared_calls"])
