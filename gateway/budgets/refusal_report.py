"""The report on refused calls: who was refused, and by which budget."""

from collections import Counter
from collections.abc import Callable
from typing import Annotated

import msgspec
from msgspec import Meta

from gateway.budgets.enforcement import Cause
from gateway.budgets.refusals import Refusals, Refused, Via
from gateway.reports.periods import RangeQuery, parse_zone

_HOUR_MILLIS = 3_600_000


class RefusalsQuery(RangeQuery, kw_only=True, frozen=True):
    """The parameters of the report. Its range is widened to whole hours of UTC."""

    tz: str = "UTC"
    budget: str | None = None
    user: str | None = None
    golem: str | None = None
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 100


class RefusedCalls(msgspec.Struct, kw_only=True):
    """The calls of one caller that one budget, or a suspension, refused."""

    tenant_id: str | None
    user_id: str | None
    golem_id: str | None
    key_id: str | None
    budget: str | None
    member: str | None
    cause: Cause
    via: Via
    is_remainder: bool
    """Whether it adds up callers whose ids the gateway had no room to keep."""
    calls: int
    last_at: int


class RefusalsReport(msgspec.Struct, kw_only=True):
    """The refused calls of a period. Times are Unix seconds."""

    period_start: int
    period_end: int
    complete_since: int
    """Refusals from before this time may have been forgotten."""
    total_calls: int
    by_budget: dict[str, int]
    refusals: list[RefusedCalls]
    """The callers who were refused most often, up to the limit."""
    unlisted_calls: int


def refusals_report(
    refusals: Refusals, query: RefusalsQuery, readable: Callable[[str], str], now: float
) -> RefusalsReport:
    """Add up the refusals. The query's user is as stored, and its budget may be as it is shown."""
    start, end = query.time_range(parse_zone(query.tz), now)
    start, end = (start - start % _HOUR_MILLIS) // 1000, (end + -end % _HOUR_MILLIS) // 1000
    rows, complete_since = refusals.read()
    calls: Counter[Refused] = Counter()
    last_at: dict[Refused, int] = {}
    by_budget: Counter[str] = Counter()
    for refused, count, at in rows:
        if start <= at < end and _passes(refused, query, readable):
            calls[refused] += count
            last_at[refused] = max(at, last_at.get(refused, at))
            if refused.budget:
                by_budget[refused.budget] += count
    listed = [
        RefusedCalls(**refused._asdict(), calls=count, last_at=last_at[refused])
        for refused, count in calls.most_common(query.limit)
    ]
    return RefusalsReport(
        period_start=start,
        period_end=end,
        complete_since=complete_since,
        total_calls=calls.total(),
        by_budget=dict(by_budget.most_common()),
        refusals=listed,
        unlisted_calls=calls.total() - sum(row.calls for row in listed),
    )


def _passes(refused: Refused, query: RefusalsQuery, readable: Callable[[str], str]) -> bool:
    return (
        query.tenant in (None, refused.tenant_id)
        and query.user in (None, refused.user_id)
        and query.golem in (None, refused.golem_id)
        and (
            query.budget in (None, refused.budget) or query.budget == readable(refused.budget or "")
        )
    )
