"""What the rest of a period is likely to cost, judged by the same hours of the last four weeks."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import tzinfo
from functools import lru_cache

from gateway.ledger.query import SPEND, Aggregation, Row, Scope, Sum, TimeBucket
from gateway.ledger.tables import EVENTS
from gateway.reports.periods import calendar_period, local_time

HOUR = 3_600_000
_DAY = 24 * HOUR
_HISTORY = 28 * _DAY
_HALF_LIFE = 7 * _DAY
_LONGEST_AHEAD = 366 * _DAY
_SATURDAY = 5

_Slot = tuple[bool, int]
"""Whether it is the weekend, and the hour of the day."""


class Pace:
    """The usual spend in each hour of a weekday and of a weekend, in nano-dollars."""

    def __init__(self, history: Iterable[Row], now: int, zone: tzinfo) -> None:
        """Take the rows that answer `history_query`."""
        self._zone = zone
        spend: dict[int, int] = defaultdict(int)
        for row in history:
            if row["spend"]:
                spend[row["hour"]] += row["spend"]
        # The time before the first spend says nothing, since nobody was sending yet.
        first = min(spend, default=now)
        self.days = (now - first) / _DAY
        """How many days of history it rests on."""
        sums: dict[_Slot, float] = defaultdict(float)
        weights: dict[_Slot, float] = defaultdict(float)
        for hour in range(first, now - HOUR + 1, HOUR):
            slot, weight = _slot(hour, zone), 0.5 ** ((now - hour) / _HALF_LIFE)
            sums[slot] += weight * spend.get(hour, 0)
            weights[slot] += weight
        self._usual = {slot: sums[slot] / weights[slot] for slot in sums}
        since_midnight = now - calendar_period("day", first, zone)[0]
        self._mean = sum(spend.values()) * HOUR / max(HOUR, since_midnight)

    def spend_between(self, start: int, end: int) -> int:
        """Return the likely spend of a time to come."""
        return round(sum(nanos for _, nanos in self._hours(start, end)))

    def time_of_spending(self, nanos: int, start: int, end: int) -> int | None:
        """Return the end of the hour by which this much is likely spent, if that is before `end`."""
        left = float(nanos)
        for until, spend in self._hours(start, end):
            left -= spend
            if left < 0:
                return until
        return None

    def _hours(self, start: int, end: int) -> Iterator[tuple[int, float]]:
        """Yield the end and the likely spend of each hour, or part of one, in a range."""
        for hour in range(start - start % HOUR, end, HOUR):
            is_weekend, of_day = _slot(hour, self._zone)
            on_other_days = self._usual.get((not is_weekend, of_day), self._mean)
            usual = self._usual.get((is_weekend, of_day), on_other_days)
            until = min(end, hour + HOUR)
            yield until, usual * (until - max(start, hour)) / HOUR


def can_forecast(scope: Scope, now: int) -> bool:
    """Return whether a range is still running, and ends within a year."""
    return scope.start <= now < scope.end <= now + _LONGEST_AHEAD


def history_query(
    scope: Scope, now: int, where: str | None = None, keys: Mapping[str, str] | None = None
) -> Aggregation:
    """Return the query for each recent hour's spend under the scope's filters, whatever its range."""
    recent = scope._replace(start=now - now % HOUR - _HISTORY, end=now + 1)
    spend = {"spend": Sum(SPEND)}
    return Aggregation(EVENTS, recent, spend, where, {**(keys or {}), "hour": TimeBucket(HOUR)})


@lru_cache(16_384)
def _slot(hour: int, zone: tzinfo) -> _Slot:
    local = local_time(hour, zone)
    return local.weekday() >= _SATURDAY, local.hour
