"""Finds pairs of stored calls that are likely to be one call, though nothing proves it."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from typing import Literal, NamedTuple

import msgspec

from gateway.events.money import to_usd
from gateway.ledger import Ledger
from gateway.ledger.query import Aggregation, Count, Largest, Measure, Scope, TimeBucket
from gateway.ledger.tables import EVENTS, event_batch, join_rows
from gateway.pipeline.matching import rules
from gateway.pipeline.matching.observation import COLUMNS, Observation, read_observations

MAX_CHECKED = 20_000
"""About this many of a period's calls are compared, the newest first."""
_NEIGHBOURS = 32
_CLOCK_SKEW_MILLIS = 5000
_FEWEST_INPUT_TOKENS = 100  # of a call without output; fewer are often equal by chance
_IS_ONE_CALL = "type = 'InferenceEnd' AND request_count IS NULL AND input_tokens > 0"

Difference = Literal["tenant", "service", "owner", "tokens", "time"]


class DoubledCall(msgspec.Struct):
    """One of the two calls of a likely double."""

    tenant_id: str
    event_id: str | None
    reported_by: str


class LikelyDouble(msgspec.Struct):
    """Two calls that two reporters gave the same model, tokens and time, and that both count."""

    at: int
    """In Unix seconds."""
    model: str | None
    input_tokens: int
    output_tokens: int
    cost_usd: float
    """That of the cheaper of the two."""
    differs_in: Difference | None
    """What kept them apart. If nothing did, matching never had both."""
    calls: tuple[DoubledCall, DoubledCall]


class _Row(NamedTuple):
    call: Observation
    model: str | None
    cost_nanos: int
    is_merged: bool


def likely_doubles(ledger: Ledger, scope: Scope, where: str) -> tuple[list[LikelyDouble], bool]:
    """Return the likely doubles in scope, newest first, and whether every call was compared."""
    rows, is_complete = _newest_rows(ledger, scope, f"{where} AND {_IS_ONE_CALL}")
    by_inputs = defaultdict(list)
    for row in sorted(rows, key=lambda row: (row.call.end, row.call.event_id or "")):
        if row.call.outputs or row.call.inputs >= _FEWEST_INPUT_TOKENS:
            by_inputs[row.call.inputs].append(row)
    found = [double for same in by_inputs.values() for double in _pairs(same)]
    return sorted(found, key=lambda double: -double.at), is_complete


def _newest_rows(ledger: Ledger, scope: Scope, where: str) -> tuple[list[_Row], bool]:
    measures: dict[str, Measure] = {"calls": Count(), "last": Largest("timestamp")}
    keys = {"minute": TimeBucket(60_000)}
    (minutes,) = ledger.aggregate(
        [Aggregation(EVENTS, scope, measures, where, keys, ("last",), MAX_CHECKED + 1)]
    )
    since, total = scope.end, 0
    for minute in minutes:
        if total < MAX_CHECKED:
            since = minute["minute"]
        total += minute["calls"]
    rows: list[_Row] = []
    newest = scope._replace(start=max(since, scope.start))
    columns = (*COLUMNS, "cost_nanos", "merged_reports")
    with closing(ledger.scan(EVENTS, newest, where, columns)) as pages:
        for page in pages:
            batch = event_batch(join_rows([page]))
            models, costs = batch.column("model").to_pylist(), batch.numbers("cost_nanos").tolist()
            rows += map(_Row, read_observations(batch), models, costs, batch.has("merged_reports"))
            if len(rows) >= 2 * MAX_CHECKED:  # one minute can hold any number
                break
    return rows, len(rows) >= total


def _pairs(rows: list[_Row]) -> Iterator[LikelyDouble]:
    """Pair calls that have the same input tokens, and are in order of time. Each is used once."""
    if len({row.call.reporter for row in rows}) < 2:
        return
    paired: set[Observation] = set()
    for place, first in enumerate(rows, start=1):
        for second in rows[place : place + _NEIGHBOURS]:
            a, b = first.call, second.call
            if a in paired or b.end - a.end > _CLOCK_SKEW_MILLIS:
                break
            if b in paired or not _are_alike(a, b):
                continue
            differences = _differences(a, b)
            is_one_response = a.response_id is not None and a.response_id == b.response_id
            if len(differences) > 1 and not is_one_response:
                continue
            # Matching leaves a merged call apart from its like only if one reporter saw both.
            if (first.is_merged or second.is_merged) and differences in ([], ["tokens"], ["time"]):
                continue
            paired |= {a, b}
            yield LikelyDouble(
                b.end // 1000,
                first.model or second.model,
                a.inputs,
                a.outputs,
                to_usd(min(first.cost_nanos, second.cost_nanos)),
                differences[0] if differences else None,
                (_named(a), _named(b)),
            )


def _are_alike(a: Observation, b: Observation) -> bool:
    if a.reporter == b.reporter or rules.count_distance(a, b) > 1:
        return False
    return not rules.models_differ(a, b) and not rules.ids_differ(a, b)


def _differences(a: Observation, b: Observation) -> list[Difference]:
    found: dict[Difference, bool] = {
        "tenant": a.tenant != b.tenant,
        "service": bool(a.service and b.service and a.service != b.service),
        "owner": rules.owners_differ(a, b),
        "tokens": a.outputs != b.outputs,
        # Between tenants, a proxy's clock against an application's is the usual case.
        "time": a.tenant == b.tenant and not rules.overlap(a, b),
    }
    return [name for name, differs in found.items() if differs]


def _named(call: Observation) -> DoubledCall:
    return DoubledCall(call.tenant, call.event_id, call.reporter)
