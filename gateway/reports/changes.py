"""What changed: the names whose spend differs most between two periods."""

from datetime import tzinfo
from typing import Annotated

import msgspec
from msgspec import Meta

from gateway.errors import BadRequestError
from gateway.events.money import to_usd
from gateway.ledger import Ledger
from gateway.ledger.query import SPEND, Aggregation, Count, Measure, Row, Size, Sum
from gateway.ledger.tables import EVENTS
from gateway.reports.filters import GROUPINGS, TIME_UNITS, FilteredQuery, check_names, column_of
from gateway.reports.periods import RangeQuery, parse_zone, range_before
from gateway.reports.scope import scope_of

_USUAL_KINDS = ("session", "user", "feature", "golem", "model")
_LEAST_SHARE = 0.1  # of the largest change


class ChangesQuery(FilteredQuery, kw_only=True, frozen=True):
    """The parameters of a comparison. Without `before_from`, it is with the period just before."""

    before_from: str | None = None
    before_to: str | None = None
    by: Annotated[
        tuple[str, ...],
        Meta(max_length=10, description="Groupings other than times, such as tag:team."),
    ] = ()
    limit: Annotated[int, Meta(ge=1, le=1000)] = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("by", self.by, [name for name in GROUPINGS if name not in TIME_UNITS])


class Change(msgspec.Struct):
    """One name's spend in both periods, in US dollars."""

    kind: str
    name: str
    before_usd: float
    now_usd: float
    change_usd: float


class ChangesReport(msgspec.Struct, kw_only=True):
    """The spend of two periods, whose bounds are Unix seconds, and the largest changes."""

    period_start: int
    period_end: int
    before_start: int
    before_end: int
    before_requests: int
    before_usd: float
    now_usd: float
    change_usd: float
    changes: list[Change]


def changes_report(ledger: Ledger, query: ChangesQuery, now: float) -> ChangesReport:
    """Compare the spend of two periods, in total and by each kind of name."""
    scope, zone = scope_of(query, now), parse_zone(query.tz)
    start, end = _range_before(query, scope.start, scope.end, zone, now)
    both = scope._replace(start=min(start, scope.start), end=max(end, scope.end))
    is_now, is_before = _within(scope.start, scope.end), _within(start, end)
    where = f"{query.condition} AND naive_cost_nanos IS NOT NULL AND ({is_now} OR {is_before})"
    change = (
        f"(CASE WHEN {is_now} THEN {SPEND} ELSE 0 END"
        f" - CASE WHEN {is_before} THEN {SPEND} ELSE 0 END)"
    )
    sums: dict[str, Measure] = {"now": Sum(SPEND, is_now), "before": Sum(SPEND, is_before)}
    kinds = list(dict.fromkeys(query.by or _USUAL_KINDS))
    by_size: dict[str, Measure] = {**sums, "size": Size(change)}
    most = query.limit + 1  # the calls that have no name may take a row
    (totals,), *lists = ledger.aggregate(
        [
            Aggregation(EVENTS, both, {**sums, "requests": Count(is_before)}, where),
            *(
                Aggregation(EVENTS, both, by_size, where, {"name": _key(kind)}, ("size",), most)
                for kind in kinds
            ),
        ]
    )
    return ChangesReport(
        period_start=scope.start // 1000,
        period_end=(scope.end + 999) // 1000,
        before_start=start // 1000,
        before_end=(end + 999) // 1000,
        before_requests=totals["requests"],
        **_amounts(totals),
        changes=_largest(dict(zip(kinds, lists, strict=True)), query),
    )


def _key(kind: str) -> str:
    return f"coalesce({column_of(kind)}, '')"


def _within(start: int, end: int) -> str:
    return f"(timestamp >= {start:d} AND timestamp < {end:d})"


def _amounts(row: Row) -> dict[str, float]:
    before, now = row["before"], row["now"]
    return {
        "before_usd": to_usd(before),
        "now_usd": to_usd(now),
        "change_usd": to_usd(now - before),
    }


def _largest(by_kind: dict[str, list[Row]], query: ChangesQuery) -> list[Change]:
    """Return the largest changes. Of the usual kinds, those that explain little are left out."""
    ranked: list[tuple[int, Change]] = []
    for kind, rows in by_kind.items():
        if query.by or len(rows) > 1:  # the only name explains nothing
            moved = [row for row in rows if row["name"] and row["size"]]
            ranked += enumerate(Change(kind, row["name"], **_amounts(row)) for row in moved)
    least = 0 if query.by else _LEAST_SHARE * max((_size(c) for _, c in ranked), default=0)
    # The first of each kind goes before the second of any, so one cause is named from every side.
    ranked.sort(key=lambda entry: (entry[0], -_size(entry[1])))
    chosen = [change for _, change in ranked if _size(change) >= least][: query.limit]
    return sorted(chosen, key=_size, reverse=True)


def _size(change: Change) -> float:
    return abs(change.change_usd)


def _range_before(
    query: ChangesQuery, start: int, end: int, zone: tzinfo, now: float
) -> tuple[int, int]:
    """Return the range to compare with: of a period that is still running, only the same part."""
    if query.before_from and query.before_to:
        return RangeQuery(start=query.before_from, end=query.before_to).time_range(zone, now)
    if query.before_from or query.before_to:
        raise BadRequestError("give both `before_from` and `before_to`, or neither")
    soon = round(now * 1000) + 1
    if query.start and not query.end:
        end = max(soon, start + 1)
    before = range_before(start, end, zone, soon)
    if before is None:
        raise BadRequestError("no period comes before this one: give a later `from`")
    return before
