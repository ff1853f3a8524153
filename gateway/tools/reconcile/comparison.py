"""Sorts a bill's charges and the ledger's calls into lines, by provider, day and model."""

import heapq
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

from gateway._support.text import excerpt
from gateway.errors import BadRequestError
from gateway.prices.names import UNKNOWN, provider_id
from gateway.prices.sellers import OPENROUTER_ID_PREFIX, seller
from gateway.tools.reconcile.bill import MAX_SUMS, Bill, Day, Sum
from gateway.tools.reconcile.charges import Period
from gateway.tools.reconcile.layouts import Item
from gateway.tools.reconcile.lines import Line
from gateway.tools.reconcile.models import model_key
from gateway.tools.reconcile.recorded import Call

MAX_LISTED_CALLS = 100

_DAY = 86_400_000
_CLOCK_MARGIN = 3_600_000  # the two sides may date one call on either side of midnight
_CALL_ROUNDING = Decimal("1e-6")
_MAX_NAMED_PROVIDERS = 10
_ALL_MODELS: Item = ("calls", "")


class CallDifference(NamedTuple):
    """A call on which the bill and the ledger differ. Such calls sort by the size of that."""

    size: Decimal
    call_id: str
    reason: str
    billed: Decimal
    recorded: Decimal


class Comparison:
    """A bill, beside the recorded calls that have been added so far."""

    def __init__(self, bill: Bill, aliases: Iterable[str]) -> None:
        """Take the bill, and further names under which its provider's calls are stored."""
        self.bill = bill
        self._aliases = set(map(provider_id, aliases))
        self._spans = _by_provider(bill.spans)
        if self._aliases and len(self._spans) > 1:
            raise BadRequestError("--provider needs the files of one provider")
        self._periods = _by_provider(
            day
            for sheets in (bill.costs, bill.usage)
            for day in sheets
            if any(purpose != "other" for sheet in sheets[day] for purpose, _ in sheet.sums)
        )
        self._cost_spans = _by_provider(bill.cost_spans)
        self._lines: dict[tuple[Day, Item], Line] = {}
        self._decimals: dict[str, int] = {}
        for day, sheets in bill.costs.items():
            finest = max(sheet.decimals for sheet in sheets)
            self._decimals[day.provider] = max(finest, self._decimals.get(day.provider, 0))
        self._add_bill()
        self._billed_by = {key: day.provider for day, (_, key) in self._lines}
        self._seen: set[str] = set()
        self._differing: list[CallDifference] = []
        self._left_out: Counter[str] = Counter()
        self._joined_days = {call.day for call in bill.calls.values()}

    def ranges(self) -> list[Period]:
        """Return the ranges of time whose recorded calls are to be added."""
        margin = _CLOCK_MARGIN if self.bill.calls else 0
        return _merged(Period(start - margin, end + margin) for _, (start, end) in self.bill.spans)

    def add(self, call: Call) -> None:
        """Count a recorded call, if it belongs on the bill."""
        if self.bill.calls and self._join(call):
            return
        key = model_key(call.model or UNKNOWN)
        provider = seller(call.provider, call.model, has_openrouter_id=call.has_openrouter_id)
        if provider in self._aliases:
            provider = next(iter(self._spans), provider)
        elif provider == UNKNOWN and provider not in self._spans:
            provider = self._billed_by.get(key, provider)
        day = self._day(provider, call.timestamp)
        if day is None:
            self._leave_out(call, provider, key)
            return
        line = self._line(day, ("calls", call.model or UNKNOWN))
        line.record(call)
        if day in self._joined_days:
            own_id = next((i for i in call.ids() if i.startswith(OPENROUTER_ID_PREFIX)), None)
            if own_id:
                self._differs(line, own_id, "unbilled_calls", Decimal(), call.cost_usd)
            else:
                line.counts["without_id"] += 1

    def finish(self) -> list[tuple[Day, Line]]:
        """Return the lines, the largest difference first. Call it once, after the last `add`."""
        for call_id, billed in self.bill.calls.items():
            line = self._line(billed.day, ("calls", billed.model))
            if call_id not in self._seen and not line.counts["without_id"]:
                self._differs(line, call_id, "unseen_calls", billed.dollars, None)
        days: dict[Day, dict[Item, Line]] = defaultdict(dict)
        for (day, item), line in self._lines.items():
            days[day][item] = line
        lines = [(day, line) for day in days for line in _comparable(days[day])]
        return sorted(lines, key=_rank)

    def differing_calls(self) -> list[CallDifference]:
        """Return the calls that differ the most, of a bill that lists its calls."""
        return sorted(self._differing, reverse=True)

    def notes(self) -> Iterator[str]:
        """Yield what the user should know about the files, and about calls that were left out."""
        yield from self.bill.notes
        for provider, count in self._left_out.most_common():
            yield (
                f"left out {count:,} of the ledger's rows for the bill's models, since their "
                f"provider is {excerpt(provider)}; if they are on this bill, pass it as --provider"
            )

    def _add_bill(self) -> None:
        for day, sheets in self.bill.costs.items():
            for sheet in sheets:
                for item, part in sheet.sums.items():
                    line = self._line(day, item)
                    line.absorb(Line("", cost=part, decimals=sheet.decimals))
        for day, sheets in self.bill.usage.items():
            for sheet in sheets:
                for item, part in sheet.sums.items():
                    self._line(day, item).usage.add(part)

    def _line(self, day: Day, item: Item) -> Line:
        """Return the line for an item, which starts empty."""
        purpose, name = item
        if purpose != "other":
            # A day may lie within a month that another row bills as one.
            period = _around(self._periods.get(day.provider, []), day.period.start)
            day = Day(day.provider, period or day.period)
        key = day, (purpose, model_key(name) if purpose == "calls" else name)
        if key not in self._lines:
            if len(self._lines) == MAX_SUMS:
                raise BadRequestError(f"that is over {MAX_SUMS:,} lines: take fewer days at a time")
            has_costs = _around(self._cost_spans.get(day.provider, []), day.period.start)
            self._lines[key] = Line(name, purpose, Sum() if has_costs else None)
            if has_costs:
                self._lines[key].decimals = self._decimals[day.provider]
        return self._lines[key]

    def _day(self, provider: str, millis: int) -> Day | None:
        """Return the bill's day around a moment, or None if the bill does not cover it."""
        span = _around(self._spans.get(provider, []), millis)
        if span is None:
            return None
        idle = millis - (millis - span.start) % _DAY
        period = _around(self._periods.get(provider, []), millis)
        return Day(provider, period or Period(idle, idle + _DAY))

    def _join(self, call: Call) -> bool:
        """Count a call on the day and model that the bill gives its id, if the bill has the id."""
        call_id = next((name for name in call.ids() if name in self.bill.calls), None)
        if call_id is None:
            return False
        billed = self.bill.calls[call_id]
        line = self._line(billed.day, ("calls", billed.model))
        line.record(call)
        if call_id in self._seen:
            self._differs(line, call_id, "recorded_twice", Decimal(), call.cost_usd)
        elif abs(billed.dollars - (call.cost_usd or 0)) > _CALL_ROUNDING:
            self._differs(line, call_id, "different_cost", billed.dollars, call.cost_usd)
        self._seen.add(call_id)
        return True

    def _differs(
        self, line: Line, call_id: str, reason: str, billed: Decimal, cost: Decimal | None
    ) -> None:
        line.counts[reason] += 1
        recorded = cost or Decimal()
        difference = CallDifference(abs(billed - recorded), call_id, reason, billed, recorded)
        heapq.heappush(self._differing, difference)
        if len(self._differing) > MAX_LISTED_CALLS:
            heapq.heappop(self._differing)

    def _leave_out(self, call: Call, provider: str, key: str) -> None:
        has_room = provider in self._left_out or len(self._left_out) < _MAX_NAMED_PROVIDERS
        if has_room and self._day(self._billed_by.get(key, ""), call.timestamp):
            self._left_out[provider] += 1


