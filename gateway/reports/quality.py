"""What failed, and how far the ledger's figures can be trusted."""

import msgspec

from gateway.ledger import Ledger
from gateway.ledger.query import AT_LEAST_ONE, EVERYTHING, Aggregation, Count, Largest, Measure, Sum
from gateway.ledger.tables import ANALYTICS, EVENTS
from gateway.metrics.rejections import RejectionLog, Rejections, Unread
from gateway.reports.doubles import LikelyDouble, likely_doubles
from gateway.reports.filters import FilteredQuery
from gateway.reports.scope import scope_of
from gateway.reports.tag_quality import MissingTag, TagsLeftOut, tag_quality
from gateway.reports.truncation import Truncated, cut_lists

MAX_ROWS = 1000
"""In each list. Those with the most events come first."""

_LAST: dict[str, Measure] = {"events": Count(), "last_at": Largest("timestamp")}
_DOUBTS: dict[str, Measure] = {
    "calls": Sum(AT_LEAST_ONE),
    "unpriced": Sum(AT_LEAST_ONE, "cost_source = 'unpriced'"),
    "partly_priced": Sum(AT_LEAST_ONE, "cost_source = 'partial'"),
    "estimated": Sum(AT_LEAST_ONE, "estimated"),
    "input_tokens": Sum("input_tokens"),
    "output_tokens": Sum("output_tokens"),
    "missing": Largest("CASE WHEN cost_source = 'partial' THEN priced_as END"),
}


class Failures(msgspec.Struct):
    """The failed calls that share a model, a provider and a kind of error."""

    model: str | None
    provider: str | None
    error_type: str | None
    events: int
    last_at: int
    """In Unix seconds."""


class FailureReport(msgspec.Struct):
    """The failed calls of a period."""

    failures: list[Failures]
    truncated: Truncated = ()


class DoubtfulCalls(msgspec.Struct):
    """One model's calls that are unpriced, partly priced or estimated."""

    model: str | None
    provider: str | None
    calls: int
    unpriced: int
    partly_priced: int
    estimated: int
    input_tokens: int
    output_tokens: int
    missing: str | None
    """How one of the partly priced calls was priced, and what it lacked."""


class Sender(msgspec.Struct):
    """A way in, or one scope of OTLP, and the time of its latest event in Unix seconds."""

    source: str | None
    reported_by: str | None
    events: int
    last_at: int


class QualityReport(msgspec.Struct):
    """The doubts about a period's calls, and the state of the senders."""

    models: list[DoubtfulCalls]
    rejected: list[Rejections]
    """Since this gateway started. Only the tenant filters them."""
    sources: list[Sender]
    """Of all time. Only the tenant filters them."""
    likely_doubles: list[LikelyDouble] = []
    """The newest first."""
    missing_tags: list[MissingTag] = []
    tags_left_out: list[TagsLeftOut] = []
    unread: list[Unread] = []
    """Since this gateway started. Only the tenant filters them."""
    truncated: Truncated = ()
    """It has `compared_calls` if only the period's newest calls were searched for doubles."""


def failure_report(ledger: Ledger, query: FilteredQuery, now: float) -> FailureReport:
    """Group a period's failed calls by model and kind."""
    where = f"{query.condition} AND type = 'InferenceError'"
    keys = _keys("model", "provider", "error_type")
    failures = Aggregation(
        EVENTS, scope_of(query, now), _LAST, where, keys, ("events",), MAX_ROWS + 1
    )
    (rows,) = ledger.aggregate([failures])
    truncated = cut_lists(MAX_ROWS, failures=rows)
    return FailureReport(
        [Failures(**row | {"last_at": row["last_at"] // 1000}) for row in rows], truncated
    )


def quality_report(
    rejections: RejectionLog, ledger: Ledger, query: FilteredQuery, now: float
) -> QualityReport:
    """List a period's doubtful calls and likely doubles, the rejections, and the sources."""
    where = f"{query.condition} AND (cost_source IN ('unpriced', 'partial') OR estimated)"
    keys, ever = _keys("model", "provider"), EVERYTHING._replace(tenant=query.tenant)
    models, sources, (analytics,) = ledger.aggregate(
        [
            Aggregation(
                EVENTS, scope_of(query, now), _DOUBTS, where, keys, ("calls",), MAX_ROWS + 1
            ),
            Aggregation(
                EVENTS, ever, _LAST, None, _keys("source", "reported_by"), ("events",), MAX_ROWS + 1
            ),
            Aggregation(ANALYTICS, ever, _LAST),
        ]
    )
    doubles: list[LikelyDouble] = []
    is_complete = True
    if len(sources) > 1:  # a double takes two reporters
        doubles, is_complete = likely_doubles(ledger, scope_of(query, now), query.condition)
    unread = rejections.unread(query.tenant)
    truncated = cut_lists(
        MAX_ROWS, models=models, sources=sources, likely_doubles=doubles, unread=unread
    )
    tags = tag_quality(ledger, query, now)
    truncated += tags.truncated
    if not is_complete:
        truncated += ("compared_calls",)
    if analytics["events"]:
        sources.append({"source": "analytics", "reported_by": None, **analytics})
    return QualityReport(
        [DoubtfulCalls(**row) for row in models],
        rejections.read(query.tenant),
        [Sender(**row | {"last_at": row["last_at"] // 1000}) for row in sources],
        likely_doubles=doubles,
        missing_tags=tags.missing_tags,
        tags_left_out=tags.tags_left_out,
        unread=unread,
        truncated=truncated,
    )


def _keys(*columns: str) -> dict[str, str]:
    return {column: f"nullif({column}, '')" for column in columns}
