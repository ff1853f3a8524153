"""What every store must do. The reports' tests run on both as well."""

import json
import random
import threading

import pyarrow as pa
import pytest

from gateway.ledger.query import EVERYTHING, Aggregation, Count, Scope, Sum, TimeBucket
from gateway.ledger.tables import EVENTS
from gateway.reports.filters import GROUPINGS
from gateway.tools.demo.fleet import Fleet
from gateway.tools.demo.installations import agent_loop
from gateway.tools.demo.scenarios import Conditions
from tests.harness import NOW
from tests.ledger.test_embedded import rows, stored

NASTY = ["'", "\\", "\\N", "NULL", "{q0_tenant_id:String}", "%s", "?", "$1", "a\tb\n", "\0", "é🙂"]


@pytest.fixture
def ledger(gateway):
    return gateway.app.ledger


def costing(nanos, timestamps=None, ids=None):
    batch = rows(ids or range(len(nanos))).append_column("cost_nanos", pa.array(nanos))
    return batch.set_column(0, "timestamp", pa.array(timestamps or [1] * len(nanos)))


@pytest.mark.both_stores
def test_an_id_is_new_once_for_each_tenant_and_no_id_is_always_new(ledger):
    assert ledger.append(EVENTS, rows(["a", "a", None, None])).tolist() == [1, 0, 1, 1]
    again = rows(["a", "a", None, "bc", "c"], ["t", "u", "t", "a", "ab"])
    assert ledger.append(EVENTS, again).tolist() == [0, 1, 1, 1, 1]
    assert stored(ledger) == 7


@pytest.mark.both_stores
def test_a_sum_past_64_bits_is_exact(ledger):
    ledger.append(EVENTS, costing([2**62 + 1] * 5))
    query = Aggregation(EVENTS, EVERYTHING, {"n": Sum("cost_nanos"), "none": Sum("spread_nanos")})
    assert ledger.aggregate([query]) == [[{"n": 5 * (2**62 + 1), "none": 0}]]


@pytest.mark.both_stores
def test_times_before_1970_fall_in_their_own_buckets(ledger):
    ledger.append(EVENTS, costing([1] * 4, [-1001, -1, 0, 999]))
    query = Aggregation(EVENTS, EVERYTHING, {"n": Count()}, keys={"at": TimeBucket(1000)})
    (found,) = ledger.aggregate([query])
    assert [tuple(row.values()) for row in found] == [(-2000, 1), (-1000, 1), (0, 2)]


@pytest.mark.both_stores
def test_users_text_stays_text(ledger):
    ledger.append(EVENTS, rows(NASTY, NASTY))
    assert not ledger.append(EVENTS, rows(NASTY, NASTY)).any()
    queries = [
        Aggregation(EVENTS, Scope(0, 2, text), {}, keys={"id": "event_id"}) for text in NASTY
    ]
    assert ledger.aggregate(queries) == [[{"id": text}] for text in NASTY]


@pytest.mark.both_stores
def test_deleting_forgets_old_rows_and_their_ids(ledger):
    ledger.append(EVENTS, costing([1, 2], [10, 20]))
    ledger.delete_before(20)
    assert [
        row["cost_nanos"] for b in ledger.scan(EVENTS, EVERYTHING) for row in b.to_pylist()
    ] == [2]
    assert ledger.append(EVENTS, costing([1, 2], [10, 20])).tolist() == [True, False]


@pytest.mark.both_stores
def test_the_queries_of_one_report_see_one_state(ledger):
    writer = threading.Thread(target=lambda: [ledger.append(EVENTS, rows([n])) for n in range(40)])
    queries = [Aggregation(EVENTS, Scope(0, 2 + n), {"n": Count()}) for n in range(6)]
    writer.start()
    while writer.is_alive():
        assert len({row["n"] for (row,) in ledger.aggregate(queries)}) == 1
    assert stored(ledger) == 40


def test_both_stores_give_the_same_bytes_for_every_report(start_gateway, new_clickhouse_url):
    fleet, pick = Fleet(seed=3), random.Random(3)
    events = [e for hour in range(-60, 0) for e in fleet.step(NOW + 3600 * hour, 30, Conditions())]
    loops = [event for _ in range(50) for event in agent_loop(pick, NOW - 60)]
    paths = [f"spend?from=2026-06-01&tz=Asia/Kolkata&group_by={by}" for by in GROUPINGS]
    paths += [
        "spend?tenant=acme&exclude_estimated=true&format=csv",
        "usage",
        "export",
        "export?table=analytics",
    ]
    answers = []
    for ledger in ({}, {"url": new_clickhouse_url()}):
        gateway = start_gateway(ledger=ledger, spread_pct=12.5)
        gateway.publish(*events)
        gateway.http.post("/collect", content=json.dumps(loops)).raise_for_status()
        replies = [gateway.http.get(f"/v1/analytics/{path}").raise_for_status() for path in paths]
        answers.append([sorted(reply.text.splitlines()) for reply in replies])
    assert answers[0] == answers[1]
    assert min(len("".join(lines)) for lines in answers[0]) > 500
