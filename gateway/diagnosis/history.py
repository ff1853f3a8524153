"""Compares the messages of two calls, of which only the later one's hashes are at hand.

The hashes are never stored. A call keeps a digest of twenty bytes instead, and every verdict rests
on that, so a restart changes none. The hashes serve only to say which message changed.
"""

import logging
import struct
from collections.abc import Sequence
from typing import NamedTuple, Self
from zlib import crc32

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway._support.logs import fields
from gateway.events.batch import EventBatch
from gateway.usage.prompt_hashes import MAX_MESSAGES

log = logging.getLogger(__name__)

MARK_BYTES = 4
_DIGEST = struct.Struct("<I4s4s4sI")


class History(NamedTuple):
    """The digest of a call's messages. A mark is four bytes that stand for one message."""

    messages: int
    first: bytes
    next_to_last: bytes
    last: bytes
    all_but_last: int
    """A checksum of the marks before the last."""
    marks: bytes = b""
    """Every message's mark, unless the call was read back from the ledger."""

    @classmethod
    def read(cls, digest: str, marks: bytes | None) -> Self:
        """Return the history that a call's two columns hold."""
        return cls._make((*_DIGEST.unpack(bytes.fromhex(digest)), marks or b""))

    def is_extended_by(self, later: "History") -> bool:
        """Return whether the later call begins with all of these messages."""
        return self._begins(later) and later.marks.startswith(self.last, self._last_at)

    def is_rewritten_in(self, later: "History") -> bool:
        """Return whether the later call carries on from these messages, though some have changed."""
        if self.messages < 3:
            return False
        if self._begins(later):
            # With no more messages, it is another question after the same examples.
            return later.messages > self.messages
        return self.next_to_last + self.last in later.marks

    def is_reopened_in(self, later: "History") -> bool:
        """Return whether the later call begins otherwise, but goes on after these last two."""
        # With nothing after them, they may be a fixed question about another document.
        return (
            self.first != later.first and self.next_to_last + self.last in later.marks[:-MARK_BYTES]
        )

    def first_change(self, later: "History") -> str:
        """Say which is the first of these messages that the later call does not have, from 1."""
        if self._begins(later):
            return f"message {self.messages}"
        if self.first != later.first:
            return "message 1"
        if not self.marks:
            return "messages"
        size = min(len(self.marks), len(later.marks)) // MARK_BYTES
        mine, theirs = (np.frombuffer(h.marks, np.uint32, size) for h in (self, later))
        return f"message {np.append(mine != theirs, True).argmax() + 1}"

    @property
    def _last_at(self) -> int:
        return (self.messages - 1) * MARK_BYTES

    def _begins(self, later: "History") -> bool:
        return crc32(later.marks[: self._last_at]) == self.all_but_last


def with_histories(batch: EventBatch) -> EventBatch:
    """Return the batch with `history_digest` and `message_marks` in place of `message_hashes`."""
    if "message_hashes" not in batch:
        return batch
    hashes = batch.column("message_hashes")
    is_too_long = pc.greater(pc.list_value_length(hashes), MAX_MESSAGES)
    if pc.any(is_too_long).as_py():
        log.warning(
            "a call has too many message_hashes, so it counts but is diagnosed without them",
            extra=fields(limit=MAX_MESSAGES),
        )
        hashes = pc.if_else(is_too_long, None, hashes)
    marks = [_marks(row) if row else None for row in hashes.cast(pa.list_(pa.binary())).to_pylist()]
    return batch.with_columns(
        message_hashes=pa.nulls(len(batch)),
        message_marks=pa.array(marks, pa.binary()),
        history_digest=pa.array([_digest(row) if row else None for row in marks], pa.string()),
    )


def _marks(hashes: Sequence[bytes | None]) -> bytes:
    return np.array([crc32(text or b"") for text in hashes], "<u4").tobytes()


def _digest(marks: bytes) -> str:
    earlier, last = marks[:-MARK_BYTES], marks[-MARK_BYTES:]
    ends = marks[:MARK_BYTES], earlier[-MARK_BYTES:], last
    return _DIGEST.pack(len(marks) // MARK_BYTES, *ends, crc32(earlier)).hex()
