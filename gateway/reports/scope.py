"""The part of the ledger that a filtered query asks about."""

from gateway.ledger.query import EVERYTHING, Scope
from gateway.reports.filters import FilteredQuery
from gateway.reports.periods import parse_zone


def scope_of(query: FilteredQuery, now: float) -> Scope:
    """Return the query's time range in its own zone, with its tenant and its filters."""
    return Scope(*query.time_range(parse_zone(query.tz), now), query.tenant, query.among)


def scope_or_all(query: FilteredQuery, now: float) -> Scope:
    """Return what `scope_of` does, but over all time if the query has no range."""
    if query.has_range:
        return scope_of(query, now)
    return EVERYTHING._replace(tenant=query.tenant, among=query.among)
