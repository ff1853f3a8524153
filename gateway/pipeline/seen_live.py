"""Finds the calls from coding agents' files that the proxy or a span has already reported.

A file is sent days after its calls, when matching has long forgotten them, so the ledger is asked.
"""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from operator import itemgetter

import numpy as np
import pyarrow.compute as pc

from gateway.events import InferenceEnd
from gateway.events.batch import EventBatch, Mask, to_mask
from gateway.ledger import Ledger
from gateway.ledger.query import Row, Scope
from gateway.ledger.tables import EVENTS

_FROM_A_FILE = "file:"
_NEAR_MILLIS = 600_000
_DAY_MILLIS = 86_400_000  # for a machine whose clock is in the wrong zone
_HOUR_MILLIS = 3_600_000
_CALLS_PER_QUERY = 1000
_MOST_ALIKE = 20  # with the same id or counts, before a call and after it
_TIME = itemgetter("timestamp")
_IDS = ("response_id", "request_id")
_COUNTS = ("input_tokens", "output_tokens", "cache_read_tokens")
_COLUMNS = ("tenant_id", "timestamp", *_IDS, *_COUNTS)
_PLAIN_ID = re.compile(r"[\w.:-]{1,100}", re.ASCII)  # safe between quotes in either store's SQL


def seen_live(batch: EventBatch, ledger: Ledger, now: float) -> Mask:
    """Return which of these normalised events are imported copies of calls in the ledger."""
    seen = np.zeros(len(batch), bool)
    if "import_id" not in batch or "reported_by" not in batch:
        return seen
    from_files = to_mask(pc.starts_with(batch.column("reported_by"), _FROM_A_FILE))
    from_files &= batch.has("import_id") & batch.is_type(InferenceEnd)
    imported = batch.filter(from_files)
    columns = [imported.column(name).to_pylist() for name in _COLUMNS]
    by_tenant: dict[str, list[Row]] = defaultdict(list)
    for row, *values in zip(np.flatnonzero(from_files).tolist(), *columns, strict=True):
        by_tenant[values[0]].append(dict(zip(_COLUMNS, values, strict=True), row=row))
    for calls in by_tenant.values():
        for first in range(0, len(calls), _CALLS_PER_QUERY):
            some = calls[first : first + _CALLS_PER_QUERY]
            seen[_paired(some, _candidates(some, ledger, round(now * 1000)))] = True
    return seen


def _candidates(calls: Sequence[Row], ledger: Ledger, now_millis: int) -> list[Row]:
    """Return the live calls that share an id or the counts with any of these, of one tenant."""
    times = [call["timestamp"] for call in calls]
    start, end = min(times) - _DAY_MILLIS, max(times) + _DAY_MILLIS
    # A call that was reported without a time is dated at its arrival.
    spans = [(start, end), (max(end, now_millis - _HOUR_MILLIS), now_millis + _HOUR_MILLIS)]
    inputs, outputs = (", ".join({f"{c[name] or 0:d}" for c in calls}) for name in _COUNTS[:2])
    alike = [f"(input_tokens IN ({inputs}) AND output_tokens IN ({outputs}))"]
    for name in _IDS:
        if ids := {f"'{c[name]}'" for c in calls if _PLAIN_ID.fullmatch(c[name] or "")}:
            alike.append(f"{name} IN ({', '.join(ids)})")
    where = f"import_id IS NULL AND type = '{InferenceEnd.__name__}' AND ({' OR '.join(alike)})"
    scopes = [Scope(low, high, calls[0]["tenant_id"]) for low, high in spans if low < high]
    found = (rows for scope in scopes for rows in ledger.scan(EVENTS, scope, where, _COLUMNS))
    return [dict.fromkeys(_COLUMNS) | row for rows in found for row in rows.to_pylist()]


def _paired(calls: Sequence[Row], live: Sequence[Row]) -> list[int]:
    """Return the row of each call that has a live twin. A live call is the twin of one at most."""
    by_key: dict[object, list[Row]] = defaultdict(list)
    for other in sorted(live, key=_TIME):
        for key in _keys(other):
            by_key[key].append(other)
    pairs = [
        (_counts(call) != _counts(other), _apart(call, other), call["row"], id(other))
        for call in calls
        for key in _keys(call)
        for other in _nearest(by_key.get(key, []), call["timestamp"])
        if _are_one(call, other)
    ]
    rows: set[int] = set()
    taken: set[int] = set()
    for *_, row, twin in sorted(pairs):  # the surest first
        if row not in rows and twin not in taken:
            rows.add(row)
            taken.add(twin)
    return list(rows)


def _nearest(calls: list[Row], time: int) -> list[Row]:
    middle = bisect_left(calls, time, key=_TIME)
    return calls[max(0, middle - _MOST_ALIKE) : middle + _MOST_ALIKE]


def _are_one(call: Row, other: Row) -> bool:
    is_near = _apart(call, other) <= _NEAR_MILLIS
    if any(call[name] and call[name] == other[name] for name in _IDS):
        # An id alone is no proof, since some servers give every response the same one.
        return is_near or call["input_tokens"] == other["input_tokens"]
    return is_near and not (call["response_id"] and other["response_id"])


def _keys(call: Row) -> list[object]:
    return [_counts(call), *((name, call[name]) for name in _IDS if call[name])]


def _counts(call: Row) -> tuple[int, ...]:
    return tuple(call[name] or 0 for name in _COUNTS)


def _apart(call: Row, other: Row) -> int:
    return int(abs(call["timestamp"] - other["timestamp"]))
