"""SQL that puts each row in its minute, hour, day, week or month in a time zone, and their keys.

The SQL is plain arithmetic on the zone's offsets, which come from `zoneinfo`. So both stores cut
time as Python does, whichever time zone data they have themselves.
"""

from bisect import bisect_left
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache
from math import gcd

from gateway.events.timestamps import EARLIEST, to_millis
from gateway.ledger import Ledger
from gateway.ledger.query import Aggregation, Count, Largest, Measure, Scope, TimeKey
from gateway.ledger.tables import EVENTS
from gateway.reports.periods import EARLIEST_LOCAL, local_time

_DAY = 86_400_000
_CLOCK_UNITS = {"minute": 60_000, "hour": 3_600_000}
_LONG_RANGE = 1000 * _DAY
_SEARCHED_AT_ONCE = 256 * _DAY
_FIRST_CHANGE = to_millis(datetime(1840, 1, 1, tzinfo=UTC))  # no zone has one before 1844
_LAST_CHANGE = to_millis(datetime(9999, 1, 1, tzinfo=UTC))


def narrowed(ledger: Ledger, scope: Scope, zone: tzinfo) -> Scope:
    """Cut a long range down to the time that has events, so that it has few changes of the clock.

    Use it for all of a report's queries. They then agree, whatever arrives meanwhile.
    """
    if scope.end - scope.start < _LONG_RANGE or _is_fixed(zone):
        return scope
    found = time_with_events(ledger, scope)
    if not found:
        return scope._replace(end=scope.start)
    # The margin keeps a call whose time a merge moves meanwhile.
    first, last = found[0] - _DAY, found[1] + _DAY
    return scope._replace(start=max(scope.start, first), end=min(scope.end, last))


def time_with_events(ledger: Ledger, scope: Scope) -> tuple[int, int] | None:
    """Return the times of the first and the last event in scope, or None if it has none."""
    measures: dict[str, Measure] = {
        "events": Count(),
        "minus_first": Largest("-timestamp"),
        "last": Largest("timestamp"),
    }
    ((found,),) = ledger.aggregate([Aggregation(EVENTS, scope, measures)])
    return (-found["minus_first"], found["last"]) if found["events"] else None


def time_key(unit: str, zone: tzinfo, scope: Scope) -> TimeKey:
    """Return the grouping by a unit of time."""
    changes = _clock_changes(zone, scope.start, scope.end)
    offsets = [_offset(at, zone) for at in (scope.start, *changes)]
    millis = gcd(_CLOCK_UNITS.get(unit, _DAY), EARLIEST_LOCAL, *changes, *offsets)
    return TimeKey(bucket_sql(unit, zone, scope), millis)


def bucket_sql(unit: str, zone: tzinfo, scope: Scope) -> str:
    """Return the SQL for the bucket of a row in scope. It is an integer that grows with time."""
    time = "timestamp"
    if scope.start < EARLIEST_LOCAL:
        time = f"greatest(timestamp, {EARLIEST_LOCAL})"
    changes = [scope.start, *_clock_changes(zone, scope.start, scope.end)]
    if unit in _CLOCK_UNITS:
        return _by_time([case for at in changes for case in _clock_cases(unit, zone, at, time)])
    offset = _by_time([(at, str(_offset(at, zone))) for at in changes])
    day = _quotient(f"{time} + ({offset}) + {-EARLIEST}", _DAY)  # since Monday 0001-01-01
    if unit == "month":
        return f"{day} - {_days_into_month(day)}"
    return f"{_quotient(day, 7)} * 7" if unit == "week" else day


def bucket_key(unit: str, bucket: int, zone: tzinfo) -> str:
    """Return the key that a report gives a bucket, such as `2026-03` or `2026-03-01`."""
    if unit in _CLOCK_UNITS:
        return _clock_start(unit, bucket, zone).isoformat()
    day = date.fromordinal(bucket + 1).isoformat()
    return day[:7] if unit == "month" else day


def _clock_cases(unit: str, zone: tzinfo, since: int, time: str) -> list[tuple[int, str]]:
    """Return the SQL for the start of a minute or an hour, until the clock next changes."""
    size = _CLOCK_UNITS[unit]
    shift = _offset(since, zone) - EARLIEST  # SQL's remainder of a negative number is negative
    whole = since + -(since + shift) % size
    cases = [(whole, f"{time} - ({time} + {shift}) % {size}")]
    if whole > since and _offset(since - size, zone) != _offset(since, zone):
        # The clock was set to the middle of an hour. The rest of it joins any hour of that name.
        start = to_millis(_clock_start(unit, since, zone))
        is_same = bucket_key(unit, start, zone) == bucket_key(unit, since, zone)
        return [(since, f"CAST({start if is_same else since} AS BIGINT)"), *cases]
    return cases


def _clock_start(unit: str, millis: int, zone: tzinfo) -> datetime:
    local = local_time(millis, zone).replace(second=0, microsecond=0)
    return local.replace(minute=0) if unit == "hour" else local


def _by_time(cases: Sequence[tuple[int, str]]) -> str:
    """Return SQL that takes each expression from its time on, and the first before that too."""
    (_, first), *later = cases
    # The latest is tried first, since most rows are recent.
    whens = " ".join(f"WHEN timestamp >= {since} THEN {sql}" for since, sql in reversed(later))
    return f"CASE {whens} ELSE {first} END" if later else first


def _days_into_month(day: str) -> str:
    """Return SQL for the day of the month less one, by the Gregorian calendar's cycles.

    Years start on 1 March here, so that a leap day comes last. Four centuries then have 146,097
    days, four years 1,461, and five months 153.
    """
    of_century = _quotient(f"(4 * ({day} + 306) + 3) % 146097", 4)
    of_year = _quotient(f"(4 * {of_century} + 3) % 1461", 4)
    return _quotient(f"(5 * {of_year} + 2) % 153", 5)


def _quotient(dividend: str, divisor: int) -> str:
    # The stores spell integer division differently. A double is exact for numbers of this size.
    return f"CAST(floor(({dividend}) / {divisor}) AS BIGINT)"


def _clock_changes(zone: tzinfo, start: int, end: int) -> list[int]:
    """Return the moments within a range from which the zone has another offset."""
    if _is_fixed(zone):
        return []
    first = max(start, _FIRST_CHANGE) // _SEARCHED_AT_ONCE * _SEARCHED_AT_ONCE
    stretches = range(first, min(end, _LAST_CHANGE), _SEARCHED_AT_ONCE)
    return [at for since in stretches for at in _search(zone, since) if start < at < end]


@lru_cache(4096)
def _search(zone: tzinfo, since: int) -> list[int]:
    """Find the changes of one stretch. `zoneinfo` does not list them, but no day has two."""
    return [
        _change_after(day, zone)
        for day in range(since, since + _SEARCHED_AT_ONCE, _DAY)
        if _offset(day, zone) != _offset(day + _DAY, zone)
    ]


def _change_after(day: int, zone: tzinfo) -> int:
    before = _offset(day, zone)
    moments = range(day, day + _DAY)
    return day + bisect_left(moments, True, key=lambda at: _offset(at, zone) != before)


def _offset(millis: int, zone: tzinfo) -> int:
    offset = local_time(min(millis, _LAST_CHANGE), zone).utcoffset() or timedelta()
    return offset // timedelta(milliseconds=1)


def _is_fixed(zone: tzinfo) -> bool:
    return zone.utcoffset(None) is not None
