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


class Scope(NamedTuple):
    start: int
    end: int
    """Unix milliseconds; excluded."""
    tenant: str | None = None
    among: Mapping[str, Sequence[str]] = {}
    """Further columns, and the values that each may have."""

    @property
    def required(self) -> dict[str, Sequence[str]]:
        return {**self.among, **({} if self.tenant is None else {"tenant_id": [self.tenant]})}


EVERYTHING = Scope(EARLIEST, 2**62)


class Sum(NamedTuple):
    expression: str
    where: str | None = None


class Count(NamedTuple):
    where: str | None = None


class Distinct(NamedTuple):
    """The exact number of different values, nulls aside."""

    column: str


class Largest(NamedTuple):
    column: str


class TimeBucket(NamedTuple):
    """Groups by the start of an interval of this length, counted from the Unix epoch."""

    millis: int


Measure = Sum | Count | Distinct | Largest


@dataclass(frozen=True)
class Aggregation:
    """Gives a row for each group, with its keys and measures. A sum over nothing is zero."""

    table: Table
    scope: Scope
    measures: Mapping[str, Measure]
    where: str | None = None
    keys: Mapping[str, str | TimeBucket] = field(default_factory=dict)
    largest_first: tuple[str, ...] = ()
    """Measures to order by, before the keys."""
    limit: int | None = None

    def named(self, rows: Iterable[Sequence[object]]) -> list[Row]:
        return [dict(zip([*self.keys, *self.measures], row, strict=True)) for row in rows]
