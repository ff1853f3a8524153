"""Which retries `dedup = "id_and_time"` catches, and how a ledger moves to it."""

import json
import re
import tarfile
from contextlib import closing

import pytest

from gateway import InferenceEnd
from gateway.config import load_config
from gateway.errors import StartupError
from gateway.ledger.clickhouse.move import copy_database
from gateway.ledger.clickhouse.store import ClickHouseLedger
from gateway.ledger.corrections import Kind
from gateway.ledger.tables import CORRECTIONS, EVENTS
from tests.compatibility import releases, stored
from tests.compatibility.test_stored_data import assert_same_reports
from tests.harness import FakeClock
from tests.harness.gateways import InProcess, run_cli
from tests.ledger.test_corrections import (
    EVENTS_TO_CORRECT,
    assert_corrected,
    correct,
    correct_each_way,
    costs,
)
from tests.ledger.test_stores import costing
from tests.pipeline.test_matching import NOW_MS, send, span, totals

BY_TIME = "id_and_time"


def name_of(url):
    return url.rpartition("/")[2]


def test_a_retry_is_caught_only_if_it_has_the_same_time(start_gateway, new_clickhouse_url, clock):
    gateway = start_gateway(ledger={"url": new_clickhouse_url(), "dedup": BY_TIME})
    dated = InferenceEnd(event_id="dated", timestamp=NOW_MS)
    undated = InferenceEnd(event_id="undated")
    assert gateway.publish(dated, undated).accepted == 2
    clock.now += 1
    redated = InferenceEnd(event_id="dated", timestamp=NOW_MS + 1)
    assert [gateway.publish(event).duplicates for event in (dated, undated, redated)] == [1, 0, 0]
    assert gateway.all_spend()["total_requests"] == 4


def test_corrections_end_only_the_entry_at_their_own_time(new_clickhouse_url):
    with closing(ClickHouseLedger(new_clickhouse_url(), BY_TIME)) as ledger:
        ledger.append(EVENTS, EVENTS_TO_CORRECT)
        correct_each_way(ledger)
        assert_corrected(ledger)
        again = costing([7, 8, 9], [2, 3, 1], ["a", "a", "c"])
        assert ledger.append(EVENTS, again).all()
        correct(ledger, Kind.VOID, 7)
        assert costs(ledger) == [4, 8, 9, 40, 100]
        assert not ledger.append(EVENTS, again).any()


@pytest.mark.slow
def test_merged_reports_stay_duplicates_through_a_move(start_gateway, new_clickhouse_url):
    old_url, new_url = new_clickhouse_url(), new_clickhouse_url()
    old = start_gateway(ledger={"url": old_url})
    # Each later report gives the call's row a later time, and the last gives it another day.
    ends = (-86_403_000, -86_402_000, -86_401_000, 0)
    reports = [
        span(scope, at=(end - 500, end), id="x") for scope, end in zip("abcd", ends, strict=True)
    ]
    for sent in (reports[:2], reports[2:3]):
        for report in sent:
            send(old, report)
        assert copy_database(name_of(old_url), new_url, BY_TIME) == (1, 1)
    new = start_gateway(ledger={"url": new_url, "dedup": BY_TIME})
    for sent in (reports[:3], reports[3:], reports):
        send(new, *sent)
        assert totals(new) == totals(old)
    assert new.metric("bardo_gateway_events_total", outcome="duplicate") == 7


def test_a_second_run_of_a_move_follows_the_corrections_made_since(new_clickhouse_url):
    old_url, new_url = new_clickhouse_url(), new_clickhouse_url()
    with closing(ClickHouseLedger(old_url)) as old:
        old.append(EVENTS, EVENTS_TO_CORRECT)
        assert copy_database(name_of(old_url), new_url, BY_TIME) == (5, 5)
        correct_each_way(old)
        old.append(EVENTS, costing([30], [9], ["c"]))
    assert copy_database(name_of(old_url), new_url, BY_TIME) == (4, 4)
    with closing(ClickHouseLedger(new_url, BY_TIME)) as new:
        assert (costs(new), costs(new, CORRECTIONS)) == ([4, 30, 40, 100], [1, 2, 3, 4, 10])
    for source, target, dedup, cause in [
        (name_of(new_url), old_url, "id", "would lose"),
        (name_of(old_url), old_url, "id", "other than"),
        (name_of(old_url), old_url, BY_TIME, 'made with dedup = "id", but'),
        (name_of(new_clickhouse_url()), new_url, BY_TIME, "holds no ledger"),
        ("a`b", new_url, BY_TIME, "takes a name"),
    ]:
        with pytest.raises(StartupError, match=cause):
            copy_database(source, target, dedup)
    with pytest.raises(StartupError, match=f'"{BY_TIME}", but ledger.dedup is "id"'):
        ClickHouseLedger(new_url)


@pytest.mark.parametrize("release", releases.RELEASES, ids=str)
@pytest.mark.slow
def test_a_releases_ledger_moves_whole(release, new_clickhouse_url, tmp_path):
    with tarfile.open(release.folder / "clickhouse.tar.gz") as packed:
        packed.extractall(tmp_path, filter="data")
    old_url, new_url = new_clickhouse_url(), new_clickhouse_url()
    stored.load_clickhouse(tmp_path, old_url)
    env = {"BARDO_LEDGER__URL": new_url, "BARDO_LEDGER__DEDUP": BY_TIME}
    said = run_cli("copy-ledger", "--from-database", name_of(old_url), env=env)
    assert re.fullmatch(r"\w+ has ([\d,]+) events, and the new ledger has \1\n", said.stdout), said
    settings = release.settings | {"ledger": {"url": new_url, "dedup": BY_TIME}}
    gateway = InProcess(tmp_path / "data", FakeClock(releases.ASKED_AT), **settings)
    try:
        assert_same_reports(gateway, json.loads((tmp_path / "answers.json").read_text()))
    finally:
        gateway.stop()


def test_the_embedded_ledger_refuses_the_setting():
    with pytest.raises(StartupError, match="only for ClickHouse"):
        load_config(ledger={"dedup": BY_TIME})
