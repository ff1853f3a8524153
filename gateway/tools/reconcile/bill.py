"""A bill: what its files say together, with nothing counted twice."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from gateway.errors import BadRequestError
from gateway.events.timestamps import from_millis
from gateway.tools.files.table import naming, open_seekable
from gateway.tools.files.values import FileOptions
from gateway.tools.reconcile.charges import BillFile, Charge, Period
from gateway.tools.reconcile.layouts import AMOUNTS, COUNTS, Item
from gateway.tools.reconcile.models import model_key

MAX_CALLS = 2_000_000
MAX_SUMS = 500_000

_TOKENS = ("input_tokens", "output_tokens")
_FEWEST_DECIMALS, _MOST_DECIMALS = 2, 6


@dataclass
class Sum:
    """The sum of some of a bill's rows."""

    numbers: dict[str, Decimal] = field(default_factory=dict)
    rows: int = 0

    def add(self, other: "Sum") -> None:
        """Add another sum to this one."""
        self.rows += other.rows
        for name, number in other.numbers.items():
            self.numbers[name] = self.numbers.get(name, Decimal()) + number

    @property
    def dollars(self) -> Decimal:
        """The cost, with what OpenRouter says was spent on the customer's own keys."""
        return Decimal(sum(self.numbers.get(name, 0) for name in AMOUNTS))


class Day(NamedTuple):
    """One provider's day, or a longer period that it bills as one."""

    provider: str
    period: Period


@dataclass
class Sheet:
    """What one file says of one day."""

    file: str
    layout: str
    decimals: int
    sums: dict[Item, Sum] = field(default_factory=lambda: defaultdict(Sum))
    starts: set[int] = field(default_factory=set)
    accounts: set[str] = field(default_factory=set)

    def overlaps(self, other: "Sheet") -> bool:
        """Return whether the two may tell of the same calls."""
        if not self.sums or not other.sums:
            return False
        mine, theirs = ({model_key(name) for _, name in sheet.sums} for sheet in (self, other))
        if self.layout != other.layout:
            return True  # one names a workspace, and the other gives its id
        return (
            bool(self.starts & other.starts)
            and _may_share(self.accounts, other.accounts)
            and _may_share(mine, theirs)
        )

    def total(self, names: Iterable[str]) -> Decimal:
        """Return the sum of these fields over all rows."""
        numbers = (part.numbers.get(name, 0) for name in names for part in self.sums.values())
        return Decimal(sum(numbers))


class BilledCall(NamedTuple):
    """A call that the bill lists by its id."""

    day: Day
    model: str
    dollars: Decimal


@dataclass
class Bill:
    """The costs and the usage that a set of files gives. Usage never adds to the costs."""

    costs: dict[Day, list[Sheet]] = field(default_factory=dict)
    usage: dict[Day, list[Sheet]] = field(default_factory=dict)
    calls: dict[str, BilledCall] = field(default_factory=dict)
    spans: list[Day] = field(default_factory=list)
    """For each file and provider, the time from its first day to its last."""
    cost_spans: list[Day] = field(default_factory=list)
    """Those of the spans that come from a file with costs."""
    files: list[tuple[str, str]] = field(default_factory=list)
    """Each file's name and layout."""
    notes: list[str] = field(default_factory=list)


def read_bill(paths: Sequence[Path], options: FileOptions) -> Bill:
    """Read the files as one bill, or raise BadRequestError with the name of the one at fault."""
    bill = Bill()
    for path in paths:
        with naming(path), open_seekable(path) as file:
            _add_file(bill, str(path), BillFile(file, options))
    return bill


