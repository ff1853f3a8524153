"""Backups of a data folder, which a gateway may be using. The folder is only read."""

import fcntl
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import duckdb

from gateway._support.disk import sync_path
from gateway._support.logs import fields
from gateway.errors import BadRequestError, GatewayError, StartupError
from gateway.ledger.embedded.database import peek_state
from gateway.ledger.embedded.folder import (
    DATABASE_FILE,
    JOURNAL_FOLDER,
    MAINTENANCE_LOCK,
    DamageError,
    require_ledger,
)
from gateway.ledger.embedded.migrations import FORMAT_VERSION
from gateway.ledger.embedded.recovery import unreadable
from gateway.ledger.embedded.store import EmbeddedLedger
from gateway.ledger.embedded.wal import SegmentFile, segment_files
from gateway.ledger.query import EVERYTHING, Aggregation, Count
from gateway.ledger.tables import TABLES

log = logging.getLogger(__name__)

_DRAFT_PREFIX = ".bardo-backup-draft-"
_WRITE_SECONDS = 0.5  # time for a write that is under way to finish
_RESTART_OR_REPAIR = (
    "If the gateway is running, stop it cleanly, which saves the events that it has in memory; "
    "otherwise run `bardo-gateway repair`"
)


def back_up(folder: Path, destination: Path) -> int:
    """Copy everything acknowledged so far to a new data folder, and return its event count.

    A gateway may be running. It goes on committing to its journal, while its loader waits. The
    copy keeps the ledger's format, so that the release which wrote it can still open it.
    """
    require_ledger(folder)
    try:
        if destination.exists() and (destination.is_file() or any(destination.iterdir())):
            raise BadRequestError(f"{destination} exists already: name a new folder")
        destination.parent.mkdir(parents=True, exist_ok=True)
        with _draft_copy(folder, destination.parent) as draft:
            events = _verify(draft)
            for path in (*draft.rglob("*"), draft):
                sync_path(path)
            draft.rename(destination)
        sync_path(destination.parent)
    except OSError as error:
        raise GatewayError(f"cannot back up to {destination}: {error.strerror}") from None
    return events


@contextmanager
def opened_copy(folder: Path) -> Iterator[EmbeddedLedger]:
    """Open a temporary copy of the ledger, to read a folder that a gateway may have open."""
    require_ledger(folder)
    scratch = Path(tempfile.gettempdir())
    with ExitStack() as stack:
        try:
            draft = stack.enter_context(_draft_copy(folder, scratch))
        except OSError as error:
            raise GatewayError(f"cannot copy the ledger to {scratch}: {error.strerror}") from None
        yield stack.enter_context(closing(EmbeddedLedger(draft)))


@contextmanager
def _draft_copy(folder: Path, parent: Path) -> Iterator[Path]:
    """Yield a temporary copy of the folder, after deleting the drafts of killed commands."""
    for leftover in parent.glob(f"{_DRAFT_PREFIX}*"):
        # A draft in use is locked, or else is so new that it is empty.
        with suppress(OSError), _flocked(leftover, fcntl.LOCK_EX | fcntl.LOCK_NB):
            if any(leftover.iterdir()):
                shutil.rmtree(leftover)
    with (
        tempfile.TemporaryDirectory(dir=parent, prefix=_DRAFT_PREFIX) as scratch,
        _flocked(Path(scratch), fcntl.LOCK_SH),
    ):
        draft = Path(scratch) / "data"
        try:
            _copy(folder, draft)
            yield draft
        except StartupError as error:  # what is wrong with the copy is wrong with the original
            raise StartupError(str(error).replace(str(draft), str(folder))) from error


@contextmanager
def _flocked(path: Path, operation: int) -> Iterator[None]:
    """Hold a lock on an existing file or folder, which may be read-only."""
    fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        fcntl.flock(fd, operation)
        yield
    finally:
        os.close(fd)


def _copy(folder: Path, copy: Path) -> None:
    copy.mkdir(mode=0o700)
    journal = copy / JOURNAL_FOLDER
    journal.mkdir(mode=0o700)
    try:
        with ExitStack() as stack:
            with suppress(FileNotFoundError):  # then no gateway has the folder open
                stack.enter_context(_flocked(folder / MAINTENANCE_LOCK, fcntl.LOCK_SH))
            for path in folder.iterdir():
                if path.is_file() and (
                    path.name.startswith(DATABASE_FILE) or path.suffix == ".json"
                ):
                    shutil.copyfile(path, copy / path.name)
            files = list(segment_files(folder / JOURNAL_FOLDER).values())
            for file in files:
                data = _whole_records(file) if file is files[-1] else file.path.read_bytes()
                (journal / file.path.name).write_bytes(data)
    except OSError as error:
        # A failed write names the copy, or else both files or neither.
        path = Path(error.filename or copy)
        if error.filename2 or path.is_relative_to(copy):
            raise
        raise GatewayError(f"cannot read {path}: {error.strerror}") from None
    for path in copy.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)


def _whole_records(file: SegmentFile) -> bytes:
    """Return the open segment without a last record that is, or was, still being written."""
    data = file.path.read_bytes()
    _, end = file.read_records(data)
    if end == len(data):
        return data
    time.sleep(_WRITE_SECONDS)
    later = file.path.read_bytes()
    if len(later) > end and file.read_records(later)[1] == end:  # neither finished nor cut off
        if not file.records.is_truncated(later, end):
            what = f"the journal file {file.path} is damaged at byte {end}"
            raise DamageError(what, _RESTART_OR_REPAIR)
        log.warning(
            "the journal ends in an unfinished record, as after a kill; the copy leaves it out",
            extra=fields(bytes=len(later) - end),
        )
    return data[:end]


def _verify(draft: Path) -> int:
    """Prove that a copy can be opened, and return its event count."""
    try:
        version, _ = peek_state(draft / DATABASE_FILE)
    except duckdb.Error as error:
        raise unreadable(draft, error) from error
    if version == FORMAT_VERSION:
        return _count_events(draft)
    # Opening a ledger migrates it, so an older one is tried on a second copy.
    with _draft_copy(draft, draft.parent) as trial:
        return _count_events(trial)


def _count_events(folder: Path) -> int:
    queries = [Aggregation(table, EVERYTHING, {"n": Count()}) for table in TABLES.values()]
    with closing(EmbeddedLedger(folder)) as ledger:
        return sum(int(row["n"]) for (row,) in ledger.aggregate(queries))
