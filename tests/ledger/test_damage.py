"""A damaged data folder opens with what is intact, or says what to do. Never empty in silence."""

import random
import shutil
from contextlib import closing

import pytest

from gateway.errors import StartupError, StorageError
from gateway.ledger.embedded import EmbeddedLedger
from gateway.ledger.embedded.repair import repair_journal
from gateway.ledger.embedded.undo import UndoFile
from gateway.ledger.query import Scope
from gateway.ledger.tables import EVENTS
from tests.harness.gateways import run_cli
from tests.ledger.test_embedded import rows


@pytest.fixture
def crashed(tmp_path):
    """As a kill leaves it: 30,000 events in the database, and five batches of ten in the journal."""
    ledger = EmbeddedLedger(original := tmp_path / "original")
    ledger.append(EVENTS, rows(range(30_000)))
    ledger.close()
    ledger = EmbeddedLedger(original)
    for batch in range(5):
        ledger.append(EVENTS, rows(f"{batch}-{n}" for n in range(10)))
    shutil.copytree(original, tmp_path / "data")
    ledger.close()
    return tmp_path / "data"


def count(folder):
    ledger = EmbeddedLedger(folder)
    try:
        return sum(batch.num_rows for batch in ledger.scan(EVENTS, Scope(0, 2)))
    finally:
        ledger.close()


def journal(folder):
    (path,) = (folder / "journal").glob("*.log")
    return path


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0xFF
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("tear", "left"), [(lambda data: data[:-7], 30_040), (lambda data: data + bytes(4096), 30_050)]
)
def test_a_torn_end_costs_only_the_unfinished_write_and_is_kept(crashed, caplog, tear, left):
    journal(crashed).write_bytes(tear(journal(crashed).read_bytes()))
    assert count(crashed) == left
    assert "unfinished record" in caplog.text
    assert list(crashed.glob("journal/*.torn-at-*"))


@pytest.mark.parametrize(
    ("damage", "left"),
    [
        (lambda folder: flip(journal(folder), 100), 30_040),
        (lambda folder: journal(folder).unlink(), 30_000),
        (lambda folder: shutil.rmtree(folder / "journal"), 30_000),
    ],
)
@pytest.mark.slow
def test_other_damage_to_the_journal_stops_the_start_until_it_is_repaired(crashed, damage, left):
    damage(crashed)
    with pytest.raises(StartupError, match="bardo-gateway repair"):
        count(crashed)
    assert "lost" in run_cli("repair", "--data-dir", crashed).stdout
    assert count(crashed) == left


@pytest.mark.parametrize("size", [None, 0, 5000, 300_000])
@pytest.mark.slow
def test_a_missing_or_shortened_database_stops_the_process_with_one_line(crashed, size):
    database = crashed / "ledger.duckdb"
    database.unlink() if size is None else database.write_bytes(database.read_bytes()[:size])
    result = run_cli(
        "serve", "--data-dir", crashed, "--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0"
    )
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    assert "backup" in result.stderr


@pytest.mark.slow
def test_a_flipped_byte_in_the_database_never_gives_a_wrong_count(crashed, tmp_path):
    size, pick, outcomes = (crashed / "ledger.duckdb").stat().st_size, random.Random(1), set()
    for offset in [10, 4100, 8200, *(pick.randrange(size) for _ in range(25))]:
        shutil.copytree(crashed, copy := tmp_path / f"at-{offset}")
        flip(copy / "ledger.duckdb", offset)
        try:
            outcomes.add(count(copy))
        except (StartupError, StorageError) as error:
            outcomes.add("refused" if "backup" in str(error) else str(error))
    assert outcomes <= {30_050, "refused"}
    assert "refused" in outcomes


def test_a_kill_within_a_checkpoints_write_is_undone(crashed, tmp_path, monkeypatch):
    killed, checkpoint = tmp_path / "killed", UndoFile.checkpoint

    def copy_first(undo, cursor):
        shutil.copytree(crashed, killed)
        checkpoint(undo, cursor)

    with monkeypatch.context() as patch:
        patch.setattr(UndoFile, "checkpoint", copy_first)
        assert count(crashed) == 30_050
    assert not (crashed / "ledger.duckdb.undo").exists()

    # Of each block that the checkpoint wrote, only the first page arrived.
    torn = bytearray((killed / "ledger.duckdb").read_bytes())
    whole = (crashed / "ledger.duckdb").read_bytes()
    for start in range(3 * 4096, min(len(torn), len(whole)), 2**18):
        torn[start : start + 4096] = whole[start : start + 4096]
    (killed / "ledger.duckdb").write_bytes(torn)

    bare = shutil.copytree(killed, tmp_path / "bare", ignore=shutil.ignore_patterns("*.undo"))
    with pytest.raises(StartupError, match="checksum"):
        count(bare)
    assert count(killed) == 30_050


def test_several_damaged_records_at_the_end_are_not_taken_for_a_torn_write(crashed):
    size = journal(crashed).stat().st_size // 5
    for record in range(1, 5):
        flip(journal(crashed), record * size + 100)
    with pytest.raises(StartupError, match="bardo-gateway repair"):
        count(crashed)
    assert f"{4 * size:,} of {5 * size:,} bytes are lost" in repair_journal(crashed)[0]
    assert count(crashed) == 30_010


def replace_with_a_copy(folder):
    shutil.copytree(folder.rename(folder.with_name("moved")), folder)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("remove", [shutil.rmtree, replace_with_a_copy])
@pytest.mark.parametrize(("ids", "segment_rows"), [("b", 100), ("a", 100), ("b", 1)])
def test_a_ledger_whose_folder_is_gone_refuses_writes_and_leaves_its_place_alone(
    tmp_path, remove, ids, segment_rows
):
    with closing(EmbeddedLedger(folder := tmp_path / "data", segment_rows)) as ledger:
        ledger.append(EVENTS, rows("a"))
        remove(folder)
        before = contents(folder)
        with pytest.raises(StorageError, match="deleted, moved or replaced"):
            ledger.append(EVENTS, rows(ids))
        assert "restart" in ledger.problem()
    assert contents(folder) == before


@pytest.mark.parametrize(
    "remove", [lambda data: journal(data).unlink(), lambda data: shutil.rmtree(data / "journal")]
)
def test_a_clean_stop_saves_the_events_of_a_journal_that_was_deleted(tmp_path, remove):
    with closing(EmbeddedLedger(tmp_path)) as ledger:
        ledger.append(EVENTS, rows("ab"))
        remove(tmp_path)
        with pytest.raises(StorageError, match="journal file was deleted"):
            ledger.append(EVENTS, rows("c"))
    assert count(tmp_path) == 2


def test_a_deleted_database_is_found_by_the_next_check(tmp_path):
    with closing(EmbeddedLedger(tmp_path)) as ledger:
        (tmp_path / "ledger.duckdb").unlink()
        ledger.check()
        with pytest.raises(StorageError, match="database was deleted"):
            ledger.append(EVENTS, rows("a"))
