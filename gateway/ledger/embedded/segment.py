"""The rows of a journal segment, held in memory until they are in the database."""

from collections.abc import Iterable, Sequence

import pyarrow as pa

# Each Arrow array has an overhead that dwarfs a few rows, so small commits are joined.
_JOIN_EVERY = 64
_SMALL_ROWS = 500


class Segment:
    def __init__(self, number: int) -> None:
        self.number = number
        self.rows = 0
        # Replaced, never changed in place, so that a reader needs no lock.
        self._parts: dict[str, tuple[tuple[pa.Table, ...], tuple[pa.Table, ...]]] = {}

    def add(self, table: str, rows: pa.RecordBatch) -> None:
        large, small = self._parts.get(table, ((), ()))
        if rows.num_rows >= _SMALL_ROWS:
            # As a copy: the decoder's buffers are three times the size of what they hold.
            large = (*large, pa.Table.from_batches([pa.concat_batches([rows])]))
        elif len(small := (*small, pa.Table.from_batches([rows]))) == _JOIN_EVERY:
            large, small = (*large, _join(small).combine_chunks()), ()
        self._parts[table] = (large, small)
        self.rows += rows.num_rows

    def parts(self, table: str) -> tuple[pa.Table, ...]:
        large, small = self._parts.get(table, ((), ()))
        return (*large, *small)


def rows_of(segments: Iterable[Segment], table: str) -> pa.Table | None:
    parts = [part for segment in segments for part in segment.parts(table)]
    return _join(parts) if parts else None


def _join(parts: Sequence[pa.Table]) -> pa.Table:
    return pa.concat_tables(parts, promote_options="default")
