"""Recent and usual spend and waste, read from the ledger, by which a jump is judged."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gateway.budgets.incidents import HOUR, MINUTE, Span, Who
from gateway.events.money import to_usd
from gateway.events.tags import tag_sql
from gateway.ledger import Ledger
from gateway.ledger.query import CALLS, SPEND, Aggregation, Measure, Row, Scope, Sum, TimeBucket
from gateway.ledger.tables import EVENTS

MAX_ROWS = 25_000
"""The groups that one query reads. Those that spent the least are left out."""
_LEAST_HISTORY = 15 * MINUTE
_LEAST_OF_AN_HOUR = 5 * MINUTE
_LABELS = {name: name for name in ("tenant_id", "golem_id", "model")}
_LABELS["version"] = tag_sql("version")
_SPEND: dict[str, Measure] = {"spend": Sum(SPEND)}
_MEASURES: dict[str, Measure] = {
    **_SPEND,
    "waste": Sum("cache_waste_nanos"),
    "calls": Sum(CALLS, "naive_cost_nanos IS NOT NULL"),
}


class Line(NamedTuple):
    """What one Golem did on one model and version. Money is in dollars an hour."""

    labels: dict[str, str]
    spend: float
    waste: float
    calls: int

    def belongs_to(self, who: Who) -> bool:
        """Return whether the line has all of a culprit's labels."""
        return all(self.labels.get(name) == value for name, value in who)

    def named(self, names: Sequence[str]) -> Who | None:
        """Return the line's values of these labels, or None if it lacks one."""
        if all(name in self.labels for name in names):
            return tuple((name, self.labels[name]) for name in names)
        return None


class Traffic:
    """The ledger's figures. Its methods raise StorageError on failure."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    def lines(self, span: Span, *, by_cause: bool = False) -> list[Line]:
        """Return the lines that spent anything in a span of time."""
        keys = _LABELS | ({"cause": "cache_miss"} if by_cause else {})
        hours = (span[1] - span[0]) / HOUR
        return [
            Line(
                {name: row[name] for name in keys if row[name]},
                to_usd(row["spend"]) / hours,
                to_usd(row["waste"]) / hours,
                row["calls"],
            )
            for row in self._read(span, _MEASURES, keys)
        ]

    def wasted_shares(self, spans: Sequence[Span]) -> dict[tuple[str | None, ...], float]:
        """Return the share of spend that was wasted, by tenant, Golem and model.

        There are none until traffic is old enough, since a conversation's first call wastes nothing.
        """
        if spans[0][1] - self._began((spans[-1][0], spans[0][1])) < _LEAST_HISTORY:
            return {}
        keys = {name: name for name in ("tenant_id", "golem_id", "model")}
        spend: Counter[tuple[str | None, ...]] = Counter()
        waste = spend.copy()
        for row in (row for span in spans for row in self._read(span, _MEASURES, keys)):
            key = tuple(row[name] or None for name in keys)
            spend[key] += row["spend"]
            waste[key] += row["waste"]
        return {key: waste[key] / spend[key] for key in spend}

    def busiest_hours(self, spans: Sequence[Span], who: Who = ()) -> dict[str, float]:
        """Return each tenant's dollars in its busiest hour, counting only the calls of `who`.

        An hour that the spans cover in part, or in which the traffic began, is scaled up.
        """
        keys: dict[str, str | TimeBucket] = {"tenant": "tenant_id", "hour": TimeBucket(HOUR)}
        spend: Counter[tuple[str, int]] = Counter()
        for row in (row for span in spans for row in self._read(span, _SPEND, keys, who)):
            spend[row["tenant"], row["hour"]] += row["spend"]
        if not spend:
            return {}
        first = min(hour for _, hour in spend)
        began = self._began((first, first + HOUR), who)
        busiest: dict[str, float] = defaultdict(float)
        for (tenant, hour), nanos in spend.items():
            covered = sum(max(0, min(b, hour + HOUR) - max(a, hour, began)) for a, b in spans)
            if covered >= _LEAST_OF_AN_HOUR:
                busiest[tenant] = max(busiest[tenant], to_usd(nanos) * HOUR / covered)
        return busiest

    def _began(self, span: Span, who: Who = ()) -> int:
        """Return the first minute of a span that had any spend, or else the span's end."""
        rows = self._read(span, _SPEND, {"minute": TimeBucket(MINUTE)}, who)
        return int(min((row["minute"] for row in rows), default=span[1]))

    def _read(
        self,
        span: Span,
        measures: Mapping[str, Measure],
        keys: Mapping[str, str | TimeBucket],
        who: Who = (),
    ) -> list[Row]:
        scope = Scope(*span, None, {name: [value] for name, value in who})
        query = Aggregation(EVENTS, scope, measures, None, keys, ("spend",), MAX_ROWS)
        return [row for row in self._ledger.aggregate([query])[0] if row["spend"] > 0]
