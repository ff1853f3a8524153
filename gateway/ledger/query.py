"""Questions to the ledger, in a form that any store can answer.

Conditions and expressions are SQL, written in this project's source. Whatever a user supplies
(times, the tenant) goes in a Scope, and reaches the store as a parameter.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gateway.events.timestamps import EARLIEST
from gateway.ledger.tables import Table

Row = dict[str, Any]

# A summary answers a measure only if both are spelled alike, so these are spelled once.
SPEND = "cost_nanos + spread_nanos"
CALLS = "coalesce(request_count, 1)"  # a row may total many calls, or an unknown number of them
AT_LEAST_ONE = f"greatest({CALLS}, 1)"
IS_MISS = "cache_miss != 'compacted'"  # null for a call without a verdict


class Scope(NamedTuple):
    """The rows that a query covers: a range of time, and optionally a tenant and other filters."""

    start: int
    end: int
    """The end of the range, which is excluded. Both ends are in Unix milliseconds."""
    tenant: str | None = None
    among: Mapping[str, Sequence[str]] = {}
    """Further columns, and the values that each may have. An empty text also matches null."""

    @property
    def required(self) -> dict[str, Sequence[str]]:
        """The values allowed in each filtered column, including the tenant's."""
        required = dict(self.among)
        if self.tenant is not None:
            required["tenant_id"] = [self.tenant]
        return required


EVERYTHING = Scope(EARLIEST, 2**62)


class Sum(NamedTuple):
    """The sum of an SQL expression, over the rows that meet `where`."""

    expression: str
    where: str | None = None


class Size(NamedTuple):
    """The sum of an SQL expression, without its sign."""

    expression: str


class Count(NamedTuple):
    """The number of rows that meet `where`."""

    where: str | None = None


class Distinct(NamedTuple):
    """The exact number of different values, nulls aside."""

    column: str


class Largest(NamedTuple):
    """The largest value of a column."""

    column: str


class TimeBucket(NamedTuple):
    """A grouping by the start of an interval of this length, counted from the Unix epoch."""

    millis: int


QUARTER_HOUR = TimeBucket(900_000)
"""Every time zone in use differs from UTC by a whole number of these."""


class TimeKey(NamedTuple):
    """A grouping by an SQL expression of the timestamp alone."""

    expression: str
    millis: int
    """Within the scope, its value changes only at multiples of this."""


class Top(NamedTuple):
    """Keeps the values of one key that come first, by the query's `largest_first`.

    None of the keys that it names may be null. Its own is text, and among equals '' comes last.
    """

    key: str
    most: int
    within: tuple[str, ...] = ()
    """Other keys, each of whose groups has its own top."""


Measure = Sum | Size | Count | Distinct | Largest


@dataclass(frozen=True)
class Aggregation:
    """A query that gives one row for each group, with its keys and measures.

    A sum over no rows is zero.
    """

    table: Table
    scope: Scope
    measures: Mapping[str, Measure]
    where: str | None = None
    keys: Mapping[str, str | TimeBucket | TimeKey] = field(default_factory=dict)
    largest_first: tuple[str, ...] = ()
    """Measures to order by, before the keys."""
    limit: int | None = None
    """It cuts the answer without a sign, so the caller must find out whether it did."""
    tops: tuple[Top, ...] = ()
    is_ordered: bool = True
    """Without an order, many groups come sooner, and `limit` keeps any of them."""

    def named(self, rows: Iterable[Sequence[object]]) -> list[Row]:
        """Return the result's rows as dictionaries, by the names of the keys and measures."""
        return [dict(zip([*self.keys, *self.measures], row, strict=True)) for row in rows]


class Position(NamedTuple):
    """Where a row stands in a `Listing`."""

    value: float | None
    entry: int | bytes


class Listing(NamedTuple):
    """A page of events, with the largest value of a column first and nulls last.

    Rows with equal values are ordered by their entries, so a row's position never changes.
    """

    scope: Scope
    where: str
    order: str
    after: Position | None
    limit: int
