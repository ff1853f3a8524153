"""Opens a data folder, and checks that the database and the journal together miss nothing."""

from pathlib import Path

import duckdb

from gateway.ledger.embedded.database import Database
from gateway.ledger.embedded.folder import (
    DATABASE_FILE,
    JOURNAL_FOLDER,
    REPAIR_OR_RESTORE,
    RESTORE,
    DamageError,
)
from gateway.ledger.embedded.records import decode_commit
from gateway.ledger.embedded.segment import Segment
from gateway.ledger.embedded.wal import SegmentWriter, recover_segment, segment_files


def open_database(folder: Path) -> Database:
    """Open the folder's database, first creating it and the journal if the folder is new."""
    path, journal = folder / DATABASE_FILE, folder / JOURNAL_FOLDER
    if not path.exists():
        if any(n > 1 or file.path.stat().st_size for n, file in segment_files(journal).items()):
            raise DamageError(f"{path} is missing, though the folder has a journal", RESTORE)
        # The journal comes first, so that a database without one always means a loss.
        journal.mkdir(mode=0o700, exist_ok=True)
        SegmentWriter(journal, 1).close()
        Database.create(path)
    try:
        return Database(path)
    except duckdb.Error as error:
        raise unreadable(folder, error) from error


def unreadable(folder: Path, error: Exception) -> DamageError:
    """Return the error that explains why the database cannot be read, and what to do."""
    cause = str(error).partition("\n")[0].rstrip(".!")[:300]
    remedy = "Close the program that has it open" if "lock" in cause.split() else RESTORE
    return DamageError(f"cannot read {folder / DATABASE_FILE}: {cause}", remedy)


def missing_segments(journal: Path, loaded: int) -> list[int]:
    """Return the numbers of the segments after `loaded` that should have a file and do not."""
    found = segment_files(journal)
    # The segment after the last loaded one always exists, even if it is empty.
    first = loaded + 1
    last = max([first, *found])
    return sorted(set(range(first, last + 1)) - set(found))


def recover_journal(journal: Path, loaded: int) -> list[Segment]:
    """Read the segments after number `loaded` into memory, and return them in order.

    The last one is the open segment, to which writing continues.
    """
    missing = missing_segments(journal, loaded)
    if missing:
        raise DamageError(f"segment {missing[0]} of {journal} is missing", REPAIR_OR_RESTORE)
    files = [file for file in segment_files(journal).values() if file.number > loaded]
    segments = [Segment(file.number) for file in files]
    for file, segment in zip(files, segments, strict=True):
        for payload in recover_segment(file, is_last=file is files[-1]):
            # A record from before format 3 has no entry numbers.
            segment.add(segment.numbered(decode_commit(payload)))
    return segments
