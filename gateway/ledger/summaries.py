"""Which sums of events are worth keeping ready, and which queries each summary can answer.

A summary has a row for each combination of its keys in each span of time. It answers a query that
groups and filters by those keys alone, and whose measures it has. Any other query reads the events
themselves, so an omission here costs time and nothing else.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from gateway.ledger.query import (
    AT_LEAST_ONE,
    CALLS,
    IS_MISS,
    QUARTER_HOUR,
    SPEND,
    Aggregation,
    Count,
    Largest,
    Measure,
    Sum,
    TimeBucket,
    TimeKey,
)
from gateway.ledger.tables import ENTRY, EVENTS

DAY = 86_400_000
Summable = Sum | Count | Largest
"""A measure that can be put together from its values for parts of the rows."""

_OF_GROUPS: tuple[Summable, ...] = (
    Count(),
    Sum(CALLS, "naive_cost_nanos IS NOT NULL"),
    Sum(SPEND),
    *map(Sum, "input_tokens output_tokens cache_read_tokens".split()),
    *map(Sum, "cost_nanos naive_cost_nanos cache_waste_nanos".split()),
    Sum("input_tokens", "cache_read_tokens IS NOT NULL"),
    Count("cost_source = 'unpriced'"),
    Count(IS_MISS),
    Count(f"{IS_MISS} AND cache_waste_nanos IS NULL"),
)
_OF_TOTALS: tuple[Summable, ...] = (
    *_OF_GROUPS,
    Sum(CALLS),
    Sum(AT_LEAST_ONE),
    *map(Sum, "cache_write_tokens savings_prefix_cache_nanos savings_tool_pruning_nanos".split()),
    *map(Sum, "savings_history_compression_nanos batch_savings_nanos".split()),
    *(Sum(f"tokens_saved_by_{way}") for way in ("routing", "compression", "tool_pruning")),
    Count("type = 'CacheHit' OR pipeline_ms IS NOT NULL"),
    Count("lower(strategy) = 'handoff'"),
    Largest("timestamp"),
    Largest("-timestamp"),
)
_COLUMNS = {*EVENTS.schema.names, ENTRY}
_TEXT_OR_NAME = re.compile(r"'[^']*'|\w+")


class Summary(NamedTuple):
    """The measures of whole numbers, for each combination of the keys in each span of time."""

    name: str
    millis: int
    """The length of a span. It divides a day."""
    keys: tuple[str, ...]
    measures: tuple[Summable, ...]

    def measures_for(self, query: Aggregation, filters: str) -> Mapping[str, Measure] | None:
        """Return the query's measures over this summary's columns, or None if it cannot answer.

        `filters` is the SQL for the scope, without its time. Measure number N is the column `mN`.
        """
        if query.table is not EVENTS or not self._has(f"{filters} {query.where}"):
            return None
        for key in query.keys.values():
            if isinstance(key, TimeBucket | TimeKey):
                if key.millis % self.millis:
                    return None
            elif not self._has(key):
                return None
        found = {name: self._measure(measure) for name, measure in query.measures.items()}
        measures = {name: measure for name, measure in found.items() if measure is not None}
        return measures if len(measures) == len(found) else None

    def _measure(self, wanted: Measure) -> Measure | None:
        for number, kept in enumerate(self.measures):
            if type(kept) is not type(wanted):  # as tuples, measures of two kinds can be equal
                continue
            if kept == wanted:
                return Largest(f"m{number}") if isinstance(kept, Largest) else Sum(f"m{number}")
            has_where = isinstance(wanted, Sum | Count)
            if has_where and kept == (*wanted[:-1], None) and self._has(str(wanted[-1])):
                return Sum(f"m{number}", wanted[-1])
        return None

    def _has(self, sql: str) -> bool:
        """Return whether the SQL reads no column but the keys."""
        return _COLUMNS.intersection(_TEXT_OR_NAME.findall(sql.lower())) <= set(self.keys)


def _summary(name: str, millis: int, keys: str, measures: tuple[Summable, ...]) -> Summary:
    return Summary(f"summary_of_{name}", millis, ("type", "estimated", *keys.split()), measures)


_KINDS = "cost_source cache_layer"
SUMMARIES = (
    _summary("tenants", DAY, f"tenant_id source reported_by {_KINDS}", _OF_TOTALS),
    _summary("strategies", DAY, "tenant_id strategy_id", _OF_GROUPS),
    _summary("features", DAY, "tenant_id feature_id", _OF_GROUPS),
    _summary("golems", DAY, "tenant_id golem_id", _OF_GROUPS),
    _summary("misses", DAY, "tenant_id cache_miss", _OF_GROUPS),
    _summary("providers", DAY, "model provider purpose", _OF_GROUPS),
    _summary("models", DAY, f"tenant_id model provider purpose {_KINDS}", _OF_TOTALS),
    _summary("users", DAY, "tenant_id user_id", _OF_GROUPS),
    _summary("tags", DAY, "tenant_id tags", (*_OF_GROUPS, Sum(AT_LEAST_ONE))),
    _summary("times", QUARTER_HOUR.millis, f"strategy_id {_KINDS}", _OF_TOTALS),
    _summary("models_by_time", QUARTER_HOUR.millis, "model provider purpose", _OF_GROUPS),
    _summary("tenants_by_time", QUARTER_HOUR.millis, "tenant_id model", _OF_GROUPS),
)
"""The smallest come first, and are tried first. A start makes them again if this table changed."""
