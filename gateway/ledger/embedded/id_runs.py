"""A file of fingerprints, which is written once and then mapped into memory.

It has a header, a directory and the records. A record is a fingerprint, whose lowest bit is set if
it takes back an earlier record. The records are in buckets of about ten, by their upper bits. For
each bucket, the directory has its first record's number, and a running checksum of all before it.

Every read checks the buckets that it uses, so damage never passes for an answer, and opening a file
reads only its header.
"""

import mmap
import os
import struct
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gateway._support.disk import open_private, sync_file, sync_path
from gateway.ledger.embedded.fingerprints import Fingerprints

Records = NDArray[np.uint32]
"""A row of three words for each fingerprint, with the most significant first."""

DRAFT_SUFFIX = ".new"
RECORD_BYTES = 12
_HEADER = struct.Struct("<4Q")  # the records, the buckets, the largest bucket, and a checksum
_ENTRY_BYTES = 16
_BUCKET_RECORDS = 10
_STEP_RECORDS = 100_000
_TOPS = 2**32  # the values that a record's first word can have


class DamagedRunError(Exception):
    """An error that names a run whose content is not what was written."""


def to_records(hashes: Fingerprints, sign: int = 1) -> Records:
    """Return records that add the fingerprints, or with a negative sign, take them back."""
    records = np.empty((len(hashes.high), 3), np.uint32)
    records[:, 0], records[:, 1] = hashes.high >> np.uint64(32), hashes.high
    records[:, 2] = hashes.low | np.uint32(sign < 0)
    return records


class Run:
    """An open file, which any thread may read. It stays readable after the file is deleted."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._fd = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._fd)
        header = os.pread(self._fd, _HEADER.size, 0).ljust(_HEADER.size)
        self.count, self._buckets, self._largest, _ = map(int, _HEADER.unpack(header))
        self._first_record = _first_record(self._buckets)
        self._require(header == _header(path, self.count, self._buckets, self._largest))
        self._require(os.fstat(self._fd).st_size == self._first_record + self.count * RECORD_BYTES)
        self._salt = _salt(path)
        mapped = mmap.mmap(self._fd, 0, access=mmap.ACCESS_READ)
        entries = np.frombuffer(mapped, np.uint64, 2 * (self._buckets + 1), _HEADER.size)
        self._directory = entries.reshape(-1, 2)
        self._records = np.frombuffer(mapped, np.uint32, offset=self._first_record).reshape(-1, 3)

    def tally(self, wanted: Records, totals: NDArray[np.intp]) -> None:
        """Add to each fingerprint's total the times that it is added, less those it is taken back."""
        buckets = _bucket(wanted, self._buckets)
        entries = self._directory.take(buckets, axis=0)
        steps = self._directory.take(buckets + 1, axis=0) - entries
        self._require(steps[:, 0].max() <= self._largest)
        firsts, sizes = entries[:, 0].astype(np.intp), steps[:, 0].astype(np.intp)
        ends = sizes.cumsum()
        if self.count:
            places = np.arange(ends[-1]) + (firsts + sizes - ends).repeat(sizes)
            found = self._records.take(places, axis=0, mode="clip")
        else:
            found = self._records
        salts = self._salt * (2 * buckets + 1).astype(np.uint64)
        self._require(_checksum(found) == (steps[:, 1] - salts).sum())
        near = np.flatnonzero(found[:, 1] == wanted[:, 1].repeat(sizes))
        if len(near):
            rows = ends.searchsorted(near, "right")
            difference = found[near] ^ wanted[rows]
            same = (difference[:, 0] == 0) & (difference[:, 2] <= 1)
            np.add.at(totals, rows[same], 1 - 2 * difference[same, 2].astype(np.intp))

    def between(self, low: int, high: int) -> Records:
        """Return the records whose first word is at least `low` and under `high`.

        It reads the file and not the mapping, whose pages would stay resident.
        """
        first, end = low * self._buckets // _TOPS, (high - 1) * self._buckets // _TOPS + 1
        (start, before), (stop, after) = (
            struct.unpack("<2Q", self._read(_HEADER.size + bucket * _ENTRY_BYTES, _ENTRY_BYTES))
            for bucket in (first, end)
        )
        self._require(start <= stop <= min(self.count, start + (end - first) * self._largest))
        data = self._read(self._first_record + start * RECORD_BYTES, (stop - start) * RECORD_BYTES)
        records = np.frombuffer(data, np.uint32).reshape(-1, 3)
        expected = after - before - int(self._salt) * (end**2 - first**2)
        self._require(int(_checksum(records)) == expected % 2**64)
        tops = np.ascontiguousarray(records[:, 0])
        return records[np.count_nonzero(tops < low) : np.count_nonzero(tops <= high - 1)]

    def _read(self, offset: int, size: int) -> bytes:
        data = os.pread(self._fd, size, offset)
        self._require(len(data) == size)
        return data

    def _require(self, is_whole: bool | np.bool_) -> None:
        if not is_whole:
            raise DamagedRunError(f"{self.path} is damaged")


