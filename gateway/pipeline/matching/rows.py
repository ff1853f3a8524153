"""The ledger's rows of recent calls, held in memory so that a merge needs no query."""

from collections.abc import Iterable, Sequence
from functools import cache

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway.events import InferenceEnd, InferenceError
from gateway.events.batch import TYPE_CODE, Column, EventBatch, Mask, Numbers, to_column, to_mask
from gateway.events.tags import pack, unpack
from gateway.ledger.tables import event_batch, join_rows
from gateway.pipeline.matching.observation import Call, Observation
from gateway.pipeline.price import as_sent
from gateway.pipeline.submission import Source

Holder = Call | Observation

# A sender knows best whose call it was. Next come those that read the provider's own response.
_SOURCE_ORDER = pa.array(
    [Source.GRPC, Source.HTTP, Source.INSTRUMENTATION, Source.PROXY, Source.USAGE, Source.OTLP],
    pa.string(),
)
_TOTALS = {
    "input_tokens": ("cache_read_tokens", "cache_write_tokens"),
    "output_tokens": ("reasoning_tokens",),
}
_PARTS = ("cache_read_tokens", "cache_write_tokens", "cache_write_1h_tokens", "reasoning_tokens")
_CHARGED = (*_TOTALS, "cache_read_tokens", "cache_write_tokens")
_ONLY_OF_FAILURES = set(InferenceError.__struct_fields__) - set(InferenceEnd.__struct_fields__)


def hold(holders: Iterable[Holder], rows: pa.RecordBatch) -> None:
    """Give each holder its row, in order. The rows are freed when the last holder is."""
    for number, holder in enumerate(holders):
        holder.rows, holder.row = rows, number


def held_rows(holders: Sequence[Holder]) -> pa.RecordBatch:
    """Return the holders' rows, in order."""
    batches = {id(holder.rows): holder.rows for holder in holders}
    if not batches:
        return join_rows([])
    numbers = np.array([holder.row for holder in holders])
    sources = np.array([id(holder.rows) for holder in holders])
    order = np.argsort(sources, kind="stable")
    keys, firsts = np.unique(sources[order], return_index=True)
    parts = [
        pa.RecordBatch.take(batches[key], to_column(wanted))
        for key, wanted in zip(keys.tolist(), np.split(numbers[order], firsts[1:]), strict=True)
    ]
    return parts[0] if len(parts) == 1 else join_rows(parts).take(to_column(np.argsort(order)))


def merged_events(calls: Sequence[Call], now_millis: int) -> EventBatch:
    """Return an unpriced event for each call, with the best value of every column.

    Apart from the usage, tags and time, that is the value of the best observation that has one.
    """
    if not calls:
        return EventBatch.from_events([])
    sizes = np.array([len(call.observations) for call in calls])
    sent = as_sent(event_batch(held_rows([o for call in calls for o in call.observations])))
    ranked = _Ranked(sent, sizes)
    has_ended = ranked.any(ranked.events.is_type(InferenceEnd))
    columns = ranked.best_values() | _usage(ranked)
    if "tags" in columns:
        columns |= _tags(ranked, columns)
    for name in _ONLY_OF_FAILURES & columns.keys():
        columns[name] = pc.if_else(has_ended, None, columns[name])
    types = np.where(has_ended, TYPE_CODE[InferenceEnd], TYPE_CODE[InferenceError])
    return EventBatch(types.astype(np.uint8), columns).with_columns(
        event_id=pa.array([call.stored.event_id for call in calls], pa.string()),
        merged_reports=pa.array(map(_member_ids, calls), pa.string(), size=len(calls)),
        # The latest, so that retention never deletes a row before those that it replaced.
        timestamp=to_column(np.maximum.reduceat(ranked.events.numbers("timestamp"), ranked.firsts)),
        received_at=to_column(np.full(len(calls), now_millis)),
    )


def _member_ids(call: Call) -> bytes | None:
    ids = [member.event_id for member in call.members]
    return msgspec.json.encode(sorted(ids)) if len(ids) > 1 else None


