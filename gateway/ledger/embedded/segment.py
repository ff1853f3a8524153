"""The rows of a journal segment, held in memory until they are in the database."""

from collections.abc import Iterable, Mapping
from typing import TypeGuard

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway.events.batch import to_column
from gateway.ledger.corrections import KINDS_THAT_HOLD_IDS, Kind
from gateway.ledger.embedded.dedup import RecentIds
from gateway.ledger.embedded.fingerprints import Hasher
from gateway.ledger.tables import CORRECTIONS, ENTRY, EVENTS, TABLES, join_rows, join_tables

# Each Arrow array has an overhead that dwarfs a few rows, so small commits are joined.
_JOIN_EVERY = 32
_SMALL_ROWS = 500
_ENTRIES_IN_A_SEGMENT = 2**36  # the numbers below the first segment's are for migrated rows


Commit = Mapping[str, pa.RecordBatch]
"""The rows that one commit writes, by table."""

Contents = Mapping[str, tuple[tuple[pa.Table, ...], tuple[pa.RecordBatch, ...]]]
"""For each table of a segment: its large parts, and the small ones that are yet to be joined."""


class Segment:
    """The rows of one journal file, in memory and by table."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.rows = 0
        self.contents: Contents = {}
        self.ids = {name: RecentIds() for name in TABLES}
        self._next_entry = number * _ENTRIES_IN_A_SEGMENT

    def numbered(self, commit: Commit) -> Commit:
        """Return the commit with the entry numbers that its events get here, unless it has some."""
        events = commit.get(EVENTS.name)
        if events is None or ENTRY in events.schema.names:
            return commit
        entries = np.arange(self._next_entry, self._next_entry + events.num_rows)
        return {**commit, EVENTS.name: events.append_column(ENTRY, to_column(entries))}

    def add(self, commit: Commit) -> None:
        """Add the rows of a numbered commit, so that a reader sees all of them or none."""
        contents = dict(self.contents)
        for table, rows in commit.items():
            large, small = contents.get(table, ((), ()))
            if rows.num_rows >= _SMALL_ROWS:
                # Copy the rows, because the decoder's buffers are three times their data's size.
                large = (*large, pa.Table.from_batches([pa.concat_batches([rows])]))
            else:
                small = (*small, rows)
                if len(small) == _JOIN_EVERY:
                    large = (*large, join_tables(small).combine_chunks())
                    small = ()
            contents[table] = (large, small)
            self.rows += rows.num_rows
            if table == EVENTS.name:
                self._next_entry = rows[ENTRY][-1].as_py() + 1
        self.contents = contents

    def recall_ids(self, hasher: Hasher) -> None:
        """Work out `ids` from the rows, for a segment that was read from its file."""

        def ids_of(rows: pa.Table) -> pa.RecordBatch:
            return join_rows([rows.select(["tenant_id", "event_id"])])

        found = {name: rows_of([self.contents], name) for name in self.contents}
        corrected = found.pop(CORRECTIONS.name, None)
        if corrected is not None and "event_id" in corrected.schema.names:
            kinds, ids = corrected["correction_kind"], self.ids[EVENTS.name]
            ids.free(hasher, ids_of(corrected.filter(pc.equal(kinds, Kind.VOID_IMPORT.value))))
            holding = corrected.filter(pc.is_in(kinds, pa.array(KINDS_THAT_HOLD_IDS)))
            ids.hold(hasher, ids_of(holding))
        for name, rows in found.items():
            if rows is None or "event_id" not in rows.schema.names:
                continue
            counting = rows
            if name == EVENTS.name and ends_entries(corrected):
                counting = rows.filter(pc.invert(pc.is_in(rows[ENTRY], corrected[ENTRY])))
            self.ids[name].hold(hasher, ids_of(counting))


def ends_entries(corrected: pa.Table | None) -> TypeGuard[pa.Table]:
    """Return whether any of these rows of `CORRECTIONS` was an entry that counted."""
    return corrected is not None and ENTRY in corrected.schema.names


def rows_of(segments: Iterable[Contents], table: str) -> pa.Table | None:
    """Return the segments' rows of the named table joined, or None if there are none."""
    parts: list[pa.Table | pa.RecordBatch] = []
    for contents in segments:
        large, small = contents.get(table, ((), ()))
        parts += [*large, *small]
    return join_tables(parts) if parts else None
