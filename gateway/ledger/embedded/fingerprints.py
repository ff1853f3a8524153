"""A 95-bit fingerprint of each (tenant_id, event_id).

The hash is multilinear, a strongly universal family, with a secret key for each ledger. Two given ids
collide with probability 2**-95, whoever chose them, so a match needs no second look at the rows.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gateway.events.batch import Column, Mask, present, text_lengths, text_offsets

_MAX_WORDS = 128  # 512 bytes: more than any valid or derived id
_LANES = 3


class Fingerprints(NamedTuple):
    """An array of fingerprints, each split into 64 bits and 32, of which the lowest is zero."""

    high: NDArray[np.uint64]
    low: NDArray[np.uint32]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the parts concatenated in order."""
        return cls(np.concatenate([p.high for p in parts]), np.concatenate([p.low for p in parts]))

    def take(self, rows: NDArray[np.intp] | Mask | slice) -> Self:
        """Return the fingerprints that the indexes, mask or slice select."""
        return type(self)(self.high[rows], self.low[rows])


class Hasher:
    """A hash function for ids, whose key is drawn from a random secret."""

    def __init__(self, secret: bytes) -> None:
        drawn = hashlib.shake_256(secret).digest(8 * 2 * (_MAX_WORDS + 2) * _LANES)
        key = np.frombuffer(drawn, np.uint64)
        self._tenant_key, self._id_key = key.reshape(2, _MAX_WORDS + 2, _LANES)

    def fingerprints(self, rows: pa.RecordBatch) -> tuple[Fingerprints, NDArray[np.intp]]:
        """Return the fingerprints of the rows that have an id, and the numbers of those rows."""
        numbers = np.arange(rows.num_rows)
        if "event_id" not in rows.schema.names:
            return Fingerprints(np.empty(0, np.uint64), np.empty(0, np.uint32)), numbers[:0]
        tenants, ids = rows["tenant_id"], rows["event_id"]
        if ids.null_count:
            numbers = numbers[present(ids)]
            tenants, ids = tenants.take(numbers), ids.take(numbers)
        sums = _weighted_sums(tenants, self._tenant_key) + _weighted_sums(ids, self._id_key)
        lanes = sums >> np.uint64(32)  # only the upper half of each sum is uniform
        high = (lanes[:, 0] << np.uint64(32)) | lanes[:, 1]
        return Fingerprints(high, lanes[:, 2].astype(np.uint32) & ~np.uint32(1)), numbers


def _weighted_sums(texts: Column, key: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Return the multilinear hash of each text, in each lane.

    It is key[0] + key[1] * length + the sum of key[2 + i] * word[i], modulo 2**64.
    """
    if not len(texts):
        return np.empty((0, _LANES), np.uint64)
    lengths = text_lengths(texts)
    width = max(1, (int(lengths.max()) + 3) // 4)  # in four-byte words, rounded up
    # Padding with zeros adds nothing, so the width of a batch does not change a text's sum.
    if lengths.min() != width * 4:
        texts = pc.ascii_rpad(texts, width * 4, "\0")
    terms = np.empty((len(texts), width + 2), np.uint64)
    terms[:, 0], terms[:, 1] = 1, lengths
    words = np.frombuffer(texts.buffers()[2], np.uint32, len(texts) * width, text_offsets(texts)[0])
    terms[:, 2:] = words.reshape(-1, width)
    return terms @ key[: width + 2]
