"""How the ledger's entries and corrections become rows of a ReplacingMergeTree.

Of the rows that share a sorting key, only the one with the highest `precedence` is read.
An ordinary event's precedence falls with time, so its first copy wins. A correction writes a row
whose precedence is above all of those: the replacement, or a tombstone. It also keeps the entry
that it ends, under an identity of its own.
"""

import hashlib
import os
import time
from collections.abc import Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import pyarrow as pa

from gateway.ledger.corrections import Kind
from gateway.ledger.tables import ENTRY, without_entry

IDENTITY_BYTES = 16
ENTRY_BYTES = IDENTITY_BYTES + 8
ENTRY_SQL = f"toFixedString(concat(identity, reinterpretAsFixedString(timestamp)), {ENTRY_BYTES})"
"""An entry is a row's identity and then its timestamp, which find it under either sorting key."""
_HIGHEST = 2**64 - 1
_FIRST_CORRECTION = _HIGHEST - 2**40  # above that of any event stored after January 1970


class State(StrEnum):
    """What a row of the table `events` is."""

    COUNTS = ""
    CORRECTED = "corrected"
    """An entry that a correction ended, as it was."""
    TAKEN = "taken"
    """A tombstone, whose id stays a duplicate."""
    FREED = "freed"
    """A tombstone, whose id may be used again."""


class Stored(NamedTuple):
    """What the table has under one sorting key."""

    precedence: int
    is_freed: bool
    is_taken: bool


def precedence_over(stored: Stored | None) -> int:
    """Return a precedence that beats what is stored, and any ordinary event."""
    return max(_FIRST_CORRECTION, stored.precedence + 1 if stored else 0)


def ordinary_precedence() -> int:
    """Return the precedence that the table itself would give an event now."""
    return _HIGHEST - time.time_ns() // 1000


def identity(*parts: bytes) -> bytes:
    """Return the 16-byte hash of the parts, by which a row is deduplicated.

    Stored rows are looked up by it, so it must never change. The separator cannot occur in UTF-8.
    """
    return hashlib.blake2b(b"\xff".join(parts), digest_size=IDENTITY_BYTES).digest()


def identities(rows: pa.RecordBatch) -> list[bytes]:
    """Return each row's identity: its entry's, a hash of its tenant and id, or a random one."""
    tenants, ids, entries = (_as_bytes(rows, name) for name in ("tenant_id", "event_id", ENTRY))
    found = []
    for tenant, event_id, entry in zip(tenants, ids, entries, strict=True):
        if entry:
            found.append(entry[:IDENTITY_BYTES])
        elif event_id is None:
            found.append(os.urandom(IDENTITY_BYTES))
        else:
            found.append(identity(tenant, event_id))
    return found


def with_entry_times(keys: pa.RecordBatch) -> pa.RecordBatch:
    """Return the keys with the `timestamp` that each one's `ENTRY` holds, if they have entries."""
    if ENTRY not in keys.schema.names or "timestamp" in keys.schema.names:
        return keys
    tails = [entry[IDENTITY_BYTES:] for entry in _as_bytes(keys, ENTRY)]
    times = [int.from_bytes(tail, "little", signed=True) for tail in tails]
    return keys.append_column("timestamp", pa.array(times, pa.int64()))


def report_identity(entry: bytes) -> bytes:
    """Return the identity under which the merged report that had this identity is kept."""
    return identity(b"", b"report", entry)


def corrected_identities(corrected: pa.RecordBatch, otherwise: Sequence[bytes]) -> list[bytes]:
    """Return where each corrected entry is kept: where it can be looked up, if it is a report."""
    kinds, merged = corrected["correction_kind"].to_pylist(), _as_bytes(corrected, "merged_reports")
    return [
        report_identity(entry) if kind == Kind.MERGE and reports is None else other
        for kind, reports, entry, other in zip(
            kinds, merged, identities(corrected), otherwise, strict=True
        )
    ]


def with_identities(rows: pa.RecordBatch, known_as: Sequence[bytes]) -> pa.RecordBatch:
    """Return the rows with an `identity` column in place of their `ENTRY`."""
    return without_entry(rows).append_column(
        "identity", pa.array(known_as, pa.binary(IDENTITY_BYTES))
    )


def in_state(state: State, rows: pa.RecordBatch, known_as: Sequence[bytes]) -> pa.RecordBatch:
    """Return the rows as the table holds them in that state. A tombstone has no figures."""
    if state in (State.TAKEN, State.FREED) and rows.num_rows:
        kept = ("tenant_id", "timestamp", "received_at")
        rows = rows.select([name for name in kept if name in rows.schema.names])
    states = pa.array([state.value] * rows.num_rows, pa.string())
    return with_identities(rows, known_as).append_column("state", states)


def _as_bytes(rows: pa.RecordBatch, name: str) -> list[Any]:
    if name not in rows.schema.names:
        return [None] * rows.num_rows
    return list(rows[name].cast(pa.binary()).to_pylist())
