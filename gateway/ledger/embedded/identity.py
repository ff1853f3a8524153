"""Remembers every (tenant_id, event_id) in the ledger, as a 96-bit fingerprint.

The hash is multilinear, a strongly universal family, with a key drawn at each start. Two given ids
collide with probability 2**-96, whoever chose them, so a match needs no second look at the disk.
"""

import os
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gateway.events.batch import Column, Mask, text_lengths, text_offsets, to_mask

_MAX_WORDS = 128  # 512 bytes: more than any valid or derived id
_LANES = 3
_SMALLEST_RUN = 4096
_GROWTH = 4


class Fingerprints(NamedTuple):
    """Sorted by `high`, wherever they are kept."""

    high: NDArray[np.uint64]
    low: NDArray[np.uint32]

    def take(self, rows: NDArray[np.intp] | Mask) -> Self:
        return type(self)(self.high[rows], self.low[rows])


_NONE = Fingerprints(np.empty(0, np.uint64), np.empty(0, np.uint32))


class IdentityIndex:
    """A few sorted runs, each several times the size of the next, searched by bisection."""

    def __init__(self) -> None:
        key = np.frombuffer(os.urandom(8 * 2 * (_MAX_WORDS + 2) * _LANES), np.uint64)
        self._tenant_key, self._id_key = key.reshape(2, _MAX_WORDS + 2, _LANES)
        self._runs: list[Fingerprints] = []

    def fingerprints(self, batches: Iterable[pa.RecordBatch]) -> Fingerprints:
        """Of rows that are known to be distinct."""
        pending = [_NONE, *(self._fingerprints(rows)[0] for rows in batches)]
        high = np.concatenate([prints.high for prints in pending])
        low = np.concatenate([prints.low for prints in pending])
        pending.clear()
        low = low[np.argsort(high)]
        high.sort()
        return Fingerprints(high, low)

    def find_new(self, rows: pa.RecordBatch) -> tuple[Mask, Fingerprints]:
        """Which rows are new, and what to `add` once they are stored. A row without an id is new."""
        prints, numbers = self._fingerprints(rows)
        order = np.argsort(prints.high)
        if ((ordered := prints.high[order])[1:] == ordered[:-1]).any():
            order = np.lexsort((prints.low, prints.high))  # stable, so the first copy leads
        prints = prints.take(order)
        seen = np.zeros(len(order), bool)
        seen[1:] = (prints.high[1:] == prints.high[:-1]) & (prints.low[1:] == prints.low[:-1])
        for run in self._runs:
            seen[_places(run, prints)[0]] = True
        new = np.ones(rows.num_rows, bool)
        new[numbers[order[seen]]] = False
        return new, prints.take(~seen)

    def add(self, prints: Fingerprints) -> None:
        if not len(prints.high):
            return
        runs = self._runs
        while runs and len(runs[-1].high) < max(_GROWTH * len(prints.high), _SMALLEST_RUN):
            prints = _merge(runs.pop(), prints)
        runs.append(prints)

    def remove(self, prints: Fingerprints) -> None:
        for index, run in enumerate(self._runs):
            if len(found := _places(run, prints)[1]):
                self._runs[index] = Fingerprints(
                    np.delete(run.high, found), np.delete(run.low, found)
                )
        self._runs = [run for run in self._runs if len(run.high)]

    def _fingerprints(self, rows: pa.RecordBatch) -> tuple[Fingerprints, NDArray[np.intp]]:
        """Of the rows that have an id, with their row numbers."""
        numbers = np.arange(rows.num_rows)
        if "event_id" not in rows.schema.names:
            return _NONE, numbers[:0]
        tenants, ids = rows["tenant_id"], rows["event_id"]
        if ids.null_count:
            numbers = numbers[to_mask(ids.is_valid())]
            tenants, ids = tenants.take(numbers), ids.take(numbers)
        sums = _weighted_sums(tenants, self._tenant_key) + _weighted_sums(ids, self._id_key)
        lanes = sums >> np.uint64(32)  # only the upper half of each sum is uniform
        high = lanes[:, 0] << np.uint64(32) | lanes[:, 1]
        return Fingerprints(high, lanes[:, 2].astype(np.uint32)), numbers


def _weighted_sums(texts: Column, key: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """key[0] + key[1] * length + the sum of key[2 + i] * word[i], modulo 2**64, in each lane."""
    if not len(texts):
        return np.empty((0, _LANES), np.uint64)
    lengths = text_lengths(texts)
    width = max(1, -(-int(lengths.max()) // 4))
    # Padding with zeros adds nothing, so the width of a batch does not change a text's sum.
    if lengths.min() != width * 4:
        texts = pc.ascii_rpad(texts, width * 4, "\0")
    terms = np.empty((len(texts), width + 2), np.uint64)
    terms[:, 0], terms[:, 1] = 1, lengths
    words = np.frombuffer(texts.buffers()[2], np.uint32, len(texts) * width, text_offsets(texts)[0])
    terms[:, 2:] = words.reshape(-1, width)
    return terms @ key[: width + 2]


def _places(run: Fingerprints, prints: Fingerprints) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Which of the prints are in the run, and where in it."""
    at = run.high.searchsorted(prints.high)
    rows = np.flatnonzero(run.high.take(at, mode="clip") == prints.high)
    at = at[rows]
    found, places = rows[:0], at[:0]
    # Distinct ids can share the upper 64 bits; they then lie side by side.
    while len(rows):
        same = run.low[at] == prints.low[rows]
        found, places = np.append(found, rows[same]), np.append(places, at[same])
        at = at + 1
        more = (at < len(run.high)) & (run.high.take(at, mode="clip") == prints.high[rows])
        rows, at = rows[more], at[more]
    return found, places


def _merge(older: Fingerprints, newer: Fingerprints) -> Fingerprints:
    places = older.high.searchsorted(newer.high) + np.arange(len(newer.high))
    is_older = np.ones(len(older.high) + len(newer.high), bool)
    is_older[places] = False
    merged = Fingerprints(np.empty(len(is_older), np.uint64), np.empty(len(is_older), np.uint32))
    merged.high[is_older], merged.high[places] = older.high, newer.high
    merged.low[is_older], merged.low[places] = older.low, newer.low
    return merged