def _comparable(lines: dict[Item, Line]) -> list[Line]:
    """Return a day's lines, with those joined that the bill and the ledger divide differently."""
    if _ALL_MODELS in lines:
        parts, name = [line for line in lines.values() if line.purpose != "other"], "(all models)"
    else:
        # The ledger counts a search in the cost of its call, and the bill lists it apart.
        fees = [line for line in lines.values() if line.purpose == "searches"]
        callers = [line for line in lines.values() if line.counts["searches"]]
        parts = [*callers, *fees] if callers and fees else []
        name = " + ".join(line.name for line in parts)
    if not parts:
        return list(lines.values())
    whole = Line(name)
    for part in parts:
        whole.absorb(part)
    joined = set(map(id, parts))
    return [whole, *(line for line in lines.values() if id(line) not in joined)]


def _rank(entry: tuple[Day, Line]) -> tuple[object, ...]:
    day, line = entry
    return (
        -abs(line.difference or Decimal()),
        not line.reasons(),
        day.period,
        day.provider,
        line.name,
    )


def _by_provider(days: Iterable[Day]) -> dict[str, list[Period]]:
    periods: dict[str, list[Period]] = defaultdict(list)
    for provider, period in days:
        periods[provider].append(period)
    return {provider: _merged(found) for provider, found in periods.items()}


def _merged(periods: Iterable[Period]) -> list[Period]:
    """Return the periods in order, with those that overlap made one."""
    merged: list[Period] = []
    for period in sorted(periods):
        if merged and period.start < merged[-1].end:
            merged[-1] = Period(merged[-1].start, max(merged[-1].end, period.end))
        else:
            merged.append(period)
    return merged


def _around(periods: list[Period], millis: int) -> Period | None:
    """Return the one of the merged periods that holds the moment, if any does."""
    index = bisect_right(periods, millis, key=lambda period: period.start) - 1
    return periods[index] if index >= 0 and millis < periods[index].end else None
