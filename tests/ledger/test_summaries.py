"""Summaries and the index are derived from the rows, and nothing makes them differ from those."""

import random
import shutil
from contextlib import closing

import pyarrow as pa
import pytest

from gateway.events.tags import pack
from gateway.events.timestamps import from_millis
from gateway.ledger.corrections import HOLDS_ID, Correction, Kind
from gateway.ledger.embedded import EmbeddedLedger, summary_tables, upkeep
from gateway.ledger.embedded.backup import back_up
from gateway.ledger.embedded.summary_plan import Planner
from gateway.ledger.query import EVERYTHING, Aggregation, Count, Sum
from gateway.ledger.summaries import DAY
from gateway.ledger.tables import CORRECTIONS, ENTRY, EVENTS, join_rows, without_entry
from gateway.reports.spend import spend_report
from gateway.reports.spend_types import SpendQuery
from tests.harness import wait_for

FIRST_DAY = 20_515 * DAY  # 2026-03-03: New York changes its clocks five days later
DAYS = 14
IDS = [str(n) for n in range(1500)]
ZONES = ("UTC", "America/New_York", "Asia/Kathmandu", "-03:30")
NAMES = ("model", "tenant", "user", "feature", "golem", "provider", "cache_miss", "session")
NAMES += ("tag:team",)


@pytest.fixture(autouse=True)
def small_days(monkeypatch):
    monkeypatch.setattr(summary_tables, "LEAST_ROWS", 3)
    monkeypatch.setattr(summary_tables, "LEAST_GAIN", 1.1)  # some summaries pay, and some do not


@pytest.fixture
def plans(monkeypatch):
    """The SQL that the planner wrote for each query, or None where it left it to the rows."""
    found, plan = [], Planner.sql

    def noting(*given):
        found.append(plan(*given))
        return found[-1]

    monkeypatch.setattr(Planner, "sql", noting)
    return found


def calls(pick, ids, days=range(DAYS)):
    def call(event_id):
        kind = pick.choice(["InferenceEnd"] * 8 + ["CacheHit", "InferenceError"])
        miss = pick.choice([None, None, "expired", "compacted"])
        cost = None if kind == "InferenceError" else pick.randrange(10**7)
        time_of_day = pick.choice([0, DAY - 1, 18_000_000, 65_700_000, pick.randrange(DAY)])
        return {
            "timestamp": FIRST_DAY + pick.choice(days) * DAY + time_of_day,
            "type": kind,
            "event_id": event_id,
            "tenant_id": pick.choice("ab"),
            "model": pick.choice(["m", "m", "n", None]),
            "user_id": pick.choice(["u", "v", "", None]),
            "tags": pack({"team": pick.choice(["x", "y", ""])}).tags,
            "cache_layer": "semantic" if kind == "CacheHit" else None,
            "estimated": pick.choice([None] * 9 + [True]),
            "request_count": pick.choice([None, None, 0, 5]),
            "input_tokens": pick.randrange(1000),
            "cache_read_tokens": pick.choice([None, 0, 7]),
            "cost_nanos": cost,
            "spread_nanos": cost and cost // 10,
            "naive_cost_nanos": cost and 2 * cost,
            "cache_miss": miss,
            "cache_waste_nanos": miss and pick.choice([None, 40]),
        }

    made = [call(event_id) for event_id in ids]
    return pa.RecordBatch.from_pylist(made, pa.schema(map(EVENTS.schema.field, made[0])))


def question(pick):
    start = FIRST_DAY + pick.choice([-DAY, 0, 2 * DAY + 900_000, pick.randrange(5 * DAY)])
    end = start + pick.choice([(DAYS + 1) * DAY, 7 * DAY, pick.randrange(DAY, 9 * DAY)])
    name, unit = pick.choice(NAMES), pick.choice(("day", "day", "week", "hour"))
    first, second = pick.choice([(name, None), (unit, "model"), (unit, name), (unit, None)])
    return SpendQuery(
        start=from_millis(start).isoformat(),
        end=from_millis(end).isoformat(),
        tz=pick.choice(ZONES),
        tenant=pick.choice([None, None, "a"]),
        model=pick.choice([(), (), (), ("m",)]),
        estimated=pick.choice([None, None, False]),
        group_by=(first, second) if second else (first,),
        limit=pick.choice([1, 10]),
    )


def correct(ledger, pick):
    entries = join_rows(ledger.scan(EVENTS, EVERYTHING, columns=("tenant_id", ENTRY)))
    earlier = ledger.look_up(EVENTS, entries.sort_by(ENTRY).slice(pick.randrange(50), 3))
    kind = pick.choice(list(Kind))
    added = without_entry(earlier)
    if kind in (Kind.VOID, Kind.VOID_IMPORT):
        added = added.slice(0, 0)
    else:  # the same ids, with other figures and times
        tenants, added = added["tenant_id"], calls(pick, added["event_id"].to_pylist())
        added = added.set_column(added.schema.get_field_index("tenant_id"), "tenant_id", tenants)
    if kind is Kind.MERGE:
        added = added.slice(0, 1)
    ledger.correct(Correction("c", kind, 0), earlier, added)


