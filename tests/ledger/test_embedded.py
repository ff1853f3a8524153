"""The journal, the database and the index of ids, working together."""

import resource
import shutil
import threading
from contextlib import closing

import duckdb
import pyarrow as pa
import pytest

from gateway.errors import StartupError, StorageError
from gateway.ledger.embedded import EmbeddedLedger, database
from gateway.ledger.embedded.dedup import IdSet
from gateway.ledger.embedded.snapshot import Snapshot
from gateway.ledger.query import Aggregation, Count, Scope
from gateway.ledger.tables import ALL_TABLES, ENTRY, EVENTS


def rows(ids, tenants=None):
    ids = [None if i is None else str(i) for i in ids]
    return pa.record_batch(
        {
            "timestamp": [1] * len(ids),
            "type": ["InferenceEnd"] * len(ids),
            "tenant_id": tenants or ["t"] * len(ids),
            "event_id": pa.array(ids, pa.string()),
        }
    )


def stored(ledger):
    return ledger.aggregate([Aggregation(EVENTS, Scope(0, 2), {"n": Count()})])[0][0]["n"]


def test_a_segment_that_needs_more_than_the_lean_memory_still_loads(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_LEAN_MEMORY", "2MB")
    with closing(EmbeddedLedger(tmp_path)) as ledger:
        ledger.append(EVENTS, rows(range(130_000)))
    assert [path.stat().st_size for path in tmp_path.glob("journal/*.log")] == [0]


def test_a_query_sees_each_row_once_while_segments_are_loaded(tmp_path):
    ledger, acknowledged = EmbeddedLedger(tmp_path, segment_rows=70), [0]

    def write():
        for n in range(600):
            ledger.append(EVENTS, rows([n]))
            acknowledged[0] += 1

    (writer := threading.Thread(target=write)).start()
    while writer.is_alive():
        before, seen, after = acknowledged[0], stored(ledger), acknowledged[0]
        assert before <= seen <= after + 1
    assert stored(ledger) == 600
    ledger.close()


def test_a_clean_stop_leaves_everything_in_a_plain_duckdb_file(tmp_path):
    ledger = EmbeddedLedger(tmp_path)
    ledger.append(EVENTS, rows(range(10)))
    ledger.close()
    with duckdb.connect(tmp_path / "ledger.duckdb", read_only=True) as database:
        assert database.sql("SELECT count(*) FROM events").fetchall() == [(10,)]
        for table in ALL_TABLES.values():
            stored = database.sql(f"FROM {table.name}").to_arrow_table().schema
            assert {field for field in stored if field.name != ENTRY} == set(table.schema)


def test_a_segment_that_was_loaded_and_not_yet_deleted_counts_once(tmp_path):
    ledger = EmbeddedLedger(data := tmp_path / "data")
    ledger.append(EVENTS, rows([None, "a"]))
    shutil.copytree(data / "journal", tmp_path / "journal")
    ledger.close()
    shutil.copytree(tmp_path / "journal", data / "journal", dirs_exist_ok=True)
    ledger = EmbeddedLedger(data)
    assert stored(ledger) == 2
    ledger.close()


def test_a_commit_that_is_synced_and_cannot_be_indexed_counts_once_after_a_restart(
    tmp_path, monkeypatch
):
    def fail(*_):
        raise MemoryError

    with closing(EmbeddedLedger(tmp_path)) as ledger:
        with monkeypatch.context() as patch:
            patch.setattr(IdSet, "add", fail)
            with pytest.raises(StorageError, match="restart"):
                ledger.append(EVENTS, rows(["a"]))
        with pytest.raises(StorageError, match="restart"):
            ledger.append(EVENTS, rows(["a"]))
        assert "restart" in ledger.problem()
    with closing(EmbeddedLedger(tmp_path)) as ledger:
        assert (ledger.append(EVENTS, rows(["a"])).tolist(), stored(ledger)) == ([False], 1)


def test_a_ledger_from_a_newer_release_is_refused(tmp_path):
    EmbeddedLedger(tmp_path).close()
    with duckdb.connect(tmp_path / "ledger.duckdb") as database:
        database.execute("UPDATE ledger_state SET format_version = 99")
    with pytest.raises(StartupError, match=r"format version 99.*upgrade"):
        EmbeddedLedger(tmp_path)


def test_a_slow_query_is_answered_while_loads_keep_failing_beside_it(tmp_path, monkeypatch):
    with closing(EmbeddedLedger(tmp_path)) as ledger:
        ledger.append(EVENTS, rows(range(900)))
    ledger, aggregate, stop = EmbeddedLedger(tmp_path), Snapshot.aggregate, threading.Event()
    ledger.append(EVENTS, rows(range(900, 1200)))
    failures = []

    def keep_loading():
        while not stop.wait(0.01):
            try:
                ledger._database.load(ledger._loader.segments[0])
            except duckdb.Error as error:
                failures.append(error)

    def aggregate_slowly(*given):
        stop.wait(0.5)
        return aggregate(*given)

    monkeypatch.setattr(Snapshot, "aggregate", aggregate_slowly)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))  # too small for a checkpoint
    (loader := threading.Thread(target=keep_loading)).start()
    try:
        assert [stored(ledger) for _ in range(3)] == [1200] * 3
        assert len(failures) > 1
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        stop.set()
        loader.join()
        ledger.close()
