"""Reads one file of a bill as charges.

The file is read twice. The first pass learns its layout, and how it writes numbers and dates.
"""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import IO, NamedTuple

from gateway._support.text import excerpt
from gateway.errors import BadRequestError
from gateway.events import Unreadable
from gateway.prices.names import provider_id
from gateway.reports.periods import calendar_period
from gateway.tools.files.amounts import Amounts
from gateway.tools.files.dates import DateStyle
from gateway.tools.files.numbers import NumberStyle
from gateway.tools.files.rows import Row, squash
from gateway.tools.files.table import TableFile
from gateway.tools.files.values import FileOptions
from gateway.tools.reconcile.layouts import (
    AMOUNTS,
    BILL_LAYOUTS,
    COLUMN_NAMES,
    COUNTS,
    TIMES,
    BillLayout,
    Item,
)

_NO_VALUE = frozenset(
    ("", "null", "none", "\\n", "na", "n/a", "#n/a", "-", "--", "\u2013", "\u2014")
)
_SHORTEST_DAY = 23 * 3_600_000
_MAX_NAMES = 1000
_MAX_LISTED_NAMES = 60
_MAX_NUMBER = 10**15


class Period(NamedTuple):
    """A range of time in Unix milliseconds, without its end."""

    start: int
    end: int


class Charge(NamedTuple):
    """One row of a bill. A row for an idle day has no numbers."""

    provider: str
    period: Period
    """The row's day, or its own period if that is longer."""
    start: int
    item: Item
    numbers: dict[str, Decimal]
    """The row's dollars and counts, by field."""
    account: str
    call_id: str


class BillFile:
    """A cost or usage file of a known layout.

    Creating one, or reading it, raises BadRequestError if a row cannot be understood.
    """

    def __init__(self, file: IO[bytes], options: FileOptions) -> None:
        self._table = TableFile(file, options.encoding)
        self._zone = options.zone
        self._numbers = NumberStyle(options.decimal)
        self._dates = DateStyle(options.dates, options.zone)
        self.notes = [self._table.note] if self._table.note else []
        self.layout, self.fields = self._recognise()
        self._survey()

    def charges(self) -> Iterator[Charge]:
        """Yield a charge for each row."""
        for row, cells in self._rows():
            try:
                yield self._charge(cells)
            except (ValueError, OverflowError) as error:
                raise BadRequestError(f"line {row.line}: {error}") from None

    def _recognise(self) -> tuple[BillLayout, dict[str, list[str]]]:
        names: dict[str, None] = {}
        amounts = Amounts()
        skipped, first = 0, ""
        for row in self._table.rows(COLUMN_NAMES):
            if not isinstance(row.values, dict):
                problem = row.values.problem if isinstance(row.values, Unreadable) else "no record"
                skipped, first = skipped + 1, first or f"line {row.line} ({problem})"
            elif len(names) < _MAX_NAMES:
                names |= dict.fromkeys(name for name, _ in _members(row.values))
                amounts.add(row.values)
        if skipped:
            others = f", and {skipped - 1:,} more" if skipped > 1 else ""
            self.notes.append(f"left out {first}{others}")
        if not names:
            raise BadRequestError(f"it has no rows but {first}" if first else "it has no rows")
        for layout in BILL_LAYOUTS:
            fields = layout.fields_in(set(map(squash, names)))
            if fields.keys() >= set(layout.required):
                read = " ".join((*layout.columns.values(), layout.repeats)).split()
                if unread := ", ".join(map(excerpt, amounts.unread(read))):
                    self.notes.append(f"these columns of tokens or money are not read: {unread}")
                return layout, fields
        found = ", ".join(excerpt(name) for name in list(names)[:_MAX_LISTED_NAMES])
        known = ", ".join(layout.name for layout in BILL_LAYOUTS)
        raise BadRequestError(f"no known bill has its columns: {found}. The known ones are {known}")

    def _rows(self) -> Iterator[tuple[Row, dict[str, list[object]]]]:
        """Yield each row with the values that it has for each field."""
        for row in self._table.rows(COLUMN_NAMES):
            if isinstance(row.values, dict):
                values = {
                    squash(name): value.strip() if isinstance(value, str) else value
                    for name, value in _members(row.values)
                    if str(value).strip().lower() not in _NO_VALUE
                }
                cells = {
                    field: [values[name] for name in names if name in values]
                    for field, names in self.fields.items()
                }
                yield row, {field: found for field, found in cells.items() if found}

    def _survey(self) -> None:
        blanks, first = 0, 0
        for row, cells in self._rows():
            names_an_item = cells.keys() & {"model", "description", "call_id"}
            if names_an_item and "cost" in self.fields and "cost" not in cells:
                blanks, first = blanks + 1, first or row.line
            for field, values in cells.items():
                if field in TIMES:
                    self._dates.survey(str(values[0]), row.line)
                elif field in COUNTS or field in AMOUNTS:
                    for text in (value for value in values if isinstance(value, str)):
                        self._numbers.survey(
                            text, row.line, is_whole=field in COUNTS, delimiter=row.delimiter
                        )
        if blanks:
            self.notes.append(
                f"a blank cost counts as zero: {blanks:,} in all, first on line {first}"
            )
        self._numbers.settle()
        self._dates.settle()

    def _charge(self, cells: Mapping[str, list[object]]) -> Charge:
        texts = {field: str(values[0]) for field, values in cells.items()}
        if texts.get("currency", "usd").lower() != "usd":
            raise ValueError(f"the currency is {excerpt(texts['currency'])}, and the ledger's USD")
        if "start" not in texts:
            raise ValueError("the row has no date")
        start = self._dates.millis(texts["start"])
        period = Period(start, self._dates.millis(texts["end"]) if "end" in texts else start)
        if period.end - period.start < _SHORTEST_DAY:
            period = Period(*calendar_period("day", start, self._zone))
        numbers = {
            field: sum(map(self._number, cells[field]), Decimal())
            for field in (*AMOUNTS, *COUNTS)
            if field in cells
        }
        if self.layout.in_cents and "cost" in numbers:
            numbers["cost"] /= 100
        if "call_id" in self.fields:
            numbers["requests"] = Decimal(1)
        provider = self.layout.provider or provider_id(texts.get("provider"))
        account, call_id = texts.get("account", ""), texts.get("call_id", "")
        return Charge(provider, period, start, self.layout.item(texts), numbers, account, call_id)

    def _number(self, value: object) -> Decimal:
        if isinstance(value, bool) or not isinstance(value, str | int | float | Decimal):
            raise ValueError(f"{excerpt(value)} is not a number")
        number = Decimal(self._numbers.plain(value) if isinstance(value, str) else str(value))
        if not number.is_finite() or abs(number) > _MAX_NUMBER:
            raise ValueError(f"{excerpt(value)} is out of range")
        return number


def _members(record: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    """Yield a record's names and values, with those of its objects named as `amount.value` is."""
    for name, value in record.items():
        if isinstance(value, dict):
            yield from ((f"{name}.{inner}", member) for inner, member in value.items())
        else:
            yield name, value
