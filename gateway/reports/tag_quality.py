"""Which tags a period's calls have, the spend that lacks a usual one, and what was left out."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import msgspec

from gateway.events.money import to_usd
from gateway.events.tags import MAX_TAGS, NAMES_SQL, tag_sql, unpack
from gateway.ledger import Ledger
from gateway.ledger.query import AT_LEAST_ONE, SPEND, Aggregation, Count, Largest, Measure, Sum
from gateway.ledger.tables import EVENTS
from gateway.reports.filters import FilteredQuery
from gateway.reports.scope import scope_of
from gateway.reports.truncation import Truncated, cut_lists

MAX_ROWS = 100
_MAX_SETS_OF_NAMES = 1000
_SUMS: dict[str, Measure] = {"calls": Sum(AT_LEAST_ONE), "spend": Sum(SPEND)}
_LAST: dict[str, Measure] = {"events": Count(), "last_at": Largest("timestamp")}


class TagReport(msgspec.Struct):
    """The tags that a period's calls have."""

    tag_names: list[str]
    """The most common first."""
    truncated: Truncated = ()


class MissingTag(msgspec.Struct):
    """A tag that most calls have, and the calls that lack it."""

    name: str
    calls: int
    spend_usdc: float
    spend_share: float
    """Of the period's spend, from 0 to 1."""


class TagsLeftOut(msgspec.Struct):
    """The events that had the same tags past a limit."""

    note: str
    events: int
    last_at: int
    """In Unix seconds."""


class TagQuality(NamedTuple):
    """The members of the report on data quality that are about tags."""

    missing_tags: list[MissingTag]
    tags_left_out: list[TagsLeftOut]
    truncated: Truncated


def tag_report(ledger: Ledger, query: FilteredQuery, now: float) -> TagReport:
    """List the names of the tags that a period's calls have."""
    calls = _calls(query, now)
    sets_of_names = replace(
        calls,
        where=f"{calls.where} AND tags IS NOT NULL",
        measures={"calls": _SUMS["calls"]},
        keys={"names": NAMES_SQL},
        largest_first=("calls",),
        limit=_MAX_SETS_OF_NAMES + 1,
    )
    (sets,) = ledger.aggregate([sets_of_names])
    counts: Counter[str] = Counter()
    for row in sets:
        counts.update(dict.fromkeys(unpack(row["names"]), row["calls"]))
    names = sorted(counts, key=lambda name: (-counts[name], name))
    is_cut = len(names) > MAX_ROWS or len(sets) > _MAX_SETS_OF_NAMES
    return TagReport(names[:MAX_ROWS], ("tag_names",) if is_cut else ())


def tag_quality(ledger: Ledger, query: FilteredQuery, now: float) -> TagQuality:
    """Find the spend that lacks a usual tag, and the tags that were left out."""
    calls, found = _calls(query, now), tag_report(ledger, query, now)
    where, keys = f"{query.condition} AND tags_left_out IS NOT NULL", {"note": "tags_left_out"}
    (notes,) = ledger.aggregate(
        [Aggregation(EVENTS, calls.scope, _LAST, where, keys, ("events",), MAX_ROWS + 1)]
    )
    truncated = found.truncated + cut_lists(MAX_ROWS, tags_left_out=notes)
    return TagQuality(
        _missing(ledger, calls, found.tag_names[:MAX_TAGS]) if found.tag_names else [],
        [TagsLeftOut(**row | {"last_at": row["last_at"] // 1000}) for row in notes],
        truncated,
    )


def _calls(query: FilteredQuery, now: float) -> Aggregation:
    where = f"{query.condition} AND type IN ('InferenceEnd', 'CacheHit')"
    return Aggregation(EVENTS, scope_of(query, now), _SUMS, where)


def _missing(ledger: Ledger, calls: Aggregation, names: list[str]) -> list[MissingTag]:
    """Return those of the tags that most calls have and some lack, with the most spend first."""
    measures = dict(calls.measures)
    for name in names:
        lacks = f"coalesce({tag_sql(name)}, '') = ''"
        measures |= {f"calls {name}": Sum(AT_LEAST_ONE, lacks), f"spend {name}": Sum(SPEND, lacks)}
    ((sums,),) = ledger.aggregate([replace(calls, measures=measures)])
    missing = []
    for name in names:
        lacking, spend = sums[f"calls {name}"], sums[f"spend {name}"]
        if 0 < 2 * lacking < sums["calls"]:
            missing.append(MissingTag(name, lacking, to_usd(spend), spend / (sums["spend"] or 1)))
    return sorted(missing, key=lambda tag: -tag.spend_usdc)
