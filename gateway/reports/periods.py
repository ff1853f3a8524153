"""Calendar periods in a time zone."""

import re
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from typing import Annotated, Literal, cast
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec
from dateutil.relativedelta import relativedelta
from msgspec import Meta

from gateway._support.text import excerpt
from gateway.errors import BadRequestError
from gateway.events.timestamps import EARLIEST, from_millis, parse_rfc3339, to_millis

Period = Literal["hour", "day", "week", "month"]
CalendarPeriod = Literal["day", "week", "month"]

_MINUTE = 60_000
_MONTH = re.compile(r"\d{4}-\d\d")
_HOUR = 3_600_000
EARLIEST_LOCAL = EARLIEST + 24 * _HOUR
"""West of Greenwich, the first hours of the year 1 have no local date."""
# A query string turns an unescaped plus into a space.
_OFFSET = re.compile(r"(?P<sign>[-+ ])(?P<hours>[01][0-9]):?(?P<minutes>00|15|30|45)")
_PLUS_AS_SPACE = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$")


class RangeQuery(msgspec.Struct, kw_only=True, frozen=True, forbid_unknown_fields=True):
    """The parameters that every report takes: a tenant, and a period or a time range."""

    tenant: Annotated[str | None, Meta(description="Absent: all that the caller may see.")] = None
    period: Annotated[
        CalendarPeriod | None,
        Meta(description="The current calendar period. The default is the month."),
    ] = None
    start: Annotated[str | None, Meta(description="A date or an RFC 3339 time.")] = msgspec.field(
        name="from", default=None
    )
    end: Annotated[str | None, Meta(description="As `from`; excluded.")] = msgspec.field(
        name="to", default=None
    )

    def time_range(self, zone: tzinfo, now: float) -> tuple[int, int]:
        """Return the start and the excluded end of the range, in Unix milliseconds.

        The default is the current month. Raises BadRequestError if the range is not valid.
        """
        if self.start is None and self.end is None:
            return calendar_period(self.period or "month", round(now * 1000), zone)
        if self.period:
            raise BadRequestError("give either `period`, or `from` and `to`, not both")
        return _explicit_range(self.start, self.end, zone, round(now * 1000))


def parse_zone(name: str) -> tzinfo:
    """Return the time zone for an IANA name or a UTC offset, or raise BadRequestError."""
    found = _OFFSET.fullmatch(name)
    if found:
        offset = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"]))
        return timezone(-offset if found["sign"] == "-" else offset)
    try:
        return ZoneInfo(name[:64])
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise BadRequestError(
            f"unknown time zone {excerpt(name)}: use a name such as Asia/Kolkata, or +05:30"
        ) from None


def calendar_period(period: Period, at_millis: int, zone: tzinfo) -> tuple[int, int]:
    """Return the start and the excluded end of the period around a moment, in Unix milliseconds.

    Weeks start on Monday.
    """
    local = local_time(at_millis, zone)
    if period == "hour":
        hour = local.replace(minute=0, second=0, microsecond=0)
        start = to_millis(hour)
        if local_time(start + _HOUR, zone).minute:  # the clock changes by part of an hour
            return start, to_millis(hour + timedelta(hours=1))
        return start, start + _HOUR
    first = local.date()
    if period == "day":
        following = first + timedelta(days=1)
    elif period == "week":
        first -= timedelta(days=first.weekday())
        following = first + timedelta(weeks=1)
    else:
        first = first.replace(day=1)
        following = (first + timedelta(days=31)).replace(day=1)
    return midnight(first, zone), midnight(following, zone)


def named_period(unit: str, key: str, zone: tzinfo) -> tuple[int, int]:
    """Return the minute, hour, day, week or month that holds a date or time, or is `YYYY-MM`."""
    moment = _parse_bound(unit, f"{key}-01" if _MONTH.fullmatch(key) else key, zone)
    try:
        return unit_around(unit, moment, zone)
    except (OverflowError, ValueError):
        raise BadRequestError(f"`{unit}` is {excerpt(key)}, which is out of range") from None


def unit_around(unit: str, moment: int, zone: tzinfo) -> tuple[int, int]:
    """Return the minute, hour, day, week or month that holds a moment, in Unix milliseconds."""
    if unit == "minute":  # an old offset can have seconds
        start = moment - moment % 1000 - local_time(moment, zone).second * 1000
        return start, start + _MINUTE
    return calendar_period(cast("Period", unit), moment, zone)


def range_before(start: int, end: int, zone: tzinfo, now: int) -> tuple[int, int] | None:
    """Return the range to compare with, or None if the calendar has none.

    Whole days and months are compared with as many whole days or months. Of a range that is still
    running, only the same part is taken.
    """
    is_running = start < now < end
    if not (is_midnight(start, zone) and is_midnight(end, zone)):
        length = end - start
        earlier = start - length, now - length if is_running else start
        return earlier if earlier[0] >= EARLIEST else None
    first, last = (local_time(millis, zone).date() for millis in (start, end))
    step = relativedelta(days=(last - first).days)
    if first.day == last.day == 1:
        step = relativedelta(last, first)
    try:
        until = min(start, to_millis(local_time(now, zone) - step)) if is_running else start
        return midnight(first - step, zone), until
    except (OverflowError, ValueError):
        return None


def _explicit_range(
    start: str | None, end: str | None, zone: tzinfo, now_millis: int
) -> tuple[int, int]:
    """Parse `from` and `to` as a user wrote them. One that is left out leaves that side open."""
    first = EARLIEST if start is None else _parse_bound("from", start, zone)
    if end is None:
        # An event can be dated up to a day ahead.
        return first, max(first, now_millis + 24 * _HOUR + 1)
    last = _parse_bound("to", end, zone)
    if last <= first:
        raise BadRequestError("`to` must be later than `from`; it is excluded from the range")
    return first, last


def local_time(millis: int, zone: tzinfo) -> datetime:
    """Convert Unix milliseconds to a datetime in `zone`, no earlier than 0001-01-02 UTC."""
    return from_millis(max(millis, EARLIEST_LOCAL), zone)


def midnight(day: date, zone: tzinfo) -> int:
    """Return a day's first moment, which is not 00:00 where the clocks skip that."""
    return to_millis(datetime.combine(day, time(), zone))


def is_midnight(millis: int, zone: tzinfo) -> bool:
    """Return whether a moment is the first of its day."""
    return millis == midnight(local_time(millis, zone).date(), zone)


def _parse_bound(name: str, text: str, zone: tzinfo) -> int:
    try:
        return parse_rfc3339(_PLUS_AS_SPACE.sub(r"\1+\2", text), zone)
    except ValueError:
        raise BadRequestError(
            f"`{name}` is {excerpt(text)}: write a date (2026-03-01) or an RFC 3339 time"
        ) from None
