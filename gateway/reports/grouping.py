"""Divides spend by any number of groupings, so that each list adds up to the row above it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo

from gateway.errors import BadRequestError
from gateway.ledger.query import Aggregation, Row, TimeKey, Top
from gateway.reports.figures import REMAINDER, figures, remainder
from gateway.reports.filters import TIME_UNITS, column_of
from gateway.reports.spend_types import GroupSpend
from gateway.reports.time_buckets import bucket_key, time_key

MAX_TIMES = 10_000
"""The most groups in a list by time."""
MAX_CELLS = 150_000
"""The most groups at one level, in all its lists together."""
MAX_SERIES = 100
"""Up to this limit, every time has the same names, as a chart needs."""

_Path = tuple[str | int | None, ...]
"""The keys of the groups above a list, as the ledger gave them."""


class Grouping:
    """Groupings, the outermost first. Times come in order, and names with the largest first."""

    def __init__(self, names: Sequence[str], zone: tzinfo, limit: int) -> None:
        self._levels = {f"level {n}": name for n, name in enumerate(names)}
        self._zone = zone
        self._limit = limit

    def queries(self, requests: Aggregation) -> list[Aggregation]:
        """Return a query for each level, given the one that sums all the requests."""
        queries, query = [], replace(requests, limit=MAX_CELLS + 1)
        for level, name in self._levels.items():
            if name in TIME_UNITS:
                key: str | TimeKey = time_key(name, self._zone, query.scope)
            else:
                key = f"coalesce({column_of(name)}, '')"  # an empty name is no name
                within = tuple(above for above in query.keys if self._ranks_apart(above))
                query = replace(query, tops=(*query.tops, Top(level, self._limit, within)))
            query = replace(query, keys={**query.keys, level: key})
            queries.append(query)
        return queries

    def groups(self, answers: Sequence[list[Row]], totals: Row) -> list[GroupSpend]:
        """Return the groups, given the answers to `queries`, or refuse if there are too many."""
        lists: dict[_Path, list[Row]] = defaultdict(list)
        for depth, rows in enumerate(answers):
            if len(rows) > MAX_CELLS:
                raise _too_many(f"{MAX_CELLS:,}", "a lower `limit`")
            above = list(self._levels)[:depth]
            for row in rows:
                lists[tuple(row[level] for level in above)].append(row)
        return self._list(lists, (), totals)

    def _ranks_apart(self, level: str) -> bool:
        """Return whether each group of a level has its own largest names beneath it."""
        return self._levels[level] not in TIME_UNITS or self._limit > MAX_SERIES

    def _list(self, lists: dict[_Path, list[Row]], path: _Path, totals: Row) -> list[GroupSpend]:
        level, name = list(self._levels.items())[len(path)]
        rows = lists.get(path, [])
        if name not in TIME_UNITS:
            keyed = [(row[level] or None, row) for row in rows]
        elif len(rows) <= MAX_TIMES:
            rows.sort(key=lambda row: row[level])
            keyed = [(bucket_key(name, row[level], self._zone), row) for row in rows]
        else:
            raise _too_many(f"{MAX_TIMES:,} {name}s", "a filter")
        if rest := remainder(rows, totals):
            keyed.append((REMAINDER, rest))
        groups = []
        for key, row in keyed:
            groups.append(GroupSpend(key=key, is_remainder=row is rest, **figures(row)))
            if len(path) + 1 < len(self._levels):
                groups[-1].groups = self._list(lists, (*path, row.get(level)), row)
        return groups


def _too_many(what: str, remedy: str) -> BadRequestError:
    return BadRequestError(
        f"the answer would have too many groups (over {what}): "
        f"choose a shorter range, a longer unit of time or {remedy}"
    )
