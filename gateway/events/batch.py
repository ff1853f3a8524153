"""Events held as columns, which is how everything after a receiver sees them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import astuple
from numpy.typing import NDArray

from gateway.events.classes import GolemEvent
from gateway.events.schema import ALL_TYPES, FIELDS, EventType
from gateway.events.tags import Packed, as_tags, pack, unpack

Column: TypeAlias = pa.Array
Mask: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = NDArray[Any]

TYPE_CODE = {cls: code for code, cls in enumerate(ALL_TYPES)}
ARROW_TYPE = {
    str: pa.string(),
    int: pa.int64(),
    float: pa.float64(),
    bool: pa.bool_(),
    list: pa.list_(pa.string()),
}
_ENCODE_NULLS = pc.DictionaryEncodeOptions("encode")
_DENSE_CODES = 4096  # Up to this many codes, marking a table is quicker than sorting.


class Groups(NamedTuple):
    """The distinct values of some columns (`keys`), and each row's index into them (`codes`)."""

    keys: list[tuple[Any, ...]]
    codes: Numbers


class _Encoding(NamedTuple):
    column: Column
    values: list[str | None]
    codes: Numbers


class EventBatch:
    """An immutable batch of events, with a row for each event and an Arrow column for each field.

    A field that no event has gets no column, so that the work on a batch follows the fields in use,
    not the fields that exist.
    """

    __slots__ = ("_encodings", "_size", "columns", "types")

    def __init__(
        self,
        types: NDArray[np.uint8],
        columns: Mapping[str, Column],
        encodings: dict[str, _Encoding] | None = None,
    ) -> None:
        self.types = types
        self._size = size = len(types)
        self.columns = {name: c for name, c in columns.items() if c.null_count < size}
        # Encodings are cached, since pricing, metrics and budgets group by the same few columns.
        self._encodings = {} if encodings is None else encodings

    @classmethod
    def from_events(cls, events: Sequence[GolemEvent]) -> Self:
        """Build a batch from event objects, keeping their order."""
        classes = [type(event) for event in events]
        by_field: Iterable[tuple[str, Sequence[object]]]
        kinds = set(classes)
        if len(kinds) == 1:
            rows = map(astuple, events)
            by_field = zip(classes[0].__struct_fields__, zip(*rows, strict=True), strict=True)
        else:
            names = {name for kind in kinds for name in kind.__struct_fields__}
            by_field = ((name, tuple([getattr(e, name, None) for e in events])) for name in names)
        absent = (None,) * len(events)
        used = {name: v for name, v in by_field if v[0] is not None or v != absent}
        columns = packed_tags(used.pop("tags")) if "tags" in used else {}
        columns |= {name: pa.array(v, ARROW_TYPE[FIELDS[name].kind]) for name, v in used.items()}
        return cls(np.array([TYPE_CODE[kind] for kind in classes], np.uint8), columns)

    @classmethod
    def from_rows(cls, kinds: Sequence[EventType], rows: Sequence[Mapping[str, object]]) -> Self:
        """Build a batch from each event's type and fields, without making an object of it."""
        used = set[str]().union(*rows)
        names = sorted(used - {"tags"})
        struct = pa.struct([(name, ARROW_TYPE[FIELDS[name].kind]) for name in names])
        columns = dict(zip(names, pa.array(rows, struct).flatten(), strict=True))
        if "tags" in used:
            columns |= packed_tags([row.get("tags") for row in rows])
        return cls(np.array([TYPE_CODE[kind] for kind in kinds], np.uint8), columns)

    @classmethod
    def concat(cls, batches: Sequence[Self]) -> Self:
        """Join batches in order, with nulls where a batch lacks a column."""
        if len(batches) == 1:
            return batches[0]
        kinds = {name: c.type for batch in batches for name, c in batch.columns.items()}
        columns = {
            name: pa.concat_arrays([batch.column(name, kind) for batch in batches])
            for name, kind in kinds.items()
        }
        return cls(np.concatenate([batch.types for batch in batches]), columns)

    def to_events(self) -> list[GolemEvent]:
        """Return the rows as event objects, leaving out columns that are not event fields."""
        return [kind(**fields) for kind, fields in self.to_rows()]

    def to_rows(self) -> Iterator[tuple[EventType, dict[str, Any]]]:
        """Yield each row's event type, and those fields of that type that it has."""
        values = {name: c.to_pylist() for name, c in self.columns.items() if name in FIELDS}
        if "tags" in values:
            values["tags"] = [text and unpack(text) for text in values["tags"]]
        classes = [ALL_TYPES[code] for code in self.types.tolist()]
        used = {
            kind: [(name, values[name]) for name in kind.__struct_fields__ if name in values]
            for kind in set(classes)
        }
        for row, kind in enumerate(classes):
            yield kind, {name: v[row] for name, v in used[kind] if v[row] is not None}

    def __len__(self) -> int:
        """Return the number of events."""
        return self._size

    def __contains__(self, name: str) -> bool:
        """Return whether any event has the field."""
        return name in self.columns

    def is_type(self, *kinds: EventType) -> Mask:
        """Return a mask of the rows that are of any of these event types."""
        mask: Mask = self.types == TYPE_CODE[kinds[0]]
        for kind in kinds[1:]:
            mask |= self.types == TYPE_CODE[kind]
        return mask

    def column(self, name: str, kind: pa.DataType | None = None) -> Column:
        """Return a field's column, or a column of nulls if no event has the field.

        The nulls are of type `kind`, or are strings if it is not given.
        """
        if name in self.columns:
            return self.columns[name]
        return pa.nulls(self._size, kind or pa.string())

    def has(self, name: str) -> Mask:
        """Return a mask of the rows that have the field."""
        column = self.columns.get(name)
        return np.zeros(self._size, bool) if column is None else present(column)

    def numbers(self, name: str, absent: int = 0) -> Numbers:
        """Return a numeric field as an array, with `absent` where a row lacks it.

        Do not write to the result, which may share the column's memory.
        """
        column = self.columns.get(name)
        if column is None:
            return np.full(self._size, absent) if absent else np.zeros(self._size, np.int64)
        # Reading the buffer keeps integers exact, where `to_numpy` would make floats of them.
        kind = np.float64 if type(column) is pa.DoubleArray else np.int64
        values = np.frombuffer(column.buffers()[1], kind, self._size, column.offset * 8)
        return np.where(present(column), values, absent) if column.null_count else values

    def flags(self, name: str) -> Mask:
        """Return a mask of the rows in which the boolean field is present and true."""
        return to_mask(self.columns[name]) if name in self else np.zeros(self._size, bool)

    def is_in(self, name: str, values: Iterable[str]) -> Mask:
        """Return a mask of the rows whose string field is one of `values`."""
        wanted, encoding = set(values), self._encoding(name)
        rows: Mask = np.array([value in wanted for value in encoding.values], bool)[encoding.codes]
        return rows

    def groups(self, *names: str) -> Groups:
        """Group the rows by string fields. An absent value is None in a group's key."""
        keys: list[tuple[Any, ...]] = [()]
        codes = np.zeros(self._size, np.int64)
        for name in names:
            if name not in self:
                keys = [(*key, None) for key in keys]
                continue
            _, values, value_codes = self._encoding(name)
            pairs: Sequence[int] = range(len(keys) * len(values))
            codes = codes * len(values) + value_codes
            if len(keys) > 1 and len(values) > 1:
                pairs, codes = renumber(codes, len(pairs))
            keys = [(*keys[pair // len(values)], values[pair % len(values)]) for pair in pairs]
        return Groups(keys, codes)

    def filter(self, keep: Mask) -> Self:
        """Return a batch of the rows where `keep` is true."""
        if keep.all():
            return self
        if not keep.any():
            return type(self)(self.types[:0], {})
        kept = pa.record_batch(self.columns).filter(pa.array(keep)) if self.columns else None
        columns = dict(zip(self.columns, kept.columns, strict=True)) if kept else {}
        return type(self)(self.types[keep], columns)

    def take(self, rows: Numbers) -> Self:
        """Return a batch of the rows with these numbers, in that order."""
        places = to_column(rows)
        return type(self)(self.types[rows], {n: c.take(places) for n, c in self.columns.items()})

    def select(self, *names: str) -> Self:
        """Return a batch of the same rows with only the named columns."""
        chosen = {name: self.columns[name] for name in names if name in self.columns}
        return type(self)(self.types, chosen, self._encodings)

    def slice(self, start: int, stop: int) -> Self:
        """Return the rows from `start` up to but excluding `stop`, without copying them."""
        return type(self)(
            self.types[start:stop], {name: c[start:stop] for name, c in self.columns.items()}
        )

    def in_parts(self, size: int) -> list[Self]:
        """Return the rows in order, as batches of at most `size`, without copying them."""
        if len(self) <= size:
            return [self]
        return [self.slice(start, start + size) for start in range(0, len(self), size)]

    def with_columns(self, **columns: Column) -> Self:
        """Return a batch of the same rows with these columns added or replaced."""
        changed = type(self)(self.types, columns, self._encodings)
        emptied = columns.keys() - changed.columns.keys()
        changed.columns = self.columns | changed.columns
        for name in emptied:
            changed.columns.pop(name, None)
        return changed

    def _encoding(self, name: str) -> _Encoding:
        column, known = self.column(name), self._encodings.get(name)
        if known is None or known.column is not column:
            encoded = pc.call_function("dictionary_encode", [column], _ENCODE_NULLS)
            known = _Encoding(column, encoded.dictionary.to_pylist(), encoded.indices.to_numpy())
            self._encodings[name] = known
        return known


def packed_tags(rows: Sequence[object]) -> dict[str, Column]:
    """Return the columns `tags` and `tags_left_out`, given each event's tags as they were sent."""
    known: dict[str, Packed] = {}
    packed = []
    for tags in rows:
        key = repr(tags if tags is None or type(tags) is dict else as_tags(tags))
        if key not in known:
            known[key] = pack(as_tags(tags))
        packed.append(known[key])
    texts, notes = (pa.array(column, pa.string()) for column in zip(*packed, strict=True))
    return {"tags": texts, "tags_left_out": notes}


def renumber(codes: Numbers, limit: int) -> tuple[list[int], Numbers]:
    """Return the distinct codes, and each code's index among them. All must be under `limit`."""
    if limit > _DENSE_CODES:
        found, places = np.unique(codes, return_inverse=True)
        return found.tolist(), places
    occurs = np.zeros(limit, bool)
    occurs[codes] = True
    return occurs.nonzero()[0].tolist(), (occurs.cumsum() - 1)[codes]


def to_column(values: Numbers, where: Mask | None = None) -> Column:
    """Return a numeric column that is null wherever the mask is false."""
    values = np.ascontiguousarray(values)
    validity = None
    if where is not None and np.count_nonzero(where) < len(where):
        validity = pa.py_buffer(np.packbits(where, bitorder="little"))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [validity, pa.py_buffer(values)])


def repeated(text: str, rows: int) -> Column:
    """Return a column that has the same text in every row."""
    data = text.encode()
    offsets = np.arange(rows + 1, dtype=np.int32) * len(data)
    return pa.StringArray.from_buffers(rows, pa.py_buffer(offsets), pa.py_buffer(data * rows))


def named(names: Sequence[str], codes: Numbers, where: Mask | None = None) -> Column:
    """Return a column of the name that each code stands for, null wherever the mask is false."""
    is_whole = where is None or where.all()
    if is_whole and len(codes) and not np.count_nonzero(codes != codes[0]):
        return repeated(names[codes[0]], len(codes))
    return pa.array(names, pa.string()).take(to_column(codes, where))


def present(column: Column) -> Mask:
    """Return a mask of the column's values that are not null."""
    if not column.null_count:
        return _ones(len(column))
    return _unpack(column.buffers()[0], column.offset, len(column))


def to_mask(column: Column) -> Mask:
    """Return a boolean column as a mask, in which null counts as false."""
    validity, bits = column.buffers()
    if bits is None:
        return np.zeros(len(column), bool)
    mask = _unpack(bits, column.offset, len(column))
    return mask & _unpack(validity, column.offset, len(column)) if column.null_count else mask


def text_offsets(column: Column) -> NDArray[np.int32]:
    """Return where each string starts in the column's data buffer, and where the last one ends."""
    return np.frombuffer(column.buffers()[1], np.int32, len(column) + 1, column.offset * 4)


def text_lengths(column: Column) -> NDArray[np.int32]:
    """Return the length in bytes of each string."""
    offsets = text_offsets(column)
    return offsets[1:] - offsets[:-1]


def _ones(length: int) -> Mask:
    mask = np.empty(length, bool)
    mask.fill(True)  # This takes a third of the time that `np.ones` takes.
    return mask


def _unpack(bits: pa.Buffer, offset: int, length: int) -> Mask:
    unpacked = np.unpackbits(
        np.frombuffer(bits, np.uint8), count=offset + length, bitorder="little"
    )
    return unpacked[offset:].view(np.bool_)
