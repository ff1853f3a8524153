"""A view's time: its range, the range to compare it with, and the bars of its chart."""

from datetime import date, timedelta, tzinfo
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from gateway.errors import BadRequestError
from gateway.ledger import Ledger
from gateway.ledger.query import Scope
from gateway.reports.periods import (
    EARLIEST_LOCAL,
    RangeQuery,
    calendar_period,
    is_midnight,
    local_time,
    midnight,
    parse_zone,
    range_before,
    unit_around,
)
from gateway.reports.time_buckets import bucket_key, time_with_events

MAX_BARS = 120
_MINUTE, _HOUR, _DAY = 60_000, 3_600_000, 86_400_000
_UNITS = {"minute": 6 * _HOUR, "hour": 4.1 * _DAY, "day": 119 * _DAY, "week": 365 * _DAY}
"""The longest range that is drawn in each unit. Longer ones are drawn in months."""
_LONG_RANGE = 3660 * _DAY
_DAYS = {"7d": (-6, 1), "30d": (-29, 1), "yesterday": (-1, 0)}
"""The first day and the excluded last, counted from today."""

_Preset = Literal["7d", "30d", "hour", "day", "yesterday", "week", "month", "last_month", "all"]


class TimeframeQuery(RangeQuery, kw_only=True, frozen=True):
    """A zone, and either a range or a preset. The default is the last seven days."""

    tz: Annotated[str, Meta(description="An IANA name, or an offset such as +05:30.")] = "UTC"
    preset: Annotated[_Preset, Meta(description="It applies if no range is given.")] = "7d"
    through: Annotated[date | None, Meta(description="The last day, in place of `to`.")] = None


class Span(msgspec.Struct, kw_only=True):
    """A start and an excluded end, in Unix milliseconds and as `from` and `to` in the zone."""

    start_ms: int
    end_ms: int
    start: str = msgspec.field(name="from")
    end: str = msgspec.field(name="to")
    is_whole_days: bool


class Bar(Span, kw_only=True):
    """One bar of a chart."""

    keys: list[str]
    """The keys of the groups that it adds up, when spend is grouped by the timeframe's unit."""


class Timeframe(Span, kw_only=True):
    """A range of time. That of `all` runs from the first day with events to the last."""

    tz: str
    now_ms: int
    first_day: date
    last_day: date
    before: Span | None
    """The same part of the period before, if there is one."""
    unit: str
    bars: list[Bar]
    """Of a range of over ten years, only the days from the first event to the last have bars."""


def timeframe(ledger: Ledger, query: TimeframeQuery, now: float) -> Timeframe:
    """Work out a view's range in its zone, and cut it into at most `MAX_BARS` bars."""
    try:
        return _timeframe(ledger, query, parse_zone(query.tz), round(now * 1000))
    except (OverflowError, ValueError):
        raise BadRequestError("the range must lie within the years 2 to 9998") from None


def _timeframe(ledger: Ledger, query: TimeframeQuery, zone: tzinfo, now: int) -> Timeframe:
    soon = now - now % _MINUTE + _MINUTE  # so that a view asks the same for a minute
    start, end = _range(query, zone, now, soon)
    first, last = start, end
    if end - start > _LONG_RANGE:
        found = time_with_events(ledger, Scope(start, end, query.tenant))
        earliest, latest = found or (max(start, min(now, end - 1)),) * 2
        first = max(start, calendar_period("day", earliest, zone)[0])
        last = min(end, calendar_period("day", latest, zone)[1])
    before = None
    if start <= EARLIEST_LOCAL:
        start, end = first, end if query.end or query.through else last
    elif earlier := range_before(start, end, zone, soon):
        before = Span(**_span(*earlier, zone))
    unit = next((unit for unit, most in _UNITS.items() if last - first <= most), "month")
    return Timeframe(
        **_span(start, end, zone),
        tz=query.tz,
        now_ms=now,
        first_day=local_time(start, zone).date(),
        last_day=local_time(end - 1, zone).date(),
        before=before,
        unit=unit,
        bars=_bars(first, last, unit, zone),
    )


def _range(query: TimeframeQuery, zone: tzinfo, now: int, soon: int) -> tuple[int, int]:
    if query.through and query.end:
        raise BadRequestError("give either `to` or `through`, not both")
    to = (query.through + timedelta(days=1)).isoformat() if query.through else query.end
    if query.start or to or query.period:
        start, end = RangeQuery(period=query.period, start=query.start, end=to).time_range(
            zone, now / 1000
        )
        if query.start and not to:
            end = calendar_period("day", max(start, now), zone)[1]
        return max(start, EARLIEST_LOCAL), end
    match query.preset:
        case "all":
            return EARLIEST_LOCAL, now + _DAY + 1  # An event can be dated up to a day ahead.
        case "hour":
            return soon - _HOUR, soon
        case "last_month":
            return calendar_period("month", calendar_period("month", now, zone)[0] - 1, zone)
        case "day" | "week" | "month":
            return calendar_period(query.preset, now, zone)
    today = local_time(now, zone).date()
    start, end = (midnight(today + timedelta(days), zone) for days in _DAYS[query.preset])
    return start, end


def _bars(start: int, end: int, unit: str, zone: tzinfo) -> list[Bar]:
    edges = [start]
    while edges[-1] < end:
        following = unit_around(unit, edges[-1], zone)[1]
        edges.append(min(end, max(following, edges[-1] + _MINUTE)))
    step = -(-(len(edges) - 1) // MAX_BARS)
    runs = (edges[at : at + step + 1] for at in range(0, len(edges) - 1, step))
    return [
        Bar(**_span(run[0], run[-1], zone), keys=[_key(unit, at, zone) for at in run[:-1]])
        for run in runs
    ]


def _key(unit: str, millis: int, zone: tzinfo) -> str:
    if unit in ("minute", "hour"):
        return bucket_key(unit, millis, zone)
    first = local_time(unit_around(unit, millis, zone)[0], zone)
    return bucket_key(unit, first.toordinal() - 1, zone)


def _span(start: int, end: int, zone: tzinfo) -> dict[str, Any]:
    def text(millis: int) -> str:
        local = local_time(millis, zone)
        return (local.date() if is_midnight(millis, zone) else local).isoformat()

    return {
        "start_ms": start,
        "end_ms": end,
        "start": text(start),
        "end": text(end),
        "is_whole_days": is_midnight(start, zone) and is_midnight(end, zone),
    }