class _Ranked:
    """The observations of some calls: those of each call together, and the best of them first."""

    def __init__(self, sent: EventBatch, sizes: Numbers) -> None:
        self.call = np.repeat(np.arange(len(sizes)), sizes)
        self.firsts = np.cumsum(sizes) - sizes
        ranks = {
            "call": self.call,
            "source": pc.index_in(sent.column("source"), _SOURCE_ORDER),
            # A name with a date is that of the model which answered, not the alias asked for.
            "undated": pc.invert(pc.match_substring(sent.column("model"), "20")).fill_null(True),
            "gaps": sum(~sent.has(name) for name in sent.columns),
            "reporter": sent.column("reported_by").fill_null(""),
            "id": sent.column("event_id"),
        }
        order = pc.sort_indices(pa.record_batch(ranks), [(name, "ascending") for name in ranks])
        rows = pa.record_batch(sent.columns).take(order)
        columns = dict(zip(sent.columns, rows.columns, strict=True))
        self.events = EventBatch(sent.types[order.to_numpy()], columns)

    def any(self, where: Mask) -> Mask:
        """Return a mask of the calls that have an observation in `where`."""
        found: Mask = np.logical_or.reduceat(where, self.firsts)
        return found

    def first(self, name: str, where: Mask) -> Column:
        """Return each call's first value of a column among the observations in `where`."""
        rows = np.minimum.reduceat(np.where(where, np.arange(len(where)), len(where)), self.firsts)
        return self.events.columns[name].take(to_column(rows, rows < len(where)))

    def best_values(self) -> dict[str, Column]:
        """Return each call's first value of every column."""
        events, firsts = self.events, to_column(self.firsts)
        return {
            name: self.first(name, events.has(name)) if column.null_count else column.take(firsts)
            for name, column in events.columns.items()
        }


def _tags(ranked: _Ranked, best: dict[str, Column]) -> dict[str, Column]:
    """Return all the tags of each call's observations. The best of them wins a name."""
    texts, calls = ranked.events.column("tags"), to_column(ranked.call)
    differs = ranked.any(to_mask(pc.not_equal(texts, best["tags"].take(calls))))
    if not differs.any():
        return {}
    layers = texts.to_pylist()
    ends = np.append(ranked.firsts[1:], len(layers))
    spans = zip(ranked.firsts[differs].tolist(), ends[differs].tolist(), strict=True)
    unite = cache(lambda *texts: pack(*map(unpack, texts)))
    packed = [unite(*layers[first:end]) for first, end in spans]
    united, notes = (pa.array(column, pa.string()) for column in zip(*packed, strict=True))
    notes = pc.replace_with_mask(pa.nulls(len(differs), pa.string()), differs, notes)
    return {
        "tags": pc.replace_with_mask(best["tags"], differs, united),
        "tags_left_out": pc.coalesce(best.get("tags_left_out", notes), notes),
    }


def _usage(ranked: _Ranked) -> dict[str, Column]:
    """Return each call's counts and cost. An exact observation beats an estimate."""
    events, firsts = ranked.events, ranked.firsts
    is_counted = events.has("input_tokens") | events.has("output_tokens")
    is_exact = is_counted & ~events.flags("estimated")
    has_exact = ranked.any(is_exact)
    is_used = np.where(has_exact[ranked.call], is_exact, is_counted)
    # An observation errs by leaving something out, or by counting a stream's first token twice.
    counts = {
        name: np.maximum.reduceat(np.where(is_used, events.numbers(name, -1), -1), firsts)
        for name in (*_TOTALS, *_PARTS)
    }
    for name, parts in _TOTALS.items():
        given = np.where(
            is_used & events.has(name), events.numbers(name), counts[name][ranked.call]
        )
        least = np.minimum.reduceat(given, firsts)
        floor = np.maximum(1, sum(counts[part].clip(0) for part in parts))
        counts[name] = np.where((least + 1 == counts[name]) & (least >= floor), least, counts[name])
    columns = {name: to_column(values, values >= 0) for name, values in counts.items()}
    if "estimated" in events:
        is_doubtful = events.has("estimated") & ~has_exact[ranked.call]
        columns["estimated"] = ranked.first("estimated", is_doubtful)
    if "cost_usd" in events:
        # An instrumentation works its cost out from its own counts, so it is only as good as they.
        agrees = [events.numbers(name) == counts[name].clip(0)[ranked.call] for name in _CHARGED]
        is_sound = ~events.is_in("source", [Source.OTLP]) | ~is_counted | np.all(agrees, axis=0)
        columns["cost_usd"] = ranked.first("cost_usd", events.has("cost_usd") & is_sound)
    return columns
