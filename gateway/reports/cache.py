"""The cache report, which shows what prompt cache misses cost, whose they were, and why."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import tzinfo

import msgspec

from gateway.events.money import to_usd
from gateway.events.timestamps import EARLIEST
from gateway.ledger import Ledger
from gateway.ledger.query import (
    AT_LEAST_ONE,
    IS_MISS,
    Aggregation,
    Largest,
    Listing,
    Measure,
    Row,
    Scope,
    Sum,
)
from gateway.ledger.tables import EVENTS
from gateway.prices import PriceBook
from gateway.reports import cache_advice, cache_remedies
from gateway.reports.cache_types import (
    USUAL_OWNERS,
    CacheQuery,
    CacheReport,
    EarlierCalls,
    OwnerWaste,
    Unexamined,
)
from gateway.reports.calls import as_calls
from gateway.reports.figures import SUMS, figures
from gateway.reports.filters import NOT_ESTIMATED, TIME_UNITS
from gateway.reports.grouping import Grouping
from gateway.reports.periods import local_time, parse_zone
from gateway.reports.scope import scope_of
from gateway.reports.time_buckets import narrowed
from gateway.reports.truncation import cut_lists

_END = "type = 'InferenceEnd'"
_EXAMINED = "examined"
_COVERAGE = f"""CASE
    WHEN diagnosed_at IS NOT NULL OR cache_miss IS NOT NULL THEN '{_EXAMINED}'
    WHEN input_tokens IS NULL OR (cache_read_tokens IS NULL AND cache_write_tokens IS NULL)
        THEN 'no_cache_counts'
    WHEN {NOT_ESTIMATED} AND request_count IS NULL AND coalesce(service_tier, '') != 'batch'
        THEN 'not_diagnosed'
    ELSE 'not_comparable' END"""
_UNEXAMINED = {
    "no_cache_counts": "They came without cache counts: have their senders report "
    "`cache_read_tokens`, even when it is 0.",
    "not_diagnosed": "They were stored without a diagnosis: run `bardo-gateway diagnose --apply`.",
    "not_comparable": "They are estimates, totals of many calls or batch jobs, which cannot be "
    "compared with the call before.",
}
_CALLS: dict[str, Measure] = {"requests": Sum(AT_LEAST_ONE), "spend": SUMS["spend"]}


def cache_report(
    prices: Callable[[], PriceBook], ledger: Ledger, query: CacheQuery, now: float
) -> CacheReport:
    """Compute a period's cache waste, in total and by cause and owner, with advice."""
    zone, asked = parse_zone(query.tz), scope_of(query, now)
    names = list(dict.fromkeys(query.group_by or USUAL_OWNERS))
    scope = narrowed(ledger, asked, zone) if set(names) & set(TIME_UNITS) else asked
    calls = Aggregation(EVENTS, scope, SUMS, f"{query.condition} AND {_END}")
    owners = [_Owners(name, zone, query.limit) for name in names]
    remedies = cache_remedies.REMEDIES
    (totals,), coverage, causes, *answers = ledger.aggregate(
        [
            calls,
            replace(calls, measures=_CALLS, keys={"reason": _COVERAGE}, largest_first=("spend",)),
            cache_advice.causes_query(calls),
            *(remedy.query(calls) for remedy in remedies.values()),
            *(aggregation for owner in owners for aggregation in owner.queries(calls)),
        ]
    )
    rest = iter(answers)
    trials = {cause: remedy.trial(next(rest), prices()) for cause, remedy in remedies.items()}
    by_cause = [cache_advice.advise(row, trials.get(row["cause"])) for row in causes]
    by_owner = {owner.name: owner.rows(next(rest), next(rest), totals) for owner in owners}
    where = f"{query.condition} AND {IS_MISS}"
    dearest = as_calls(
        ledger.list_events(Listing(scope, where, "cache_waste_nanos", None, query.limit + 1))
    )
    truncated = cut_lists(query.limit, dearest_misses=dearest)
    if any(trial.is_partial for trial in trials.values()):
        truncated += ("places",)
    examined = next((r for r in coverage if r["reason"] == _EXAMINED), dict.fromkeys(_CALLS, 0))
    return CacheReport(
        **figures(totals),
        tenant_id=asked.tenant,
        period_start=asked.start // 1000,
        period_end=(asked.end + 999) // 1000,  # Round up to a whole second.
        waste_pct=100 * totals["waste"] / totals["spend"] if examined["spend"] else None,
        net_saving_usdc=round(sum(row.net_saving_usdc or 0.0 for row in by_cause), 9),
        examined_requests=examined["requests"],
        examined_spend_usdc=to_usd(examined["spend"]),
        unexamined=[_unexamined(row) for row in coverage if row is not examined],
        by_cause=by_cause,
        by_owner=by_owner,
        dearest_misses=dearest,
        earlier=None if query.has_range else _earlier(ledger, calls, asked, zone),
        truncated=truncated,
    )


class _Owners:
    """The groups of one grouping that wasted the most, each with its dearest cause."""

    def __init__(self, name: str, zone: tzinfo, limit: int) -> None:
        self.name = name
        self._grouping = Grouping([name, "cache_miss"], zone, limit)

    def queries(self, calls: Aggregation) -> Sequence[Aggregation]:
        calls = replace(calls, largest_first=("waste", "misses"))
        groups, causes = self._grouping.queries(calls)
        return groups, replace(causes, where=f"{causes.where} AND {IS_MISS}")

    def rows(self, groups: list[Row], causes: list[Row], totals: Row) -> list[OwnerWaste]:
        found = []
        for group in self._grouping.groups([groups, causes], totals):
            members = msgspec.structs.asdict(group)
            named = (cause.key for cause in members.pop("groups") if not cause.is_remainder)
            found.append(OwnerWaste(**members, main_cause=next(named, None)))
        return found


def _unexamined(row: Row) -> Unexamined:
    return Unexamined(
        reason=row["reason"],
        explanation=_UNEXAMINED[row["reason"]],
        requests=row["requests"],
        spend_usdc=to_usd(row["spend"]),
    )


def _earlier(ledger: Ledger, calls: Aggregation, scope: Scope, zone: tzinfo) -> EarlierCalls | None:
    """Find the calls that the default range hides, such as those of an old trace just imported."""
    measures = {"requests": _CALLS["requests"], "minus_first": Largest("-timestamp")}
    before = scope._replace(start=EARLIEST, end=scope.start)
    ((found,),) = ledger.aggregate([replace(calls, scope=before, measures=measures)])
    if not found["requests"]:
        return None
    first_day = local_time(-found["minus_first"], zone).date().isoformat()
    return EarlierCalls(requests=found["requests"], first_day=first_day)
