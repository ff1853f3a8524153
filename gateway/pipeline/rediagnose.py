"""Diagnoses stored calls afterwards: those of earlier releases, or those that came out of order."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway.diagnosis.calls import HOUR_MILLIS, STORED_COLUMNS, diagnosable
from gateway.diagnosis.diagnoser import VERDICT_COLUMNS, Diagnoser, time_order, verdict_columns
from gateway.diagnosis.rules import CacheRules
from gateway.events.batch import EventBatch, Mask, to_mask
from gateway.ledger import Ledger
from gateway.ledger.query import Aggregation, Count, Scope, TimeBucket
from gateway.ledger.tables import ENTRY, EVENTS, event_batch, join_rows

HAS_CACHE_COUNTS = "(cache_read_tokens IS NOT NULL OR cache_write_tokens IS NOT NULL)"
_LEAD_IN_MILLIS = 24 * HOUR_MILLIS  # so that the range's first calls have their predecessors
_PAGE_CALLS = 20_000
_MAX_ENTRIES = 200_000
_COLUMNS = (
    *STORED_COLUMNS,
    *VERDICT_COLUMNS,
    *("diagnosed_at", "estimated", "request_count", "service_tier"),
)


def new_verdicts(
    ledger: Ledger, scope: Scope, rules: CacheRules
) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Yield, in order of time, how many calls were examined and those whose verdicts change.

    Each of those has its `tenant_id`, its `ENTRY` and its new verdict. That a call did not miss is a
    verdict too, so one that was never examined always changes.
    """
    diagnoser = Diagnoser(rules, _MAX_ENTRIES)
    for page in _pages(ledger, scope._replace(start=scope.start - _LEAD_IN_MILLIS), HOUR_MILLIS):
        rows = join_rows(
            ledger.scan(EVENTS, page, HAS_CACHE_COUNTS, (*_COLUMNS, "sequence", ENTRY))
        )
        stored = event_batch(rows)
        examined = int(np.count_nonzero(stored.numbers("timestamp") >= scope.start))
        is_usable = diagnosable(stored)
        if not is_usable.any():
            yield examined, rows.slice(0, 0)
            continue
        calls, rows = stored.filter(is_usable), rows.filter(is_usable)
        verdicts = verdict_columns(diagnoser.diagnose(calls, time_order(calls, -1)), len(calls))
        # A verdict that rests on the hashes of messages cannot be bettered without them.
        changes = _differs(calls, verdicts) & ~calls.has("history_digest")
        changes |= ~calls.has("diagnosed_at")
        changes &= calls.numbers("timestamp") >= scope.start
        keys = {name: rows[name] for name in ("tenant_id", ENTRY)}
        # A stamp of 0 tells reports that it was examined, and keeps it out of a start's replay.
        stamps = {"diagnosed_at": pa.array(calls.numbers("diagnosed_at"), pa.int64())}
        yield examined, pa.record_batch(keys | verdicts | stamps).filter(changes)


def _pages(ledger: Ledger, scope: Scope, millis: int) -> Iterator[Scope]:
    """Yield consecutive parts of the scope, each with about a page of calls."""
    keys = {"start": TimeBucket(millis)}
    (buckets,) = ledger.aggregate(
        [Aggregation(EVENTS, scope, {"n": Count()}, HAS_CACHE_COUNTS, keys)]
    )
    start, calls = scope.start, 0
    for bucket in sorted(buckets, key=lambda bucket: bucket["start"]):
        first, end = max(bucket["start"], scope.start), min(bucket["start"] + millis, scope.end)
        if calls and calls + bucket["n"] > _PAGE_CALLS:
            yield scope._replace(start=start, end=first)
            start, calls = first, 0
        if bucket["n"] > _PAGE_CALLS and millis == HOUR_MILLIS:
            yield from _pages(ledger, scope._replace(start=first, end=end), 1000)
            start = end
        else:
            calls += bucket["n"]
    if calls:
        yield scope._replace(start=start)


def _differs(calls: EventBatch, verdicts: dict[str, pa.Array]) -> Mask:
    same = np.ones(len(calls), bool)
    for name, kind in VERDICT_COLUMNS.items():
        old, new = calls.column(name, kind), verdicts[name]
        same &= to_mask(pc.equal(old, new)) | to_mask(pc.and_(old.is_null(), new.is_null()))
    return ~same
