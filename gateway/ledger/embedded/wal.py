"""The files of the journal, which is the ledger's write-ahead log (WAL).

The journal consists of numbered segment files of records. A commit is one record and one sync.
"""

import logging
import os
import re
import secrets
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gateway._support.disk import sync_file, sync_path
from gateway._support.logs import fields
from gateway.ledger.embedded.folder import REPAIR_OR_RESTORE, RESTORE, DamageError, PinnedFile
from gateway.ledger.embedded.legacy_records import LegacyRecordFormat
from gateway.ledger.embedded.records import MARKER_BYTES, RecordFormat

log = logging.getLogger(__name__)

# The marker is in the name, where no damage to the file's content can lose it.
_NAME = re.compile(rf"(?P<number>[0-9]+)(-(?P<marker>[0-9a-f]{{{2 * MARKER_BYTES}}}))?\.log")


class SegmentFile(NamedTuple):
    """A segment's number, its file, and the marker of its records, which older formats lack."""

    number: int
    path: Path
    marker: bytes = b""

    @property
    def records(self) -> RecordFormat | LegacyRecordFormat:
        """The format of the file's records."""
        return RecordFormat(self.marker) if self.marker else LegacyRecordFormat()

    def read_records(self, data: bytes) -> tuple[list[memoryview], int]:
        """Return the payloads in the file's `data` up to the first bad record, and where they end."""
        records, payloads, offset = self.records, [], 0
        while payload := records.payload_at(data, offset):
            payloads.append(payload)
            offset += records.overhead + len(payload)
        return payloads, offset


def segment_files(journal: Path) -> dict[int, SegmentFile]:
    """Return the journal's segment files by number, in ascending order."""
    files: dict[int, SegmentFile] = {}
    for path in sorted(journal.iterdir()) if journal.exists() else ():
        if name := _NAME.fullmatch(path.name):
            number = int(name["number"])
            if number in files:
                what = f"{files[number].path} and {path} are of two ledgers, or two copies of one"
                raise DamageError(what, RESTORE)
            files[number] = SegmentFile(number, path, bytes.fromhex(name["marker"] or ""))
    return files


def segment_file(journal: Path, number: int, *, legacy: bool = False) -> SegmentFile:
    """Return the segment's file if it has one, and otherwise a name for it, with a new marker."""
    if existing := segment_files(journal).get(number):
        return existing
    if legacy:
        return SegmentFile(number, journal / f"{number:012d}.log")
    marker = secrets.token_bytes(MARKER_BYTES)
    return SegmentFile(number, journal / f"{number:012d}-{marker.hex()}.log", marker)


class SegmentWriter:
    """A writer that appends records to one segment file, which it creates if necessary."""

    def __init__(self, journal: Path, number: int) -> None:
        file = segment_file(journal, number)
        self._fd = os.open(file.path, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            # What a killed process wrote may be unsynced still, and is about to count as stored.
            sync_file(self._fd)
            sync_path(journal)
        except OSError:
            os.close(self._fd)
            raise
        found = os.fstat(self._fd)
        self.size = found.st_size
        self.is_legacy = not file.marker
        self._pinned = PinnedFile(file.path, found, "journal file")
        self._records = file.records
        self._has_partial_record = False

    def append(self, payload: bytes) -> None:
        """Append a record and sync it to disk.

        If this raises `OSError`, the record does not count as stored.
        """
        self._write(self._records.encode(payload, self.size))

    def verify(self) -> None:
        """Raise `FileGoneError` unless a restart would find what has been appended."""
        self._pinned.verify(self.size)

    def try_writing(self, size: int) -> None:
        """Raise `OSError` unless a record of `size` bytes could be appended now."""
        self._write(bytes(size))
        self.size -= size
        self._has_partial_record = True
        self.discard_partial_record()

    def discard_partial_record(self) -> None:
        """Cut off what a failed append left, so that its retry is not in the journal twice."""
        if self._has_partial_record:
            os.ftruncate(self._fd, self.size)
            sync_file(self._fd)
            self._has_partial_record = False

    def close(self) -> None:
        """Close the file."""
        os.close(self._fd)

    def _write(self, record: bytes) -> None:
        self.discard_partial_record()
        try:
            written, view = 0, memoryview(record)
            while written < len(record):
                written += os.pwrite(self._fd, view[written:], self.size + written)
            sync_file(self._fd)
            self.verify()  # writes to a deleted file succeed
        except BaseException:
            self._has_partial_record = True
            with suppress(OSError):  # the next append or seal tries this again
                self.discard_partial_record()
            raise
        self.size += len(record)


def recover_segment(file: SegmentFile, *, is_last: bool) -> list[memoryview]:
    """Return the payload of each record in a segment file.

    A torn end of the last segment is set aside. Any other damage raises `DamageError`.
    """
    data = file.path.read_bytes()
    payloads, end = file.read_records(data)
    if end == len(data):
        return payloads
    # Only the very last write can have been cut short by a crash.
    if not is_last or not file.records.is_torn(data, end):
        what = f"the journal file {file.path} is damaged at byte {end}"
        raise DamageError(what, REPAIR_OR_RESTORE)
    aside = file.path.with_suffix(f".torn-at-{end}")
    with suppress(OSError):  # it is for inspection only, and the disk may be full
        aside.write_bytes(data[end:])
    os.truncate(file.path, end)
    log.warning(
        "the journal ends in an unfinished record, as after a crash during a write; set aside"
        if file.records.is_truncated(data, end)
        else "the journal ends in an unfinished record or a damaged one; set aside. Unless the "
        "machine crashed or its disk was full, an acknowledged commit is lost",
        extra=fields(bytes=len(data) - end, kept_in=aside),
    )
    return payloads
