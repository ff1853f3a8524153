"""Corrections in both stores, and the upgrade to the formats that hold them."""

import logging
import shutil
import subprocess
import sys
from contextlib import closing

import duckdb
import pyarrow as pa
import pytest

from gateway.ledger.clickhouse.copy import copy_ledger
from gateway.ledger.clickhouse.store import ClickHouseLedger
from gateway.ledger.corrections import Correction, Kind
from gateway.ledger.embedded import EmbeddedLedger, migrations
from gateway.ledger.embedded.backup import back_up
from gateway.ledger.query import EVERYTHING, Aggregation, Sum
from gateway.ledger.tables import CORRECTIONS, ENTRY, EVENTS, NO_ROWS, join_rows
from tests.ledger.test_embedded import rows


def costing(**nanos):
    """An id that starts with an underscore stands for none."""
    ids = [None if name.startswith("_") else name for name in nanos]
    return rows(ids).append_column("cost_nanos", pa.array(nanos.values()))


def costs(ledger, table=EVENTS):
    scanned = ledger.scan(table, EVERYTHING, columns=["cost_nanos"])
    found = sorted(nanos for batch in scanned for nanos in batch["cost_nanos"].to_pylist())
    query = Aggregation(table, EVERYTHING, {"total": Sum("cost_nanos")})
    assert ledger.aggregate([query]) == [[{"total": sum(found)}]]
    return found


def correct(ledger, kind, cost, new_cost=None):
    """Ends one entry with this cost."""
    keys = join_rows(ledger.scan(EVENTS, EVERYTHING, f"cost_nanos = {cost}", ["tenant_id", ENTRY]))
    earlier, added = ledger.look_up(EVENTS, keys.slice(0, 1)), NO_ROWS
    if new_cost:
        added = earlier.drop_columns("cost_nanos").append_column("cost_nanos", pa.array([new_cost]))
    ledger.correct(Correction(f"{kind}-{cost}-{len(keys)}", kind, 5, "me", "why"), earlier, added)


def correct_each_way(ledger):
    correct(ledger, Kind.REPRICE, 1, 10)
    correct(ledger, Kind.REPRICE, 10, 100)
    correct(ledger, Kind.VOID, 2)
    correct(ledger, Kind.VOID_IMPORT, 3)
    correct(ledger, Kind.REPRICE, 4, 40)


def assert_corrected(ledger):
    assert (costs(ledger), costs(ledger, CORRECTIONS)) == ([4, 40, 100], [1, 2, 3, 4, 10])
    assert ledger.find_new(EVENTS, costing(a=1, b=2, c=3)).tolist() == [False, False, True]


EVENTS_TO_CORRECT = costing(a=1, b=2, c=3, _=4, __=4)


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.both_stores
@pytest.mark.slow
def test_reads_and_ids_follow_corrections_across_restarts(gateway, is_loaded):
    gateway.app.ledger.append(EVENTS, EVENTS_TO_CORRECT)
    if is_loaded:
        gateway.restart()
    correct_each_way(gateway.app.ledger)
    assert_corrected(gateway.app.ledger)
    gateway.restart()
    assert_corrected(gateway.app.ledger)

    for is_new in (True, False):
        assert gateway.app.ledger.append(EVENTS, costing(c=30, d=7)).tolist() == [is_new] * 2
        gateway.restart()
    assert costs(gateway.app.ledger) == [4, 7, 30, 40, 100]


@pytest.mark.both_stores
def test_retention_deletes_corrected_entries_and_forgets_their_ids(gateway):
    ledger = gateway.app.ledger
    ledger.append(EVENTS, EVENTS_TO_CORRECT)
    correct_each_way(ledger)
    ledger.append(EVENTS, costing(c=30).set_column(0, "timestamp", pa.array([9])))
    ledger.delete_before(2)
    assert (costs(ledger), costs(ledger, CORRECTIONS)) == ([30], [])
    assert ledger.append(EVENTS, costing(a=1, b=2, c=3)).tolist() == [True, True, False]


def test_a_backup_holds_the_corrections_that_only_the_journal_has(tmp_path):
    with closing(EmbeddedLedger(tmp_path / "data")) as ledger:
        ledger.append(EVENTS, EVENTS_TO_CORRECT)
        correct_each_way(ledger)
        back_up(tmp_path / "data", tmp_path / "copy")
    with closing(EmbeddedLedger(tmp_path / "copy")) as restored:
        assert_corrected(restored)


