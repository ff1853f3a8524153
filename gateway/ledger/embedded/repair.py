"""Repairs a damaged journal, and leaves the ledger in the format that it has."""

from pathlib import Path

import duckdb

from gateway._support.disk import replace_file
from gateway.errors import GatewayError
from gateway.ledger.embedded.database import peek_state
from gateway.ledger.embedded.folder import DATABASE_FILE, JOURNAL_FOLDER, FolderLock, require_ledger
from gateway.ledger.embedded.migrations import FORMAT_VERSION
from gateway.ledger.embedded.recovery import missing_segments, unreadable
from gateway.ledger.embedded.wal import SegmentFile, segment_file, segment_files


def repair_journal(folder: Path) -> list[str]:
    """Rewrite the journal with only its intact records, and return the lines of a report.

    The original of each damaged file is kept beside it.
    """
    require_ledger(folder)
    lock = FolderLock(folder)
    try:
        version, loaded = peek_state(folder / DATABASE_FILE)
        is_older = version < FORMAT_VERSION
        losses = _repair(folder / JOURNAL_FOLDER, loaded, legacy=is_older)
    except duckdb.Error as error:
        raise unreadable(folder, error) from error
    except OSError as error:
        raise GatewayError(f"cannot repair {folder}: {error.strerror}") from None
    finally:
        lock.release()
    report = losses or ["The journal is whole; nothing was changed."]
    if is_older:
        report.append(
            f"The ledger keeps the older format {version}. "
            f"A start of this release migrates it to format {FORMAT_VERSION}."
        )
    return report


def _repair(journal: Path, loaded: int, *, legacy: bool) -> list[str]:
    """Repair the segments after number `loaded`, and return a line about each loss."""
    journal.mkdir(mode=0o700, exist_ok=True)
    missing, files = missing_segments(journal, loaded), segment_files(journal)
    damaged = [file for file in files.values() if file.number > loaded and not _is_whole(file)]
    if missing or damaged:
        # A correction may name a lost entry. In a new segment, no new event gets its number.
        for number in (max([*missing, *files]) + 1, *missing):
            replace_file(segment_file(journal, number, legacy=legacy).path, b"")
    losses = [f"segment {n} of {journal} was missing: whatever it held is lost" for n in missing]
    return losses + [_rewrite(file) for file in damaged]


def _is_whole(file: SegmentFile) -> bool:
    data = file.path.read_bytes()
    return file.read_records(data)[1] == len(data)


def _rewrite(file: SegmentFile) -> str:
    data, kept, records = file.path.read_bytes(), bytearray(), file.records
    for payload in records.salvage(data):
        kept += records.encode(payload, len(kept))
    aside = file.path.with_suffix(f".damaged-{len(data)}")
    replace_file(aside, data)
    replace_file(file.path, bytes(kept))
    if len(kept) >= len(data):
        return f"{file.path} was damaged, and any record cut out of it is lost; it was {aside}"
    return f"{file.path}: {len(data) - len(kept):,} of {len(data):,} bytes are lost; it was {aside}"
