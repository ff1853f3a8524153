"""The report of the runtimes' cache hit rates and overhead, beside their limits.

Unlike the metrics, it can be narrowed to one tenant.
"""

from collections.abc import Sequence
from datetime import UTC
from itertools import accumulate
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from gateway.events.types import LAYERS
from gateway.ledger import Ledger
from gateway.ledger.query import Aggregation, Count, Largest, Measure, Row, Scope, Sum
from gateway.ledger.tables import EVENTS
from gateway.metrics import thresholds
from gateway.pipeline.submission import GOLEM_SOURCES
from gateway.reports.periods import CalendarPeriod, RangeQuery

RECENT_MILLIS = 300_000

_FROM_GOLEMS = f"source IN ({', '.join(repr(source.value) for source in GOLEM_SOURCES)})"
_RATES: dict[str, Measure] = {
    "requests": Count("type IN ('InferenceEnd', 'CacheHit')"),
    "errors": Count("type = 'InferenceError'"),
    "golem_requests": Count(f"type IN ('InferenceEnd', 'CacheHit') AND {_FROM_GOLEMS}"),
    "golem_hits": Count(f"type = 'CacheHit' AND {_FROM_GOLEMS}"),
    "reads": Sum("cache_read_tokens"),
    "input": Sum("input_tokens", "cache_read_tokens IS NOT NULL"),
}
# The full profile has its own limit, as it does in the alerts.
_IS_FULL = "(coalesce(pipeline_profile, '') = 'full')"


class _PipelinePart(NamedTuple):
    layer: int | None
    name: str
    column: str
    condition: str
    limits: thresholds.Latency


class PerformanceQuery(RangeQuery, kw_only=True, frozen=True):
    """The parameters of the performance report, which covers the last five minutes by default."""

    period: Annotated[
        CalendarPeriod | None,
        Meta(description="The current one, in UTC. The default is the last five minutes."),
    ] = None


class HitRate(msgspec.Struct):
    """A cache hit rate from 0 to 1, or null without traffic, and its alert threshold."""

    rate: float | None
    threshold: Annotated[float, Meta(description="A rate below it alerts.")]


class Overhead(msgspec.Struct):
    """The 95th percentile time of one layer or of the whole pipeline, beside its limits."""

    layer: Annotated[int | None, Meta(description="Null: the whole pipeline.")]
    name: str
    requests: int
    p95_ms: Annotated[float | None, Meta(description="A reported time, at most 2% too high.")]
    target_ms: float
    threshold_ms: float


class PerformanceReport(msgspec.Struct, kw_only=True):
    """The cache hit rates and pipeline overhead of a period. Its bounds are Unix seconds."""

    tenant_id: str | None
    period_start: int
    period_end: int
    total_requests: int
    cache_hits: HitRate
    prefix_cache_hits: HitRate
    overhead: list[Overhead]
    total_errors: int = 0


def performance_report(ledger: Ledger, query: PerformanceQuery, now: float) -> PerformanceReport:
    """Compute the cache hit rates, and each layer's 95th percentile time, from the ledger."""
    if query.period or query.start or query.end:
        scope = Scope(*query.time_range(UTC, now), query.tenant)
    else:
        end = round(now * 1000) + 1
        scope = Scope(end - RECENT_MILLIS, end, query.tenant)
    parts = [
        *(
            _PipelinePart(n, job, f"l{n}_ms", "TRUE", thresholds.LAYERS[n])
            for n, job in LAYERS.items()
        ),
        _PipelinePart(None, "whole pipeline", "pipeline_ms", f"NOT {_IS_FULL}", thresholds.TOTAL),
        _PipelinePart(
            None, "whole pipeline, full profile", "pipeline_ms", _IS_FULL, thresholds.FULL_TOTAL
        ),
    ]
    (sums,), *histograms = ledger.aggregate(
        [Aggregation(EVENTS, scope, _RATES), *(_histogram(scope, part) for part in parts)]
    )

    def rate(part: str, whole: str) -> float | None:
        return float(sums[part] / sums[whole]) if sums[whole] else None

    return PerformanceReport(
        tenant_id=scope.tenant,
        period_start=scope.start // 1000,
        period_end=(scope.end + 999) // 1000,  # Round up to a whole second.
        total_requests=sums["requests"],
        total_errors=sums["errors"],
        cache_hits=HitRate(rate("golem_hits", "golem_requests"), thresholds.CACHE_HIT_RATE_FLOOR),
        prefix_cache_hits=HitRate(rate("reads", "input"), thresholds.PREFIX_CACHE_HIT_RATE_FLOOR),
        overhead=[
            Overhead(part.layer, part.name, sum(r["count"] for r in rows), _p95(rows), *part.limits)
            for part, rows in zip(parts, histograms, strict=True)
        ],
    )


def _histogram(scope: Scope, part: _PipelinePart) -> Aggregation:
    """Return the aggregation that counts a pipeline part's times in buckets.

    Each bucket is 2% wider than the last, so there are some thousand at most, however many rows
    there are.
    """
    measures: dict[str, Measure] = {"count": Count(), "largest": Largest(part.column)}
    bucket = f"ceil(ln({part.column} + 1e-9) * 51)"
    where = f"{part.column} IS NOT NULL AND {part.condition}"
    return Aggregation(EVENTS, scope, measures, where, {"bucket": bucket})


def _p95(buckets: Sequence[Row]) -> float | None:
    ranks = list(accumulate(bucket["count"] for bucket in buckets))
    for bucket, rank in zip(buckets, ranks, strict=True):
        if 100 * rank >= 95 * ranks[-1]:
            return float(f"{bucket['largest']:.5g}")  # Times are stored in single precision.
    return None
