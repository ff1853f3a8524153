"""The spend report, which shows who spent what and what caching saved."""

from collections.abc import Iterator, Mapping
from typing import Any

import msgspec

from gateway._support.text import csv_text
from gateway.events.money import to_usd
from gateway.events.types import HASH_CACHE, SEMANTIC_CACHE
from gateway.ledger import Ledger
from gateway.ledger.query import (
    AT_LEAST_ONE,
    CALLS,
    SPEND,
    Aggregation,
    Count,
    Measure,
    Row,
    Scope,
    Sum,
)
from gateway.ledger.tables import EVENTS
from gateway.reports.figures import LARGEST_FIRST, REMAINDER, SUMS, figures, remainder
from gateway.reports.filters import NOT_ESTIMATED, TIME_UNITS
from gateway.reports.forecast import Pace, can_forecast, history_query
from gateway.reports.grouping import Grouping
from gateway.reports.periods import parse_zone
from gateway.reports.spend_types import (
    Figures,
    ModelSpend,
    SpendQuery,
    SpendReport,
    StrategySpend,
    flatten,
)
from gateway.reports.time_buckets import narrowed

MAX_ROWS = 10_000
"""The most rows in each list of a report. Those that spent less are summed in a row `other`."""

_END, _HIT = "type = 'InferenceEnd'", "type = 'CacheHit'"
_REQUEST = f"({_END} OR {_HIT})"
_SEMANTIC = f"{_HIT} AND cache_layer = '{SEMANTIC_CACHE}'"
_HASH = f"{_HIT} AND cache_layer = '{HASH_CACHE}'"
_COMPACTION = "type = 'CompactionTriggered'"
_BY_MODEL = {"model_id": "model", "provider": "provider", "purpose": "purpose"}
_BY_STRATEGY = {"strategy_id": "strategy_id"}

_TOTALS: dict[str, Measure] = {
    **SUMS,
    "hits": Count(_HIT),
    "errors": Count("type = 'InferenceError'"),
    "golem_requests": Count(f"{_HIT} OR pipeline_ms IS NOT NULL"),
    "hit_savings": Sum("naive_cost_nanos", _HIT),
    "cache_write": Sum("cache_write_tokens"),
    "semantic_hits": Count(_SEMANTIC),
    "hash_hits": Count(_HASH),
    "semantic_savings": Sum("naive_cost_nanos", _SEMANTIC),
    "hash_savings": Sum("naive_cost_nanos", _HASH),
    "prefix_savings": Sum("savings_prefix_cache_nanos"),
    "pruning_savings": Sum("savings_tool_pruning_nanos"),
    "compression_savings": Sum("savings_history_compression_nanos"),
    "batch_savings": Sum("batch_savings_nanos"),
    "routing_tokens": Sum("tokens_saved_by_routing"),
    "compression_tokens": Sum("tokens_saved_by_compression"),
    "pruning_tokens": Sum("tokens_saved_by_tool_pruning"),
    "shortenings": Count(_COMPACTION),
    "handoffs": Count("lower(strategy) = 'handoff'"),
    "estimated_requests": Sum(CALLS, "estimated"),
    "estimated_spend": Sum(SPEND, "estimated"),
    "unpriced_requests": Sum(AT_LEAST_ONE, "cost_source = 'unpriced'"),
    "partly_priced_requests": Sum(AT_LEAST_ONE, "cost_source = 'partial'"),
}


def spend_report(ledger: Ledger, query: SpendQuery, now: float) -> SpendReport:
    """Compute a period's spend and savings, in total and by model, strategy and any grouping."""
    zone, limit = parse_zone(query.tz), query.limit or MAX_ROWS
    asked = Scope(*query.time_range(zone, now), query.tenant, query.among)
    is_by_time = any(name in TIME_UNITS for name in query.groupings)
    scope = narrowed(ledger, asked, zone) if is_by_time else asked
    wanted = query.condition
    if query.exclude_estimated:
        wanted += f" AND {NOT_ESTIMATED}"

    def breakdown(where: str, **keys: str) -> Aggregation:
        return Aggregation(EVENTS, scope, SUMS, f"{wanted} AND {where}", keys, LARGEST_FIRST, limit)

    grouping = Grouping(query.groupings, zone, limit)
    (totals,), models, strategies, *grouped = ledger.aggregate(
        [
            Aggregation(EVENTS, scope, _TOTALS, wanted),
            breakdown(_END, **_BY_MODEL),
            breakdown(_REQUEST, **_BY_STRATEGY),
            *grouping.queries(breakdown(_REQUEST)),
        ]
    )
    calls = totals | {
        "requests": totals["requests"] - totals["hits"],
        "naive": totals["naive"] - totals["hit_savings"],
    }
    report = _report(asked, totals)
    report.by_model = [ModelSpend(**row) for row in _completed(models, calls, _BY_MODEL)]
    report.by_strategy = [StrategySpend(**r) for r in _completed(strategies, totals, _BY_STRATEGY)]
    if grouped:
        report.groups = grouping.groups(grouped, totals)
    millis = round(now * 1000)
    if query.forecast and query.has_end and can_forecast(asked, millis):
        pace = Pace(ledger.aggregate([history_query(asked, millis, wanted)])[0], millis, zone)
        report.forecast_spend_usdc = to_usd(totals["spend"] + pace.spend_between(millis, asked.end))
        report.forecast_history_days = round(pace.days, 1)
    return report


