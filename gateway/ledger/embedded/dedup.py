"""Deduplication, by the fingerprints of ids: the database's on disk, and the journal's in memory."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gateway.events.batch import Mask
from gateway.ledger.embedded.fingerprints import Fingerprints, Hasher
from gateway.ledger.embedded.id_index import IdIndex

_SMALLEST_RUN = 1696
_GROWTH = 4


class IdSet:
    """A set of fingerprints in memory. Those that its methods take are sorted by `high`.

    It is kept as a few runs, each sorted by `high` and several times the size of the next. A lookup
    is a binary search of each run.
    """

    def __init__(self) -> None:
        self._runs: list[Fingerprints] = []

    def mark(self, hashes: Fingerprints, mask: Mask, value: bool) -> None:
        """Set the mask to the value at each fingerprint that is in the set."""
        for run in self._runs:
            mask[_places(run, hashes)[0]] = value

    def add(self, hashes: Fingerprints) -> None:
        """Add fingerprints that are not in the set, merging runs of similar size."""
        if not len(hashes.high):
            return
        runs = self._runs
        while runs and len(runs[-1].high) < max(_GROWTH * len(hashes.high), _SMALLEST_RUN):
            both = Fingerprints.join([runs.pop(), hashes])
            hashes = both.take(np.argsort(both.high, kind="stable"))  # one pass, for sorted parts
        runs.append(hashes)

    def include(self, hashes: Fingerprints) -> None:
        """Add those of the fingerprints that are not in the set."""
        is_absent = np.ones(len(hashes.high), bool)
        self.mark(hashes, is_absent, False)
        self.add(hashes.take(is_absent))

    def remove(self, hashes: Fingerprints) -> None:
        """Take the fingerprints out of the set."""
        for index, run in enumerate(self._runs):
            _, places = _places(run, hashes)
            if len(places):
                self._runs[index] = Fingerprints(
                    np.delete(run.high, places), np.delete(run.low, places)
                )
        self._runs = [run for run in self._runs if len(run.high)]


class RecentIds:
    """What one segment of the journal does to a table's ids."""

    def __init__(self) -> None:
        self.held = IdSet()
        self._freed = IdSet()

    def hold(self, hasher: Hasher, rows: pa.RecordBatch) -> None:
        """Make the rows' ids count as taken."""
        self.held.include(_distinct(hasher, rows)[0])

    def free(self, hasher: Hasher, rows: pa.RecordBatch) -> None:
        """Make the rows' ids count as new again."""
        hashes = _distinct(hasher, rows)[0]
        self.held.remove(hashes)
        self._freed.include(hashes)

    def apply(self, hashes: Fingerprints, is_held: Mask) -> None:
        """Bring up to date a mask of the fingerprints that were held before this segment."""
        self._freed.mark(hashes, is_held, False)
        self.held.mark(hashes, is_held, True)


def find_new(
    rows: pa.RecordBatch, index: IdIndex, recent: Iterable[RecentIds]
) -> tuple[Mask, Fingerprints]:
    """Return a mask of the new rows, and the fingerprints to hold once they are stored.

    A row without an id is always new. It does no harm if the index already has a recent segment.
    """
    hashes, numbers, repeated = _distinct(index.hasher, rows)
    is_held = index.holds(hashes)
    for ids in recent:
        ids.apply(hashes, is_held)
    new = np.ones(rows.num_rows, bool)
    new[repeated] = new[numbers[is_held]] = False
    return new, hashes.take(~is_held)


def _distinct(
    hasher: Hasher, rows: pa.RecordBatch
) -> tuple[Fingerprints, NDArray[np.intp], NDArray[np.intp]]:
    """Return the sorted fingerprints, the first row that has each, and the rows that repeat one."""
    hashes, numbers = hasher.fingerprints(rows)
    order = np.argsort(hashes.high)
    ordered = hashes.take(order)
    if not (ordered.high[1:] == ordered.high[:-1]).any():
        return ordered, numbers[order], numbers[:0]
    order = np.lexsort((hashes.low, hashes.high))  # stable: the first copy stays first
    hashes, numbers = hashes.take(order), numbers[order]
    repeats = np.zeros(len(order), bool)
    repeats[1:] = (hashes.high[1:] == hashes.high[:-1]) & (hashes.low[1:] == hashes.low[:-1])
    return hashes.take(~repeats), numbers[~repeats], numbers[repeats]


def _places(run: Fingerprints, hashes: Fingerprints) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the indexes of the fingerprints that are in the run, and their places in it."""
    at = run.high.searchsorted(hashes.high)
    rows = np.flatnonzero(run.high.take(at, mode="clip") == hashes.high)
    at = at[rows]
    found, places = rows[:0], at[:0]
    # Distinct ids can share the upper 64 bits; they then lie side by side.
    while len(rows):
        same = run.low[at] == hashes.low[rows]
        found, places = np.append(found, rows[same]), np.append(places, at[same])
        at = at + 1
        more = (at < len(run.high)) & (run.high.take(at, mode="clip") == hashes.high[rows])
        rows, at = rows[more], at[more]
    return found, places
