"""An Aggregation as SQL."""

from gateway.ledger.query import Aggregation, Count, Distinct, Measure, Scope, TimeBucket


def scope_condition(scope: Scope) -> tuple[str, dict[str, object]]:
    condition = "timestamp >= $start AND timestamp < $end"
    parameters: dict[str, object] = {"start": scope.start, "end": scope.end}
    for column, values in scope.required.items():
        named = {f"{column}_{rank}": value for rank, value in enumerate(values)}
        condition += f" AND {column} IN ({', '.join(f'${name}' for name in named)})"
        parameters.update(named)
    return condition, parameters


def render(query: Aggregation, relation: str) -> tuple[str, dict[str, object]]:
    """The statement and its parameters. Its columns are the keys, then the measures."""
    keys = [_key(key) for key in query.keys.values()]
    measures = {name: _measure(measure) for name, measure in query.measures.items()}
    condition, parameters = scope_condition(query.scope)
    sql = f"SELECT {', '.join([*keys, *measures.values()])} FROM {relation} WHERE {condition}"
    if query.where:
        sql += f" AND ({query.where})"
    if keys:
        order = [*(f"{measures[name]} DESC" for name in query.largest_first), *keys]
        sql += f" GROUP BY {', '.join(keys)} ORDER BY {', '.join(order)}"
    if query.limit is not None:
        sql += f" LIMIT {query.limit:d}"
    return sql, parameters


def _key(key: str | TimeBucket) -> str:
    if isinstance(key, TimeBucket):
        # SQL's remainder takes the sign of a time before 1970; this one is never negative.
        return f"timestamp - (timestamp % {key.millis} + {key.millis}) % {key.millis}"
    return key


def _measure(measure: Measure) -> str:
    if isinstance(measure, Distinct):
        return f"count(DISTINCT {measure.column})"
    value = "1" if isinstance(measure, Count) else measure.expression
    if measure.where:
        value = f"CASE WHEN {measure.where} THEN {value} END"
    return f"count({value})" if isinstance(measure, Count) else f"coalesce(sum({value}), 0)"
