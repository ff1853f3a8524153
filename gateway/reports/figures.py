"""The figures that every row of the spend report has, and the remainder of a list of rows."""

from collections.abc import Callable, Iterable, Mapping
from math import inf
from typing import Any, NamedTuple

from gateway.events.money import to_usd
from gateway.ledger.query import CALLS, IS_MISS, SPEND, Count, Measure, Row, Sum


class _Figure(NamedTuple):
    value: Callable[[Row], float]
    sums: Mapping[str, Measure] = {}
    """What it needs from the ledger that no other figure asks for. Each must add up over rows."""


_FIGURES = {
    # Ends and cache hits, and no other events, have a naive cost.
    "requests": _Figure(
        lambda row: row["requests"], {"requests": Sum(CALLS, "naive_cost_nanos IS NOT NULL")}
    ),
    "input_tokens": _Figure(lambda row: row["input"], {"input": Sum("input_tokens")}),
    "output_tokens": _Figure(lambda row: row["output"], {"output": Sum("output_tokens")}),
    "spend_usdc": _Figure(lambda row: to_usd(row["spend"]), {"spend": Sum(SPEND)}),
    "cost_usdc": _Figure(lambda row: to_usd(row["cost"]), {"cost": Sum("cost_nanos")}),
    "spread_usdc": _Figure(lambda row: to_usd(row["spend"] - row["cost"])),
    "naive_cost_usdc": _Figure(
        lambda row: to_usd(row["naive"]), {"naive": Sum("naive_cost_nanos")}
    ),
    "saved_usdc": _Figure(lambda row: to_usd(row["naive"] - row["spend"])),
    "cache_read_tokens": _Figure(
        lambda row: row["cache_read"], {"cache_read": Sum("cache_read_tokens")}
    ),
    "prompt_cache_hit_rate": _Figure(
        lambda row: row["cache_read"] / (row["input_with_reads_known"] or inf),
        {"input_with_reads_known": Sum("input_tokens", "cache_read_tokens IS NOT NULL")},
    ),
    "cache_waste_usdc": _Figure(
        lambda row: to_usd(row["waste"]), {"waste": Sum("cache_waste_nanos")}
    ),
    "cache_misses": _Figure(lambda row: row["misses"], {"misses": Count(IS_MISS)}),
    "unpriced_cache_misses": _Figure(
        lambda row: row["unpriced_misses"],
        {"unpriced_misses": Count(f"{IS_MISS} AND cache_waste_nanos IS NULL")},
    ),
}
"""How each field of `Figures` is worked out."""

SUMS = {name: measure for figure in _FIGURES.values() for name, measure in figure.sums.items()}
LARGEST_FIRST = ("spend", "requests")
REMAINDER = "other"


def figures(row: Row) -> dict[str, Any]:
    """Return the fields of `Figures`, given a row of `SUMS`."""
    return {field: figure.value(row) for field, figure in _FIGURES.items()}


def remainder(rows: Iterable[Row], totals: Row) -> Row | None:
    """Return the sums of whatever the rows leave out of the totals, or None if that is nothing."""
    rest = {name: totals[name] for name in SUMS}
    for row in rows:
        for name in SUMS:
            rest[name] -= row[name]
    return rest if any(rest.values()) else None