def _add_file(bill: Bill, name: str, file: BillFile) -> None:
    bill.files.append((name, file.layout.name))
    bill.notes += (f"{name}: {note}" for note in file.notes)
    sheets = _sheets(bill, name, file)
    has_costs = "cost" in file.fields
    for provider in sorted({day.provider for day in sheets}):
        # In a FOCUS file, a month's tax or servers do not show that the month's calls are there.
        periods = [
            day.period
            for day, sheet in sheets.items()
            if day.provider == provider and (file.layout.provider or not _is_only_other(sheet))
        ]
        if periods:
            span = Day(provider, Period(min(periods).start, max(end for _, end in periods)))
            bill.spans.append(span)
            bill.cost_spans += [span] if has_costs else []
    for day, sheet in sheets.items():
        if has_costs:
            bill.notes += _keep(bill.costs.setdefault(day, []), sheet, day, AMOUNTS)
        if file.fields.keys() & set(COUNTS):
            notes = _keep(bill.usage.setdefault(day, []), sheet, day, _TOKENS)
            bill.notes += [] if has_costs else notes


def _sheets(bill: Bill, name: str, file: BillFile) -> dict[Day, Sheet]:
    """Sum a file's rows by day and item, and add the calls that it lists to the bill."""
    sheets: dict[Day, Sheet] = {}
    decimals, size = _FEWEST_DECIMALS, 0
    for charge in file.charges():
        day = Day(charge.provider, charge.period)
        if day not in sheets:
            sheets[day] = Sheet(name, file.layout.name, decimals)
        if not charge.numbers or (charge.call_id and not _add_call(bill, day, charge)):
            continue
        if charge.item == ("calls", "") and not any(charge.numbers.values()):
            continue  # an idle day, written with zeros
        sheet = sheets[day]
        size -= len(sheet.sums) + len(sheet.starts) + len(sheet.accounts)
        sheet.sums[charge.item].add(Sum(charge.numbers, 1))
        sheet.accounts.add(charge.account)
        if "call_id" not in file.fields:  # calls are told apart by their ids
            sheet.starts.add(charge.start)
        size += len(sheet.sums) + len(sheet.starts) + len(sheet.accounts)
        if size + len(sheets) > MAX_SUMS:
            raise BadRequestError(f"it has over {MAX_SUMS:,} days, items and accounts: split it")
        exponent = charge.numbers.get("cost", Decimal()).normalize().as_tuple().exponent
        decimals = min(max(decimals, -int(exponent)), _MOST_DECIMALS)
    for sheet in sheets.values():
        sheet.decimals = file.layout.decimals or decimals
    return sheets


def _add_call(bill: Bill, day: Day, charge: Charge) -> bool:
    """Add a call to the bill, and return whether it is new."""
    if charge.call_id in bill.calls:
        return False
    if len(bill.calls) == MAX_CALLS:
        raise BadRequestError(f"the bill has over {MAX_CALLS:,} calls: take fewer days at a time")
    bill.calls[charge.call_id] = BilledCall(day, charge.item[1], Sum(charge.numbers).dollars)
    return True


def _keep(kept: list[Sheet], new: Sheet, day: Day, measure: Sequence[str]) -> list[str]:
    """Add a sheet to a day's. Of those that overlap, keep the larger, and return a note on it."""
    rivals = [sheet for sheet in kept if sheet.overlaps(new)]
    if not rivals:
        kept.append(new)
        return []
    excess = new.total(measure) - sum(sheet.total(measure) for sheet in rivals)
    margin = sum(
        Decimal(part.rows).scaleb(-sheet.decimals) / 2
        for sheet in (new, *rivals)
        for part in sheet.sums.values()
    )
    is_same = abs(excess) <= margin
    is_better = _detail(new) > max(map(_detail, rivals)) if is_same else excess > 0
    if is_better:
        kept[:] = [*(sheet for sheet in kept if not sheet.overlaps(new)), new]
    if is_same:
        return []
    date, used = from_millis(day.period.start).date(), new if is_better else rivals[0]
    return [f"{rivals[0].file} and {new.file} disagree on {date}; {used.file} has more, and holds"]


def _detail(sheet: Sheet) -> tuple[bool, int]:
    return ("calls", "") not in sheet.sums, sheet.decimals


def _is_only_other(sheet: Sheet) -> bool:
    return {purpose for purpose, _ in sheet.sums} == {"other"}


def _may_share(first: set[str], second: set[str]) -> bool:
    """Return whether two sets of names meet, where an empty name stands for all."""
    return "" in first or "" in second or bool(first & second)
