"""The spend against each budget, read from the ledger and then updated as events arrive."""

import heapq
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateway._support.clock import Clock
from gateway._support.logs import fields
from gateway.budgets.rules import Account, Budget, Member, Selector
from gateway.events.batch import EventBatch
from gateway.events.tag_columns import tag_values
from gateway.events.tags import PREFIX, tag_sql
from gateway.ledger import Ledger
from gateway.ledger.query import QUARTER_HOUR, SPEND, Aggregation, Count, Measure, Row, Scope, Sum
from gateway.ledger.tables import EVENTS, Columns
from gateway.prices.names import base_model
from gateway.reports.periods import Period, calendar_period

log = logging.getLogger(__name__)

MAX_MEMBERS = 200_000
"""The members whose spend one budget keeps for a period."""
MAX_MEMBERS_IN_ALL = 1_000_000

_MEASURES: dict[str, Measure] = {
    "spend": Sum(SPEND),
    "unpriced": Count("cost_source = 'unpriced'"),
}
_AHEAD_MILLIS = 2 * 86_400_000  # an event may be dated up to a day ahead


def model_name(model: str) -> str:
    """Return the name under which budgets count a model, whatever its spelling and release date.

    A request says `gpt-4o` and its reply `gpt-4o-2024-08-06`, and one budget must see both.
    """
    return base_model(model) or model


def sql_of(column: str) -> str:
    """Return what the ledger is asked for one of a selector's columns."""
    return tag_sql(column.removeprefix(PREFIX)) if column.startswith(PREFIX) else column


def selected_by(columns: Sequence[str], row: Mapping[str, Any]) -> Member:
    """Return a stored row's values in these columns, as a budget's selector has them."""
    return tuple(model_name(row[c]) if c == "model" and row[c] else row[c] for c in columns)


@dataclass
class Tally:
    """One period's spend in nano-dollars, by member, and its number of calls without a price."""

    spend: dict[Member, int] = field(default_factory=dict)
    unpriced: int = 0


class _Counted(NamedTuple):
    """What a budget counts. Budgets that differ only in name, limit or mode share their sums."""

    selector: Selector
    member_columns: tuple[str, ...]
    period: Period
    zone: tzinfo

    @classmethod
    def by(cls, budget: Budget) -> "_Counted":
        return cls(budget.selector, budget.member_columns, budget.period, budget.zone)


class _Meter:
    """The tallies of one `_Counted`, which are whole for the periods in a known range of time."""

    def __init__(self, counted: _Counted, now: int, max_members: int) -> None:
        self.counted = counted
        self.budgets: list[Budget] = []
        self.max_members = max_members
        self.tallies: dict[int, Tally] = {}
        self._latest = calendar_period(counted.period, now, counted.zone)
        self._current_start = self.whole_from = self._latest[0]
        self.whole_until = self._latest[1] + _AHEAD_MILLIS

    def period(self, millis: int) -> tuple[int, int]:
        bounds = self._latest
        if not bounds[0] <= millis < bounds[1]:
            bounds = calendar_period(self.counted.period, millis, self.counted.zone)
            self._latest = bounds
        return bounds

    def is_whole(self, now: int) -> bool:
        start, end = self.period(now)
        return self.whole_from <= start and end <= self.whole_until

    def forget_the_past(self, now: int) -> None:
        """Keep the period that was current before this one, in case the clock steps back."""
        start = self.period(now)[0]
        if start > self._current_start:
            self.whole_from = max(self.whole_from, self._current_start)
            self.tallies = {s: t for s, t in self.tallies.items() if s >= self.whole_from}
        self._current_start = start

    def add(self, millis: int, member: Member, spend: int, unpriced: int) -> int:
        """Return what the member has then spent in the period."""
        if millis < self.whole_from:
            return 0
        start = self.period(millis)[0]
        tally = self.tallies.get(start) or self.tallies.setdefault(start, Tally())
        tally.unpriced += unpriced
        total = tally.spend[member] = tally.spend.get(member, 0) + spend
        self._trim(tally)
        return total

    def add_many(
        self, millis: int, split: Sequence[NDArray[Any]], spend: NDArray[Any], unpriced: int
    ) -> None:
        """Add the spend of many members, who are given by column, or of as many as fit."""
        tally = self.tallies.setdefault(self.period(millis)[0], Tally())
        tally.unpriced += unpriced
        room = self._room_for(len(spend))
        kept = slice(None) if room == len(spend) else np.argpartition(-spend, room)[:room]
        names = ([name or None for name in column[kept].tolist()] for column in split)
        members = list(zip(*names, strict=True)) if split else [()] * room
        amounts = spend[kept].tolist()
        whole = dict(zip(members, amounts, strict=True))
        if not tally.spend and len(whole) == room:
            tally.spend = whole
        else:  # several rows are one member's, such as those of a model's spellings
            for member, amount in zip(members, amounts, strict=True):
                self.add(millis, member, amount, 0)

    def limit_members(self, max_members: int) -> None:
        self.max_members = max_members
        for tally in self.tallies.values():
            self._trim(tally)

    def _trim(self, tally: Tally) -> None:
        if len(tally.spend) > self.max_members:
            by_spend = sorted(tally.spend.items(), key=itemgetter(1), reverse=True)
            tally.spend = dict(by_spend[: self._room_for(len(by_spend))])

    def _room_for(self, members: int) -> int:
        """Return how many of the members to keep, and warn if that is not all."""
        if members <= self.max_members or not self.counted.member_columns:
            return members
        log.warning(
            "a budget has too many members, and forgets the spend of the smallest",
            extra=fields(budget=str(self.counted.selector), limit=self.max_members),
        )
        return self.max_members * 3 // 4