def write_run(path: Path, records: Records) -> Run:
    """Write the records as a new run."""
    return _write(path, len(records), lambda _: iter([(_TOPS, records)]))


def merge_runs(path: Path, runs: Sequence[Run], each_step: Callable[[], None]) -> Run:
    """Write the runs as one, a step at a time. `each_step` may raise, which leaves no file."""

    def steps(buckets: int) -> Iterator[tuple[int, Records]]:
        low = 0
        for first in range(0, buckets, size := _STEP_RECORDS // _BUCKET_RECORDS):
            each_step()
            high = min(-(-(first + size) * _TOPS // buckets), _TOPS)  # where a bucket begins
            yield high, np.concatenate([run.between(low, high) for run in runs])
            low = high

    return _write(path, sum(run.count for run in runs), steps)


def _write(path: Path, most: int, steps: Callable[[int], Iterator[tuple[int, Records]]]) -> Run:
    """Write the records of whole buckets in order. Each step says where its first words end."""
    buckets, draft = most // _BUCKET_RECORDS + 1, path.with_name(path.name + DRAFT_SUFFIX)
    first = count = largest = 0
    checksum = np.zeros(1, np.uint64)
    try:
        with os.fdopen(open_private(draft, os.O_WRONLY | os.O_TRUNC), "wb") as file:
            for high, unsorted in steps(buckets):
                records, end = _settled(unsorted), high * buckets // _TOPS
                sizes = np.bincount(_bucket(records, buckets) - first, minlength=end - first)
                starts = np.append(0, sizes.cumsum())
                squares = np.square(records, dtype=np.uint64)
                sums = np.append(checksum, squares[:, 0] + squares[:, 1] + squares[:, 2]).cumsum()
                salts = _salt(path) * np.arange(first, end + 1, dtype=np.uint64) ** 2
                entries = np.stack([(starts + count).astype(np.uint64), sums[starts] + salts], 1)
                file.seek(_HEADER.size + first * _ENTRY_BYTES)
                file.write(entries.tobytes())
                file.seek(_first_record(buckets) + count * RECORD_BYTES)
                file.write(records.tobytes())
                first, count, checksum = end, count + len(records), sums[-1:]
                largest = max(largest, int(sizes.max()))
            file.seek(0)
            file.write(_header(path, count, buckets, largest))
            file.flush()
            sync_file(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_path(path.parent)
    return Run(path)


def _settled(records: Records) -> Records:
    """Return the records in order of their first words, without those that cancel each other."""
    # NumPy's `sort` is far quicker than its `argsort`, so each row's number rides in the low bits.
    numbered = records[:, 0].astype(np.uint64) << np.uint64(32)
    numbered |= np.arange(len(records), dtype=np.uint64)
    numbered.sort()
    records = records.take(numbered.astype(np.uint32), axis=0)
    if not (records[:, 2] & 1).any():
        return records
    ties = records[1:, 0] == records[:-1, 0]
    tied = np.flatnonzero(np.append(ties, False) | np.append(False, ties))
    tied = tied[np.lexsort(records[tied].T[::-1])]
    # Those that add a fingerprint now come right before those that take it back. Pair them off.
    while True:
        difference = records[tied[1:]] ^ records[tied[:-1]]
        pairs = np.flatnonzero((difference == (0, 0, 1)).all(axis=1))
        if not len(pairs):
            break
        tied = np.delete(tied, np.append(pairs, pairs + 1))
    kept = ~(np.append(ties, False) | np.append(False, ties))
    kept[tied] = True
    return records.compress(kept, axis=0)


def _bucket(records: Records, buckets: int) -> NDArray[np.intp]:
    return (records[:, 0] * np.uint64(buckets) >> np.uint64(32)).astype(np.intp)


def _checksum(records: Records) -> np.uint64:
    """Return the sum of the words' squares. In a plain sum, two flipped bits could cancel."""
    words = records.reshape(-1).astype(np.uint64)
    return np.uint64(words @ words)


def _salt(path: Path) -> np.uint64:
    """Return what each checksum gets from the file's name, so that zeros and strangers fail it."""
    return np.uint64(2 * zlib.crc32(path.name.encode()) + 1)


def _header(path: Path, *numbers: int) -> bytes:
    return _HEADER.pack(*numbers, zlib.crc32(f"{path.name} {numbers}".encode()))


def _first_record(buckets: int) -> int:
    return _HEADER.size + (buckets + 1) * _ENTRY_BYTES