def test_a_correction_that_was_cut_short_changed_nothing(tmp_path):
    with closing(EmbeddedLedger(tmp_path / "data")) as ledger:
        ledger.append(EVENTS, costing(a=1))
        correct(ledger, Kind.REPRICE, 1, 10)
        shutil.copytree(tmp_path / "data", tmp_path / "crashed")
    (journal,) = (tmp_path / "crashed").glob("journal/*.log")
    journal.write_bytes(journal.read_bytes()[:-100])
    with closing(EmbeddedLedger(tmp_path / "crashed")) as ledger:
        assert (costs(ledger), costs(ledger, CORRECTIONS)) == ([1], [])


def test_an_open_scan_keeps_its_state_while_corrections_are_loaded(tmp_path):
    with closing(EmbeddedLedger(tmp_path)) as ledger:
        ledger.append(EVENTS, costing(**{f"n{n}": n for n in range(25_000)}))
    with closing(EmbeddedLedger(tmp_path, segment_rows=1)) as ledger:
        scan = ledger.scan(EVENTS, EVERYTHING)
        seen = next(scan).num_rows
        for cost in range(24_990, 25_000):
            correct(ledger, Kind.VOID, cost)
        assert (seen + sum(batch.num_rows for batch in scan), ledger.problem()) == (25_000, None)
        assert costs(ledger) == list(range(24_990))


@pytest.mark.parametrize(
    ("was_copied_before", "dedup"), [(False, "id"), (True, "id"), (True, "id_and_time")]
)
@pytest.mark.slow
def test_copying_follows_corrections(tmp_path, new_clickhouse_url, was_copied_before, dedup):
    with (
        closing(EmbeddedLedger(tmp_path)) as source,
        closing(ClickHouseLedger(new_clickhouse_url(), dedup)) as target,
    ):
        source.append(EVENTS, EVENTS_TO_CORRECT)
        if was_copied_before:
            list(copy_ledger(source, target))
        correct_each_way(source)
        for _ in range(2):
            list(copy_ledger(source, target))
            assert_corrected(target)
        source.append(EVENTS, costing(c=30))
        correct(source, Kind.VOID, 4)
        list(copy_ledger(source, target))
        assert (costs(target), costs(target, CORRECTIONS)) == ([30, 40, 100], [1, 2, 3, 4, 4, 10])


DIES_AT_THE_THIRD_STEP = """
import logging, os, pathlib, signal, sys
from gateway.ledger.embedded import EmbeddedLedger, migrations

class Kill(logging.Handler):
    def emit(self, record):
        if record.fields["rows_left"] <= 3000:
            os.kill(os.getpid(), signal.SIGKILL)

logging.basicConfig(level="INFO", handlers=[Kill()])
migrations.NUMBERING_STEP_ROWS = 1000
EmbeddedLedger(pathlib.Path(sys.argv[1]))
"""


def test_an_upgrade_that_is_killed_halfway_goes_on_and_shows_its_progress(
    tmp_path, monkeypatch, caplog
):
    (tmp_path / "journal").mkdir()
    (tmp_path / "journal/000000000001.log").touch()
    with duckdb.connect(tmp_path / "ledger.duckdb") as database:
        database.execute("".join(migrations.MIGRATIONS[:2]))
        database.execute("UPDATE ledger_state SET format_version = 2")
        database.execute(
            "INSERT INTO events (timestamp, type, tenant_id, cost_nanos) "
            "SELECT 1, 'InferenceEnd', 't', range FROM range(5000)"
        )
    killed = subprocess.run([sys.executable, "-c", DIES_AT_THE_THIRD_STEP, tmp_path], check=False)
    assert killed.returncode == -9

    monkeypatch.setattr(migrations, "NUMBERING_STEP_ROWS", 1000)
    with caplog.at_level(logging.INFO), closing(EmbeddedLedger(tmp_path)) as ledger:
        assert [record.fields["rows_left"] for record in caplog.records] == [3000, 2000, 1000]
        entries = join_rows(ledger.scan(EVENTS, EVERYTHING, columns=[ENTRY]))[ENTRY]
        assert len(set(entries.to_pylist())) == 5000
        correct(ledger, Kind.VOID, 0)
        assert costs(ledger) == list(range(1, 5000))
