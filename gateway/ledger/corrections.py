"""Corrections, which void or replace earlier entries of the ledger.

No entry is ever edited. A correction moves it, as it was, from `EVENTS` to `CORRECTIONS`, and may
add new entries in its place. Whatever reads `EVENTS` therefore follows every correction.
"""

import json
from enum import StrEnum
from typing import NamedTuple

import pyarrow as pa

from gateway.errors import StorageError
from gateway.events.tags import Tags


class AlreadyEndedError(StorageError):
    """A merge that would end an entry which another gateway has voided or merged."""


class Kind(StrEnum):
    """What a correction did to the entries that it ended."""

    MERGE = "merge"
    """They were reports of calls that other entries report too."""
    REPRICE = "reprice"
    DIAGNOSE = "diagnose"
    RETAG = "retag"
    VOID = "void"
    VOID_IMPORT = "void_import"
    """They were voided, and their ids may be used again."""


IS_REVISED = f"correction_kind IN ('{Kind.REPRICE}', '{Kind.DIAGNOSE}', '{Kind.RETAG}')"
"""Selects the corrected entries that a changed copy has replaced, which holds the id."""

KINDS_THAT_HOLD_IDS = (Kind.MERGE.value, Kind.VOID.value)
HOLDS_ID = f"correction_kind IN {KINDS_THAT_HOLD_IDS}"
"""Selects the corrected entries whose ids stay taken."""

IS_MERGED_REPORT = f"correction_kind = '{Kind.MERGE}' AND merged_reports IS NULL"
"""Selects the reports, as they were sent, that are now part of a merged call."""


class Correction(NamedTuple):
    """Who made a correction, when and why. Several commits may share one."""

    id: str
    kind: Kind
    at_millis: int
    by: str | None = None
    reason: str | None = None
    tags: Tags | None = None
    """What a retagging sets."""

    def stamp(self, entries: pa.RecordBatch) -> pa.RecordBatch:
        """Return the entries as rows of `CORRECTIONS`."""
        values = {
            "correction_id": pa.scalar(self.id, pa.string()),
            "correction_kind": pa.scalar(self.kind.value, pa.string()),
            "corrected_at": pa.scalar(self.at_millis, pa.int64()),
            "corrected_by": pa.scalar(self.by, pa.string()),
            "correction_reason": pa.scalar(self.reason, pa.string()),
        }
        if self.tags:
            values["correction_tags"] = pa.scalar(json.dumps(self.tags, ensure_ascii=False))
        for name, value in values.items():
            entries = entries.append_column(name, pa.repeat(value, entries.num_rows))
        return entries
