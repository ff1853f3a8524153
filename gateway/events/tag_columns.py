"""The tags of a whole batch: built from protobuf's map entries, read by name, and overlaid."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway.events.batch import Column, EventBatch, Mask, packed_tags, to_column
from gateway.events.tags import (
    BEFORE_NAME,
    BEFORE_VALUE,
    MAX_TAGS,
    Tags,
    flaw,
    pack,
    unpack,
    value_pattern,
)
from gateway.proto import telemetry_pb2 as pb

_ENTRY = pb.GolemEvent.TagsEntry
_NO_TEXT = pa.scalar("")
_FEW_ENTRIES = 30  # Up to this many, a loop is quicker than the fixed cost of columns.


def tag_values(batch: EventBatch, name: str) -> Column:
    """Return each row's value of one tag, or null where it has none."""
    if "tags" not in batch:
        return pa.nulls(len(batch), pa.string())
    found = pc.extract_regex(batch.column("tags"), value_pattern(name))
    return found.flatten()[0]


def with_tags(batch: EventBatch, tags: Tags, where: Mask | None = None) -> EventBatch:
    """Return the batch with these tags on the chosen rows. They win over the rows' own.

    An empty value takes a tag away.
    """
    if not tags or not len(batch):
        return batch
    keys, codes = batch.groups("tags", "tags_left_out")
    where = np.ones(len(batch), bool) if where is None else where
    rows = list(keys)
    for code in np.unique(codes[where]).tolist():
        text, note = pack(tags, unpack(keys[code][0]))
        rows[code] = text, keys[code][1] or note
    texts, notes = (pa.array(column, pa.string()) for column in zip(*keys, *rows, strict=True))
    chosen = pa.array(codes + where * len(keys))
    return batch.with_columns(tags=texts.take(chosen), tags_left_out=notes.take(chosen))


def from_entries(lists: pa.ListArray) -> dict[str, Column]:
    """Return the columns `tags` and `tags_left_out`, given each event's serialised map entries.

    Few entries are distinct, so only those are parsed. Raises DecodeError if one is malformed.
    """
    entries = lists.flatten()
    if len(entries) <= _FEW_ENTRIES:
        return _one_by_one(lists)
    encoded = pc.dictionary_encode(entries)
    codes, distinct = encoded.indices.to_numpy(), list(map(_parse, encoded.dictionary.to_pylist()))
    ranks = {name: rank for rank, name in enumerate(sorted({name for name, _ in distinct}))}
    counts = np.diff(lists.offsets.to_numpy())
    rows = np.repeat(np.arange(len(lists)), counts)
    places = rows * len(ranks) + np.array([ranks[name] for name, _ in distinct])[codes]
    order = np.argsort(places, kind="stable")
    pieces = pa.array([BEFORE_NAME + name + BEFORE_VALUE + value for name, value in distinct])
    offsets = to_column(np.concatenate([[0], counts.cumsum()]).astype(np.int32))
    in_order = pieces.take(to_column(codes[order]))
    is_bare = None if counts.all() else pa.array(counts == 0)
    texts = pc.binary_join(pa.ListArray.from_arrays(offsets, in_order, mask=is_bare), _NO_TEXT)

    is_odd = counts > MAX_TAGS
    is_unfit = np.array([not value or bool(flaw(name, value)) for name, value in distinct])
    is_odd[rows[is_unfit[codes]]] = True
    is_odd[rows[1:][np.diff(places[order]) == 0]] = True  # a name that is there twice
    if not is_odd.any():
        return {"tags": texts}
    odd = pa.array(is_odd)
    mended = _one_by_one(lists.filter(odd))
    usual = {"tags": texts, "tags_left_out": pa.nulls(len(lists), pa.string())}
    return {name: pc.replace_with_mask(usual[name], odd, mended[name]) for name in usual}


def _parse(entry: bytes) -> tuple[str, str]:
    parsed = _ENTRY.FromString(entry)
    return parsed.key, parsed.value


def _one_by_one(lists: pa.ListArray) -> dict[str, Column]:
    return packed_tags([dict(map(_parse, row or ())) for row in lists.to_pylist()])