def assert_ids_agree(ledger):
    columns = ("tenant_id", "event_id")
    holders = (EVENTS, "true"), (CORRECTIONS, HOLDS_ID)
    kept = join_rows(r for t, where in holders for r in ledger.scan(t, EVERYTHING, where, columns))
    asked = pa.record_batch([["a"] * len(IDS) + ["b"] * len(IDS), IDS * 2], columns)
    known = asked.filter(pa.array(~ledger.find_new(EVENTS, asked)))
    assert pairs(known) == pairs(kept)


def pairs(rows):
    return {(row["tenant_id"], row["event_id"]) for row in rows.to_pylist()}


@pytest.mark.parametrize("seed", [1, 2])
def test_summaries_and_ids_agree_with_the_rows_whatever_happens(seed, tmp_path, monkeypatch, plans):
    pick, folder, cutoff = random.Random(seed), tmp_path / "first", FIRST_DAY
    ledger = EmbeddedLedger(folder, segment_rows=8)
    ledger.append(EVENTS, calls(pick, IDS[:900]))
    steps = ["late", "correct", "correct"] * 3 + ["retention", "retention", "kill", "restore"]
    pick.shuffle(steps)
    for number, step in enumerate(["late", *steps]):
        if step == "late":
            ledger.append(EVENTS, calls(pick, pick.sample(IDS, 6), pick.sample(range(DAYS), 3)))
        elif step == "correct":
            correct(ledger, pick)
        elif step == "retention":
            ledger.delete_before(cutoff := cutoff + pick.randrange(2 * DAY))
        ledger._loader.wait_until_under(2)
        if step in ("kill", "restore"):
            ledger._upkeep.close()
            (shutil.copytree if step == "kill" else back_up)(folder, folder := tmp_path / step)
            ledger.close()
            ledger = EmbeddedLedger(folder, segment_rows=8)
        if number % 5 == 0:
            ledger.summarise()
        assert_ids_agree(ledger)
        asked = question(pick)
        answer = spend_report(ledger, asked, 0)
        with monkeypatch.context() as patch:
            patch.setattr(Planner, "sql", lambda *_: None)
            assert answer == spend_report(ledger, asked, 0), (step, asked)
    ledger.close()
    assert sum(map(bool, plans)) > len(plans) / 2


@pytest.fixture
def loaded(tmp_path):
    with closing(EmbeddedLedger(tmp_path, segment_rows=1)) as ledger:
        for ids in (IDS[1:], IDS[:1]):
            ledger.append(EVENTS, calls(random.Random(1), ids, range(3)))
        ledger._loader.wait_until_under(2)
        yield ledger


def test_quiet_days_are_summarised_and_then_the_usual_reports_read_no_rows(
    loaded, monkeypatch, plans
):
    monkeypatch.setattr(upkeep, "QUIET_SECONDS", 0)
    wait_for(lambda: not loaded._database.waiting_days())
    usual = [{"group_by": (name,)} for name in NAMES if name != "session"]
    usual += [{"group_by": ("day", "model"), "tz": zone} for zone in ZONES]
    for asked in [*usual, {"tenant": "a", "group_by": ("day", "model")}]:
        spend_report(loaded, SpendQuery(start="2026-03-04", end="2026-03-06", **asked), 0)
        assert all(sql and "FROM events WHERE true" not in sql for sql in plans), asked


def test_a_day_that_changes_while_it_is_summarised_waits_for_another_turn(loaded):
    with loaded._database.reading() as cursor:
        draft = summary_tables.Draft(cursor, summary_tables.waiting_days(cursor))
    deleted = loaded.delete_before(FIRST_DAY + 1)
    loaded._database.store_summaries(draft)
    assert [day.start for day in loaded._database.waiting_days()] == [FIRST_DAY]
    counted = loaded.aggregate([Aggregation(EVENTS, EVERYTHING, {"n": Count()})])
    assert counted == [[{"n": len(IDS) - deleted}]]


def test_a_sum_too_large_for_a_summary_comes_from_the_rows(tmp_path):
    rows = {"timestamp": 1, "type": "InferenceEnd", "tenant_id": "a", "cost_nanos": 2**62}
    with closing(EmbeddedLedger(tmp_path)) as ledger:
        ledger.append(EVENTS, pa.RecordBatch.from_pylist([rows] * 4))
    with closing(EmbeddedLedger(tmp_path)) as ledger:
        ledger.summarise()
        total = Aggregation(EVENTS, EVERYTHING, {"cost": Sum("cost_nanos")})
        assert ledger.aggregate([total]) == [[{"cost": 2**64}]]
