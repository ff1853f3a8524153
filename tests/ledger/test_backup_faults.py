"""A backup is whole or it fails, only reads its source, and keeps the ledger's format."""

import os
import shutil
import subprocess
import sys
import tarfile
from contextlib import closing

import pytest

from gateway.errors import StartupError
from gateway.ledger.embedded import EmbeddedLedger, backup
from gateway.ledger.embedded.backup import back_up
from gateway.ledger.embedded.database import peek_state
from gateway.ledger.embedded.repair import repair_journal
from gateway.ledger.tables import EVENTS
from tests.harness import ROOT
from tests.ledger.test_damage import contents, count, flip, journal
from tests.ledger.test_embedded import rows, stored


@pytest.fixture
def running(tmp_path):
    """The folder of an open ledger, with two commits in its journal."""
    with closing(EmbeddedLedger(tmp_path / "data")) as ledger:
        ledger.append(EVENTS, rows("ab"))
        ledger.append(EVENTS, rows("cd"))
        yield tmp_path / "data"


@pytest.fixture(params=[1, 3])
def older(request, tmp_path):
    with tarfile.open(ROOT / f"tests/ledger/formats/format-{request.param}.tar.gz") as archive:
        archive.extractall(tmp_path / "data", filter="data")
    return tmp_path / "data", request.param


@pytest.mark.parametrize("place", [-1, -100, 100])
def test_a_backup_of_a_damaged_journal_fails_and_names_the_file(running, tmp_path, place):
    flip(journal(running), place)
    with pytest.raises(StartupError, match=f"{journal(running)} is damaged"):
        back_up(running, tmp_path / "out/copy")
    assert not any((tmp_path / "out").iterdir())


def test_a_backup_leaves_out_a_write_that_a_kill_cut_short_and_says_so(running, tmp_path, caplog):
    killed = shutil.copytree(running, tmp_path / "killed")
    os.truncate(journal(killed), journal(killed).stat().st_size - 50)
    assert back_up(killed, tmp_path / "copy") == 2
    assert "unfinished record" in caplog.text


def test_a_read_only_folder_is_backed_up_and_the_copy_can_be_written(running, tmp_path):
    source = shutil.copytree(running, tmp_path / "source")
    for path in (*source.rglob("*"), source):
        path.chmod(0o500 if path.is_dir() else 0o400)
    # Root ignores a file's mode, unless it gives up the capability to.
    as_a_user = [] if os.geteuid() else ["setpriv", "--bounding-set=-dac_override"]
    command = [sys.executable, "-m", "gateway", "backup", tmp_path / "copy", "--data-dir", source]
    result = subprocess.run([*as_a_user, *command], capture_output=True, text=True, check=False)
    assert result.stdout.startswith("4 events"), result.stderr
    assert (tmp_path / "copy/ledger.duckdb").stat().st_mode & 0o777 == 0o600


def test_a_killed_backups_draft_is_deleted_by_the_next_and_a_running_ones_is_not(running, tmp_path):
    out = tmp_path / "out"
    die = (
        "import os, pathlib, sys; from gateway.ledger.embedded import backup;"
        "backup._verify = lambda _: os._exit(9); backup.back_up(*map(pathlib.Path, sys.argv[1:]))"
    )
    subprocess.run([sys.executable, "-c", die, running, out / "killed"], check=False)
    (left,) = out.iterdir()
    with backup._draft_copy(running, out) as in_use:
        assert not left.exists()
        back_up(running, out / "next")
        assert (in_use / "ledger.duckdb").exists()
    assert [path.name for path in out.iterdir()] == ["next"]


def test_a_backup_of_an_older_format_changes_nothing_and_keeps_the_format(older, tmp_path):
    folder, version = older
    before = contents(folder)
    assert back_up(folder, copy := tmp_path / "copy") == 2
    assert contents(folder) == before
    assert all(before[folder / p.relative_to(copy)] == data for p, data in contents(copy).items())
    assert peek_state(copy / "ledger.duckdb")[0] == version


def test_a_repair_of_an_older_format_keeps_the_format_and_says_so(older):
    folder, version = older
    flip(journal(folder), 100)
    loss, note = repair_journal(folder)
    assert "lost" in loss
    assert f"keeps the older format {version}" in note
    assert peek_state(folder / "ledger.duckdb")[0] == version
    assert all(path.stem.isdecimal() for path in folder.glob("journal/*.log"))


def test_new_commits_never_go_into_a_segment_of_an_older_format(older, tmp_path):
    folder, _ = older
    old = journal(folder)
    with closing(EmbeddedLedger(folder)) as ledger:
        ledger.append(EVENTS, rows("a"))
        assert max(folder.glob("journal/*.log")) != old
        assert back_up(folder, tmp_path / "copy") == 3
        assert stored(ledger) == 1
    assert count(tmp_path / "copy") == 1
