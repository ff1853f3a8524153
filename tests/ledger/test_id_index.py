"""The index of ids on disk: what it answers, and how it comes back when it is lost."""

import logging
import random
import shutil
from collections import Counter
from contextlib import closing

import duckdb
import numpy as np
import pytest

from gateway.errors import StorageError
from gateway.ledger.embedded import EmbeddedLedger, dedup, id_index, id_runs, progress
from gateway.ledger.embedded.fingerprints import Fingerprints, Hasher
from gateway.ledger.embedded.id_index import ORIGIN, IdIndex
from gateway.ledger.tables import EVENTS
from tests.harness import wait_for
from tests.ledger.test_embedded import rows, stored

HASHER = Hasher(b"seed")


def held(index, ids):
    return np.flatnonzero(index.holds(HASHER.fingerprints(rows(ids))[0])).tolist()


def test_the_index_counts_as_a_counter_does_through_merges_of_many_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(id_runs, "_STEP_RECORDS", 200)
    monkeypatch.setattr(id_index, "_PIECE_RECORDS", 100)
    monkeypatch.setattr(id_index, "_MOST_PIECES", 2)
    pick, counts, since = random.Random(1), Counter(), ORIGIN
    index = IdIndex(tmp_path, "events", HASHER)
    for stamp in map(str, range(1, 13)):
        added = [pick.choices(range(2000), k=pick.choice((0, 5, 150))) for _ in range(3)]
        counts.update(n for part in added for n in part)
        deleted = pick.sample(sorted(counts.elements()), counts.total() // 5)
        counts -= Counter(deleted)
        index.write(since, stamp, [*((1, rows(part)) for part in added), (-1, rows(deleted))])
        index.follow(since := stamp)
        assert held(index, range(2000)) == sorted(counts)
        index.merge(lambda: None)
        assert held(index, range(2000)) == sorted(counts)
    assert len(list(tmp_path.iterdir())) <= 3


def test_texts_that_differ_only_in_length_or_in_where_they_part_are_different_ids():
    texts = ["", "\0", "a", "a\0", "aa", "é", "aaaa", "aaaa\0"]
    pairs = [(tenant, name) for tenant in texts for name in texts]
    batch = rows([name for _, name in pairs] * 2, [tenant for tenant, _ in pairs] * 2)
    hashes, _ = HASHER.fingerprints(batch)
    assert len(set(hashes.high.tolist())) == len(pairs)


def test_no_flipped_bit_of_a_run_gives_a_wrong_answer(tmp_path):
    records = id_runs.to_records(HASHER.fingerprints(rows(range(60)))[0])
    whole = id_runs.write_run(path := tmp_path / "run", records[:40]).path.read_bytes()
    for place in range(len(whole)):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        with pytest.raises(id_runs.DamagedRunError):
            run, totals = id_runs.Run(path), np.zeros(60, np.intp)
            for n in range(60):
                run.tally(records[n : n + 1], totals[n : n + 1])
                assert totals[n] == (n < 40)


def test_fingerprints_that_share_their_upper_bits_stay_distinct(tmp_path):
    known = Fingerprints(np.array([5, 7, 7, 7], "u8"), np.array([8, 2, 4, 6], "u4"))
    asked = Fingerprints(np.array([5, 7, 7, 8], "u8"), np.array([2, 6, 8, 6], "u4"))
    assert [found.tolist() for found in dedup._places(known, asked)] == [[1], [3]]
    totals = np.zeros(4, np.intp)
    run = id_runs.write_run(tmp_path / "run", id_runs.to_records(known))
    run.tally(id_runs.to_records(asked), totals)
    assert totals.tolist() == [0, 1, 0, 0]


@pytest.fixture(scope="module")
def closed(tmp_path_factory):
    """A ledger of the ids 0 to 299, and beside it the index that it had at 200."""
    folder = tmp_path_factory.mktemp("closed")
    for ids in (range(200), range(200, 300)):
        with closing(EmbeddedLedger(folder / "data")) as ledger:
            ledger.append(EVENTS, rows(ids))
        if not ids.start:
            shutil.copytree(folder / "data/ids", folder / "older")
    return folder


def largest_run(data):
    return max((data / "ids").iterdir(), key=lambda path: path.stat().st_size)


def overwrite(data, offset, content):
    with largest_run(data).open("r+b") as file:
        file.seek(offset)
        file.write(content)


def put_back_older(data):
    shutil.rmtree(data / "ids")
    shutil.copytree(data.with_name("older"), data / "ids")


HARMS = {
    "missing": lambda data: shutil.rmtree(data / "ids"),
    "stale": put_back_older,
    "cut short": lambda data: largest_run(data).write_bytes(largest_run(data).read_bytes()[:-12]),
    "zeroed": lambda data: overwrite(data, 32, bytes(2000)),
}


@pytest.mark.parametrize("harm", HARMS)
def test_a_lost_index_is_rebuilt_and_every_id_still_counts_once(closed, tmp_path, harm):
    shutil.copytree(closed, tmp_path, dirs_exist_ok=True)
    HARMS[harm](tmp_path / "data")
    with closing(EmbeddedLedger(tmp_path / "data")) as ledger:
        assert np.flatnonzero(ledger.append(EVENTS, rows(range(302)))).tolist() == [300, 301]
        assert (stored(ledger), ledger.problem()) == (302, None)


def test_rows_that_another_program_deleted_lose_their_ids_and_the_rebuild_shows_progress(
    closed, tmp_path, monkeypatch, caplog
):
    shutil.copytree(closed / "data", tmp_path, dirs_exist_ok=True)
    with duckdb.connect(tmp_path / "ledger.duckdb") as database:
        database.execute("DELETE FROM events WHERE event_id = '7'")
    write = IdIndex.write

    def write_slowly(index, *given):
        write(index, *given)
        wait_for(lambda: any(record.fields.get("percent") == 100 for record in caplog.records))

    with monkeypatch.context() as patch, caplog.at_level(logging.INFO):
        patch.setattr(progress, "EVERY_SECONDS", 0.001)
        patch.setattr(IdIndex, "write", write_slowly)
        ledger = EmbeddedLedger(tmp_path)
    with closing(ledger):
        assert np.flatnonzero(ledger.append(EVENTS, rows(range(300)))).tolist() == [7]


def test_without_room_to_rebuild_reports_work_and_senders_retry(closed, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    shutil.copytree(closed / "data", tmp_path, dirs_exist_ok=True, ignore=lambda *_: ["ids"])
    monkeypatch.setattr(id_runs, "sync_file", fail)
    with closing(EmbeddedLedger(tmp_path)) as ledger:
        assert stored(ledger) == 300
        with pytest.raises(StorageError, match="index of ids: No space"):
            ledger.append(EVENTS, rows([0]))
        monkeypatch.undo()
        wait_for(lambda: ledger.problem() is None)
        assert ledger.append(EVENTS, rows([0, 300])).tolist() == [False, True]


def test_a_start_reads_no_ids_from_the_database(closed, tmp_path, monkeypatch):
    shutil.copytree(closed / "data", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(IdIndex, "write", None)
    with closing(EmbeddedLedger(tmp_path)) as ledger:
        assert not ledger.append(EVENTS, rows(range(300))).any()
