"""Two gateways on one ClickHouse that take a sender's batches in turn, as behind a plain balancer."""

import signal
import time
from collections import Counter
from contextlib import suppress
from itertools import cycle

import grpc
import httpx
import pytest
from msgspec.structs import replace

from gateway.events import CacheHit, InferenceEnd, InferenceError, InferenceStart, InferenceToken
from gateway.tools.demo.fleet import Fleet
from gateway.tools.demo.scenarios import Conditions
from tests.harness import wait_for
from tests.harness.cache_traffic import misses
from tests.harness.conversations import PRICES, conversation
from tests.harness.gateways import samples, total
from tests.pipeline.test_matching import send, span, totals

IN_FLIGHT, GAPS = "bardo_inference_in_flight", "bardo_gateway_sequence_gaps"
UNCHECKED = "bardo_gateway_unchecked_golems"
SCRAPER = {"X-Prometheus-Scrape-Timeout-Seconds": "10"}
OUTCOMES = {"ok": InferenceEnd, "error": InferenceError, "cache_hit": CacheHit}


@pytest.fixture
def replicas(new_clickhouse_url, start_gateway):
    url = new_clickhouse_url()
    return [start_gateway(ledger={"url": url}, prices=PRICES) for _ in range(2)]


def in_turn(replicas, *batches):
    for gateway, batch in zip(cycle(replicas), batches):
        assert gateway.publish(*batch).accepted == len(batch)


def summed(replicas, name):
    return sum(gateway.metric(name) or 0 for gateway in replicas)


def test_a_call_counts_once_though_its_reports_reach_both(replicas):
    outer = span("a")
    by_response = [span(scope, id="x") for scope in "abcd"]
    by_trace = [outer, span("b", at=(100, 900), under=outer)]
    for tenant, reports in {"response": by_response, "trace": by_trace}.items():
        for gateway, report in zip(cycle(replicas), reports):
            send(gateway, report, tenant=tenant)
        assert totals(replicas[0], tenant)[:3] == (1, 0, 100)
    assert summed(replicas, "bardo_inference_requests_total") == 2


def test_cache_misses_get_the_verdicts_that_one_gateway_gives(replicas, start_gateway):
    # Two of these pauses together would pass for an expiry.
    calls = conversation("s", [200, 200, "hit", "tools", "hit", 400], is_hashed=True)
    in_turn(replicas, *([call] for call in calls))
    (alone := start_gateway(prices=PRICES)).publish(*calls)
    found, expected = (
        {name: (row["cache_miss"], row["cache_waste_usd"]) for name, row in misses(g).items()}
        for g in (replicas[0], alone)
    )
    assert found == expected
    assert [name for name, (cause, _) in found.items() if cause == "expired"] == ["s-6"]
    waste = "bardo_cache_waste_usd_total"
    assert summed(replicas, waste) == pytest.approx(alone.metric(waste))


@pytest.mark.slow
def test_calls_in_flight_and_gaps_add_up_and_what_cannot_be_checked_is_said(replicas, clock):
    def event(kind, sequence, request=None, golem="g"):
        return kind(golem_id=golem, sequence=sequence, request_id=request)

    in_turn(
        replicas,
        [event(InferenceStart, 1, "a"), event(InferenceStart, 2, "b"), event(InferenceStart, 3)],
        [event(InferenceEnd, 4, "a"), event(InferenceStart, 5, "c")],
        [event(InferenceEnd, 8, "c"), event(InferenceStart, 1, "d", "streams")],
        [event(InferenceEnd, 9), event(InferenceEnd, 7), event(InferenceToken, 2, "d", "streams")],
        [event(InferenceToken, 3, "d", "streams")],
        [event(InferenceEnd, 4, "d", "streams")],
    )
    wait_for(lambda: [summed(replicas, name) for name in (IN_FLIGHT, GAPS, UNCHECKED)] == [1, 1, 2])
    clock.now += 60  # It has settled with one replica, which can check it again.
    replicas[1].publish(*(event(InferenceToken, n, golem="streams") for n in (5, 8)))
    assert [summed(replicas, name) for name in (GAPS, UNCHECKED)] == [3, 0]


def last_scrape(gateway):
    """Stop a gateway as Kubernetes does, and return what Prometheus last had from it."""
    readings = []

    def scrape():
        readings.append(gateway.http.get("/metrics", headers=SCRAPER).raise_for_status().text)

    with suppress(httpx.HTTPError):
        wait_for(scrape)
    assert gateway.process.wait(60) == gateway.stop() == 0
    return samples(readings[-1])


def test_a_rolling_restart_under_a_fleets_traffic_loses_and_doubles_nothing(
    new_clickhouse_url, start_process
):
    env = {"BARDO_LEDGER__URL": new_clickhouse_url(), "BARDO_SHUTDOWN__SCRAPE_SECONDS": "600"}
    replicas = [start_process(env=env), start_process(env=env)]
    fleet, sent, scrapes, turns = Fleet(seed=1), [], [], cycle(replicas)
    seconds = iter(range(int(time.time()) - 100, int(time.time())))

    def send_batch(requests=10):
        """Send the next second's events, and on a refusal try the other replica, as a client does."""
        events = fleet.step(next(seconds), requests, Conditions())
        events = [replace(e, cost_usd=0.25) if type(e) is InferenceEnd else e for e in events]
        sent.extend(events)
        try:
            next(turns).publish(*events)
        except grpc.RpcError:
            next(turns).publish(*events)
        return [event for event in events if type(event) is not InferenceToken]

    def count(*kinds):
        return sum(type(event) in kinds for event in sent)

    for gateway in replicas:
        for _ in range(3):
            stored = send_batch()
        gateway.http.get("/metrics", headers=SCRAPER)
        gateway.process.send_signal(signal.SIGTERM)
        send_batch(), send_batch()
        scrapes.append(last_scrape(gateway))
        gateway.start()
        assert gateway.publish(*stored).duplicates == len(stored)
    while count(InferenceStart) > count(*OUTCOMES.values()):
        send_batch(requests=0)  # A restart forgets the calls that were open.
    for _ in range(6):
        send_batch()

    still_open = count(InferenceStart) - count(*OUTCOMES.values())
    assert still_open > 0
    wait_for(lambda: [summed(replicas, IN_FLIGHT), summed(replicas, GAPS)] == [still_open, 0])
    scrapes += [samples(gateway.http.get("/metrics").text) for gateway in replicas]

    def counted(name, **labels):
        return sum(total(scrape, name, **labels) or 0 for scrape in scrapes)

    for status, kind in OUTCOMES.items():
        assert counted("bardo_inference_requests_total", status=status) == count(kind)
    assert counted("bardo_blockrun_cost_total") == 0.25 * count(InferenceEnd)
    by_golem = Counter(event.golem_id for event in sent if type(event) is InferenceEnd)
    for gateway in replicas:
        groups = gateway.all_spend(group_by="golem")["groups"]
        assert {group["key"]: group["spend_usdc"] * 4 for group in groups} == by_golem
