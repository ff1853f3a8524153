"""Divides a query's time among the summaries that can answer it, and the events themselves."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import duckdb

from gateway.ledger.embedded.summary_tables import value_of
from gateway.ledger.query import Aggregation, Measure
from gateway.ledger.sql import render
from gateway.ledger.summaries import DAY, SUMMARIES

_Span = tuple[int, int]
"""A range of Unix milliseconds, without its end."""
_MOST_SCANS = 4


class Planner:
    """Writes the SQL that answers queries from one state of the database and its summaries."""

    def __init__(
        self, cursor: duckdb.DuckDBPyConnection, loaded: str, recent: str | None, ended: set[int]
    ) -> None:
        """Take the relations of the database's events and the journal's.

        `ended` has the days on which the journal ends an entry, which their summaries still count.
        """
        self._cursor = cursor
        self._loaded = loaded
        self._recent = recent
        self._ended = ended
        self._days: dict[_Span, list[tuple[int, int]]] = {}

    def sql(self, query: Aggregation, filters: str) -> str | None:
        """Return the SQL that uses summaries, or None if none of them helps."""
        scope = query.scope.start, query.scope.end
        left, parts = [scope], []
        for bit, summary in enumerate(SUMMARIES):
            measures = summary.measures_for(query, filters) if left else None
            if measures is None:
                continue
            days = self._days_in(scope)
            lacking = [(start, start + DAY) for start, bits in days if not bits >> bit & 1]
            spans = _without(_whole(left, summary.millis), lacking)
            if len(lacking) < len(days) and spans:
                left = _without(left, spans)
                parts.append((summary, spans, measures))
        if not parts:
            return None
        # Summaries may keep a measure in different ways, so each part gives the query's own.
        keys = [key for key in parts[0][0].keys if all(key in part[0].keys for part in parts)]
        scans = [
            f"SELECT {_columns(keys, measures)} FROM {summary.name} WHERE {filters} AND {within}"
            for summary, spans, measures in parts
            for within in _conditions(spans)
        ]
        sources = [(self._loaded, within) for within in _conditions(left)]
        if self._recent:
            sources += [(self._recent, within) for within in _conditions([scope])]
        scans += [
            f"SELECT {_columns(keys, query.measures)} FROM {events} WHERE {filters} AND {within}"
            for events, within in sources
        ]
        outer = {
            name: type(measure)(f"v{number}")
            for number, (name, measure) in enumerate(parts[0][2].items())
        }
        return render(replace(query, measures=outer), f"({' UNION ALL '.join(scans)})", "true")

    def _days_in(self, scope: _Span) -> list[tuple[int, int]]:
        """Return the start of each day that has events, and a bit for each summary that it has."""
        if scope not in self._days:
            found = self._cursor.execute(
                "SELECT start, coalesce(summaries, 0) FROM days "
                f"WHERE start > {scope[0] - DAY:d} AND start < {scope[1]:d} ORDER BY start"
            ).fetchall()
            self._days[scope] = [(at, 0 if at in self._ended else bits) for at, bits in found]
        return self._days[scope]


def _columns(keys: Collection[str], measures: Mapping[str, Measure]) -> str:
    values = [f"{value_of(m)} AS v{number}" for number, m in enumerate(measures.values())]
    return ", ".join(["timestamp", *keys, *values])


def _whole(spans: Sequence[_Span], millis: int) -> list[_Span]:
    """Return the part of each span that begins and ends at multiples of `millis`."""
    inner = [(start + -start % millis, end - end % millis) for start, end in spans]
    return [(start, end) for start, end in inner if start < end]


def _without(spans: Sequence[_Span], holes: Sequence[_Span]) -> list[_Span]:
    """Return what the holes leave of the spans. Both are in order."""
    left, first = [], 0
    for start, end in spans:
        at = start
        while first < len(holes) and holes[first][0] < end:
            if holes[first][0] > at:
                left.append((at, holes[first][0]))
            at = max(at, holes[first][1])
            if at > end:
                break
            first += 1
        if at < end:
            left.append((at, end))
    return left


def _conditions(spans: Sequence[_Span]) -> list[str]:
    """Return the conditions of a few scans, which together read each span once.

    DuckDB skips row groups by a single range, so the scans are parted at the widest gaps.
    """
    gaps = sorted(range(1, len(spans)), key=lambda n: spans[n - 1][1] - spans[n][0])
    cuts = [0, *sorted(gaps[: _MOST_SCANS - 1]), len(spans)] if spans else []
    return [
        f"timestamp >= {spans[first][0]:d} AND timestamp < {spans[end - 1][1]:d} "
        f"AND {_search(spans[first:end])}"
        for first, end in pairwise(cuts)
    ]


def _search(spans: Sequence[_Span]) -> str:
    """Return a binary search, in SQL, for whether a row is in any of the spans."""
    if len(spans) == 1:
        return f"timestamp >= {spans[0][0]:d} AND timestamp < {spans[0][1]:d}"
    half = len(spans) // 2
    earlier, later = _search(spans[:half]), _search(spans[half:])
    return f"CASE WHEN timestamp < {spans[half][0]:d} THEN {earlier} ELSE {later} END"
