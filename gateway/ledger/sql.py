"""The translation of an `Aggregation` into SQL that both stores understand."""

from collections.abc import Iterable, Sequence

from gateway.errors import BadRequestError
from gateway.ledger.query import (
    Aggregation,
    Count,
    Distinct,
    Largest,
    Listing,
    Measure,
    Size,
    TimeBucket,
    TimeKey,
    Top,
)


def render(query: Aggregation, relation: str, in_scope: str, summand: str = "{}") -> str:
    """Return the query as a SELECT whose columns are the keys and then the measures.

    The caller supplies the condition `in_scope`, because each store binds parameters in its own
    way. `summand` is a template that wraps each expression that is summed.
    """
    aliases = {name: f"c{n}" for n, name in enumerate([*query.keys, *query.measures])}
    columns = {name: render_key(key) for name, key in query.keys.items()}
    columns |= {name: _measure(measure, summand) for name, measure in query.measures.items()}
    rows = f"FROM {relation} WHERE {in_scope}" + (f" AND ({query.where})" if query.where else "")
    tie_breakers = aliases | {top.key: f"nullif({aliases[top.key]}, '')" for top in query.tops}

    def select(names: Iterable[str]) -> str:
        return "SELECT " + ", ".join(f"{columns[name]} AS {aliases[name]}" for name in names)

    def listed(names: Iterable[str]) -> str:
        return ", ".join(aliases[name] for name in names)

    def groups(keys: Sequence[str], top: Top | None, limit: int | None = None) -> str:
        largest = [f"{columns[name]} DESC" for name in query.largest_first]
        order = f"ORDER BY {', '.join([*largest, *(tie_breakers[name] for name in keys)])}"
        sql = f"GROUP BY {listed(keys)}"
        if top and top.within:
            rank = f"row_number() OVER (PARTITION BY {listed(top.within)} {order})"
            sql += f" QUALIFY {rank} <= {top.most:d}"
        elif top:
            limit = top.most if limit is None else min(limit, top.most)
        if top or query.is_ordered:
            sql += f" {order}"
        return sql + ("" if limit is None else f" LIMIT {limit:d}")

    own_top, in_tops = None, ""
    for top in query.tops:
        keys = [*top.within, top.key]
        if len(keys) == len(query.keys):
            own_top = top
        else:  # it ranks coarser groups than the query has, so they are summed on their own
            values = ", ".join(columns[name] for name in keys)
            in_tops += f" AND ({values}) IN ({select(keys)} {rows} {groups(keys, top)})"
    sql = f"{select(columns)} {rows}{in_tops}"
    return f"{sql} {groups(list(query.keys), own_top, query.limit)}" if query.keys else sql


def render_key(key: str | TimeBucket | TimeKey) -> str:
    """Return the SQL for the value that a row is grouped by."""
    if isinstance(key, TimeKey):
        return key.expression
    if isinstance(key, TimeBucket):
        # SQL's remainder takes the sign of a time before 1970; this one is never negative.
        return f"timestamp - (timestamp % {key.millis} + {key.millis}) % {key.millis}"
    return key


def _measure(measure: Measure, summand: str) -> str:
    if isinstance(measure, Distinct):
        return f"count(DISTINCT {measure.column})"
    if isinstance(measure, Largest):
        return f"max({measure.column})"
    if isinstance(measure, Size):
        return f"abs(coalesce(sum({summand.format(measure.expression)}), 0))"
    value = "1" if isinstance(measure, Count) else summand.format(measure.expression)
    if measure.where:
        value = f"CASE WHEN {measure.where} THEN {value} END"
    return f"count({value})" if isinstance(measure, Count) else f"coalesce(sum({value}), 0)"


def render_listing(query: Listing, in_scope: str, entry: str, entry_type: type = int) -> str:
    """Return what follows WHERE in a listing. `entry` is the store's column for `ENTRY`."""
    conditions = [in_scope, f"({query.where})"]
    if query.after:
        value, last = query.after
        if not isinstance(last, entry_type):
            raise BadRequestError("`cursor` is not one that this gateway gave out")
        literal = f"unhex('{last.hex()}')" if isinstance(last, bytes) else f"{last:d}"
        later = f"{query.order} IS NULL AND {entry} < {literal}"
        if value is not None:
            number = f"{value:d}" if isinstance(value, int) else f"{value:.17e}"
            equal = f"{query.order} = {number} AND {entry} < {literal}"
            later = f"{query.order} IS NULL OR {query.order} < {number} OR ({equal})"
        conditions.append(f"({later})")
    order = f"{query.order} DESC NULLS LAST, {entry} DESC"
    return f"{' AND '.join(conditions)} ORDER BY {order} LIMIT {query.limit:d}"


def text_or_empty(column: str, values: Sequence[str]) -> str:
    """Return the expression to compare with a scope's values."""
    return f"coalesce({column}, '')" if "" in values else column