def spend_csv(report: SpendReport, query: SpendQuery) -> str:
    """Return the report as CSV: the groups if they were asked for, or else one row of totals."""
    if report.groups is msgspec.UNSET:
        members = msgspec.structs.asdict(report)
        totals = {
            k: v for k, v in members.items() if k not in ("by_model", "by_strategy", "groups")
        }
        return csv_text([list(totals), list(totals.values())])
    names = Figures.__struct_fields__
    header = [*query.groupings, *names]
    rows = ([*keys, *(getattr(group, n) for n in names)] for keys, group in flatten(report.groups))
    return csv_text([header, *rows])


def _completed(rows: list[Row], totals: Row, keys: Mapping[str, str]) -> Iterator[dict[str, Any]]:
    """Yield the keys and figures of each row, and then of whatever the rows leave out."""
    for row in rows:
        yield {key: row[key] for key in keys} | figures(row)
    if rest := remainder(rows, totals):
        yield dict.fromkeys(keys, REMAINDER) | figures(rest)


def _report(scope: Scope, totals: Row) -> SpendReport:
    def share(part: str, whole: str) -> float:
        return float(totals[part] / totals[whole]) if totals[whole] else 0.0

    return SpendReport(
        tenant_id=scope.tenant,
        period_start=scope.start // 1000,
        period_end=(scope.end + 999) // 1000,  # Round up to a whole second.
        total_spend_usdc=to_usd(totals["spend"]),
        total_blockrun_cost_usdc=to_usd(totals["cost"]),
        total_spread_usdc=to_usd(totals["spend"] - totals["cost"]),
        estimated_naive_cost_usdc=to_usd(totals["naive"]),
        cost_saved_total_usdc=to_usd(totals["naive"] - totals["spend"]),
        total_requests=totals["requests"],
        prompt_cache_hit_rate=share("cache_read", "input_with_reads_known"),
        semantic_cache_hit_rate=share("semantic_hits", "requests"),
        hash_cache_hit_rate=share("hash_hits", "requests"),
        tokens_saved_by_routing=totals["routing_tokens"],
        tokens_saved_by_compression=totals["compression_tokens"],
        tokens_saved_by_tool_pruning=totals["pruning_tokens"],
        compactions_triggered=totals["shortenings"] - totals["handoffs"],
        handoffs_triggered=totals["handoffs"],
        savings_semantic_cache=to_usd(totals["semantic_savings"]),
        savings_hash_cache=to_usd(totals["hash_savings"]),
        savings_prefix_cache=to_usd(totals["prefix_savings"]),
        savings_tool_pruning=to_usd(totals["pruning_savings"]),
        savings_history_compression=to_usd(totals["compression_savings"]),
        savings_batch=to_usd(totals["batch_savings"]),
        total_input_tokens=totals["input"],
        total_output_tokens=totals["output"],
        total_cache_read_tokens=totals["cache_read"],
        total_cache_write_tokens=totals["cache_write"],
        estimated_requests=totals["estimated_requests"],
        estimated_spend_usdc=to_usd(totals["estimated_spend"]),
        unpriced_requests=totals["unpriced_requests"],
        partly_priced_requests=totals["partly_priced_requests"],
        total_errors=totals["errors"],
        golem_requests=totals["golem_requests"],
        cache_waste_usdc=to_usd(totals["waste"]),
        cache_misses=totals["misses"],
        unpriced_cache_misses=totals["unpriced_misses"],
        by_model=[],
        by_strategy=[],
    )