class _Grouping(NamedTuple):
    """The columns that meters select by and split by. Those alike share a grouping of events."""

    selected: tuple[str, ...]
    split: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.selected, *self.split)))


_Meters = dict[Member, list[_Meter]]


class Spending:
    """Each budget's spend in its current period and those ahead.

    One thread at a time may change it, while any may read it.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._meters: dict[_Counted, _Meter] = {}
        self._by_name: dict[str, _Meter] = {}
        self._groupings: dict[_Grouping, _Meters] = {}

    def period(self, budget: Budget) -> tuple[int, int]:
        """Return the start and excluded end of the budget's current period, in Unix milliseconds."""
        meter = self._by_name.get(budget.name)
        if meter:
            return meter.period(self._now())
        return calendar_period(budget.period, self._now(), budget.zone)

    def tally(self, budget: Budget) -> Tally:
        """Return the tally of the budget's current period."""
        meter = self._by_name.get(budget.name)
        found = meter.tallies.get(meter.period(self._now())[0]) if meter else None
        return found or Tally()

    def members_from(self, budget: Budget, nanos: int) -> list[Member]:
        """Return the members who have spent this much or more in the current period."""
        return [m for m, spend in self.tally(budget).spend.copy().items() if spend >= nanos]

    def largest_members(
        self, budget: Budget, count: int, tenant: str | None = None
    ) -> list[Member]:
        """Return the members who have spent most in the current period, the largest first."""
        spend = self.tally(budget).spend.copy()
        members = spend if tenant is None else (member for member in spend if member[0] == tenant)
        return heapq.nlargest(count, members, key=spend.__getitem__)

    def is_whole(self) -> bool:
        """Return whether the current periods are all within what was read from the ledger."""
        now = self._now()
        return all(meter.is_whole(now) for meter in self._meters.values())

    def load(self, budgets: Sequence[Budget], ledger: Ledger, *, afresh: bool = False) -> None:
        """Follow these budgets. Sums that are not yet known, or all of them, come from the ledger."""
        now = self._now()
        wanted: dict[_Counted, list[Budget]] = defaultdict(list)
        for budget in budgets:
            wanted[_Counted.by(budget)].append(budget)
        split = sum(1 for counted in wanted if counted.member_columns)
        max_members = min(MAX_MEMBERS, MAX_MEMBERS_IN_ALL // max(1, split))
        kept = {
            counted: meter
            for counted, meter in self._meters.items()
            if not afresh and counted in wanted and meter.is_whole(now)
        }
        new = {c: _Meter(c, now, max_members) for c in wanted if c not in kept}
        calendars: dict[tuple[Period, tzinfo], list[_Meter]] = defaultdict(list)
        for meter in new.values():
            calendars[meter.counted.period, meter.counted.zone].append(meter)
        for alike in calendars.values():
            for grouping, meters in _by_grouping(alike).items():
                _read(ledger, grouping, meters, *alike[0].period(now))
        for meter in kept.values():
            meter.limit_members(max_members)
        self._meters = kept | new
        self._by_name = {budget.name: self._meters[_Counted.by(budget)] for budget in budgets}
        self._groupings = _by_grouping(self._meters.values())
        for counted, meter in self._meters.items():
            meter.budgets = wanted[counted]

    def add(self, batch: EventBatch, sign: int = 1) -> set[Account]:
        """Add a batch's spend, times `sign`, and return the accounts that it leaves spent."""
        spent: set[Account] = set()
        if not self._meters:
            return spent
        spend = batch.numbers("cost_nanos") + batch.numbers("spread_nanos")
        unpriced = batch.is_in("cost_source", ["unpriced"])
        rows = np.flatnonzero((spend != 0) | unpriced)
        # Every zone's periods begin on a quarter of an hour, so events are summed by those first.
        quarters = batch.numbers("timestamp")[rows] // QUARTER_HOUR.millis
        now = self._now()
        tags = {c for grouping in self._groupings for c in grouping.columns if c.startswith(PREFIX)}
        batch = batch.with_columns(**{c: tag_values(batch, c.removeprefix(PREFIX)) for c in tags})
        for grouping, meters in self._groupings.items():
            columns = grouping.columns
            keys, codes = batch.groups(*columns)
            # The amounts are summed as Python's integers, which cannot overflow.
            sums: dict[tuple[int, int], list[int]] = defaultdict(lambda: [0, 0])
            groups = zip(codes[rows].tolist(), quarters.tolist(), strict=True)
            for group, amount, has_no_price in zip(
                groups, spend[rows].tolist(), unpriced[rows].tolist(), strict=True
            ):
                both = sums[group]
                both[0] += amount
                both[1] += has_no_price
            for (code, quarter), (amount, calls) in sums.items():
                ids = dict(zip(columns, keys[code], strict=True))
                for meter in meters.get(selected_by(grouping.selected, ids), ()):
                    meter.forget_the_past(now)
                    member = tuple(ids[column] or None for column in grouping.split)
                    millis = quarter * QUARTER_HOUR.millis
                    total = meter.add(millis, member, sign * amount, sign * calls)
                    spent.update(
                        Account(b, member) for b in meter.budgets if total >= b.limit_nanos
                    )
        return spent

    def _now(self) -> int:
        return round(self._clock() * 1000)


def _by_grouping(meters: Iterable[_Meter]) -> dict[_Grouping, _Meters]:
    groupings: dict[_Grouping, _Meters] = {}
    for meter in meters:
        named = meter.counted.selector.named
        same = groupings.setdefault(_Grouping(tuple(named), meter.counted.member_columns), {})
        same.setdefault(tuple(named.values()), []).append(meter)
    return groupings


def _read(ledger: Ledger, grouping: _Grouping, meters: _Meters, start: int, end: int) -> None:
    """Fill meters that share a grouping and a calendar, whose current period is given."""
    among = {
        sql_of(column): sorted({ids[place] or "" for ids in meters})
        for place, column in enumerate(grouping.selected)
        if column != "model"  # the ledger has many spellings of one
    }
    keys = {column: sql_of(column) for column in grouping.columns}
    queries = [
        Aggregation(
            EVENTS,
            Scope(first, last, None, among),
            _MEASURES,
            keys={**keys, **by_time},
            largest_first=("spend",),
            limit=MAX_MEMBERS_IN_ALL + 1,
        )
        for first, last, by_time in (
            (start, end, {}),
            (end, end + _AHEAD_MILLIS, {"time": QUARTER_HOUR}),
        )
    ]
    current, ahead = ledger.tabulate([replace(query, is_ordered=False) for query in queries])
    if max(len(current["spend"]), len(ahead["spend"])) > MAX_MEMBERS_IN_ALL:
        current, ahead = ledger.tabulate(queries)
        log.warning(
            "the budgets have too many members, and forget the spend of the smallest",
            extra=fields(by=",".join(keys), limit=MAX_MEMBERS_IN_ALL),
        )
    for columns in current, ahead:
        for selected, rows in _groups(columns, [*grouping.selected, "time"]):
            split = [columns[column][rows] for column in grouping.split]
            spend, unpriced = columns["spend"][rows], int(columns["unpriced"][rows].sum())
            for meter in meters.get(selected_by(grouping.selected, selected), ()):
                meter.add_many(int(selected.get("time", start)), split, spend, unpriced)


def _groups(columns: Columns, names: Sequence[str]) -> Iterator[tuple[Row, NDArray[np.intp]]]:
    """Yield each set of values of the named columns, with its rows that have anything to count."""
    rows = np.flatnonzero((columns["spend"] != 0) | (columns["unpriced"] != 0))
    names = [name for name in names if name in columns]
    if not names:
        yield {}, rows
        return
    groups: dict[tuple[object, ...], list[int]] = defaultdict(list)
    values = zip(*(columns[name][rows].tolist() for name in names), strict=True)
    for row, key in zip(rows.tolist(), values, strict=True):
        groups[key].append(row)
    for key, own in groups.items():
        yield dict(zip(names, key, strict=True)), np.array(own)
