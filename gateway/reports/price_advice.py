"""The steps that get unpriced and partly priced calls priced, and change no other cost."""

import json
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import msgspec

from gateway.ledger import Ledger
from gateway.ledger.query import AT_LEAST_ONE, Aggregation, Count, Largest, Measure, Row, Sum
from gateway.ledger.tables import EVENTS
from gateway.prices import PriceBook
from gateway.prices.book import SLOT_MILLIS
from gateway.prices.tariff import Tariff
from gateway.prices.units import EXTRA_UNITS, PRICE_KEYS, TEXT_UNITS, per_million
from gateway.reports.filters import FilteredQuery
from gateway.reports.scope import scope_of
from gateway.reports.truncation import Truncated, cut_lists

MAX_ROWS = 1000

_CACHE_UNITS = ("cache_read_tokens", "cache_write_tokens", "cache_write_1h_tokens")
_UNITS = ("input_tokens", "output_tokens", *_CACHE_UNITS, *EXTRA_UNITS)
_KEY_OF = {unit: key for key, unit in PRICE_KEYS.items()} | {
    unit: key for key, unit in TEXT_UNITS.items() if unit in _UNITS
}
_AMOUNTS = {
    "kcount": "a thousand",
    "kpages": "a thousand pages",
    "hours": "an hour",
    "mchars": "a million characters",
    "gpixels": "a billion pixels",
    "image": "an image",
}
"""What a rate is the price of, by the last word of its key. The others are for tokens."""
_GROUPS = ("model", "provider", "cost_source", "service_tier", "region")
_MEASURES: dict[str, Measure] = {
    "calls": Sum(AT_LEAST_ONE),
    "last_at": Largest("timestamp"),
    "no_unit": Largest("unpriced_usage"),
    "no_requests": Count("request_count = 0"),
    **{f"with_{unit}": Count(f"{unit} > 0") for unit in _UNITS},
}


class Setup(NamedTuple):
    """What the steps must know of this gateway and of the reader."""

    flags: str
    """The options with which a command reaches the gateway."""
    has_file: bool
    file: Path | None
    """The configuration file, if there is one and the reader may know where."""


class Step(msgspec.Struct):
    """Something to do, with the lines to add to the configuration or the command to run."""

    text: str
    toml: str | None = None
    """Each rate is three dots, which the gateway refuses, so that none becomes zero unseen."""
    command: str | None = None


class PriceAdvice(msgspec.Struct):
    """The steps for one model's calls that are `unpriced`, or that are `partial`."""

    model: str | None
    provider: str | None
    cost_source: str
    calls: int
    steps: list[Step]


class AdviceReport(msgspec.Struct):
    """The advice for a period's calls, for the model with the most of them first."""

    flags: str
    """The options with which a command reaches this gateway."""
    prices: list[PriceAdvice]
    truncated: Truncated = ()


def advice_report(
    prices: Callable[[], PriceBook], setup: Setup, ledger: Ledger, query: FilteredQuery, now: float
) -> AdviceReport:
    """Compare the counts of the calls that lack a price with the rates that are now in force."""
    where = f"{query.condition} AND cost_source IN ('unpriced', 'partial')"
    keys = {column: f"nullif({column}, '')" for column in _GROUPS}
    (rows,) = ledger.aggregate(
        [
            Aggregation(
                EVENTS, scope_of(query, now), _MEASURES, where, keys, ("calls",), MAX_ROWS + 1
            )
        ]
    )
    truncated = cut_lists(MAX_ROWS, prices=rows)
    by_model: dict[tuple[str | None, str | None, str], list[Row]] = defaultdict(list)
    for row in rows:
        by_model[row["model"], row["provider"], row["cost_source"]].append(row)
    advice = [
        PriceAdvice(*key, sum(row["calls"] for row in same), _steps(same, prices(), setup))
        for key, same in by_model.items()
    ]
    return AdviceReport(setup.flags, sorted(advice, key=lambda a: -a.calls), truncated)


def _steps(rows: list[Row], book: PriceBook, setup: Setup) -> list[Step]:
    model = rows[0]["model"]
    if not model:
        return [Step("These calls name no model. Have their sender give a model or a cost.")]
    entries: dict[tuple[str | None, str | None], dict[str, float | None]] = defaultdict(dict)
    beyond_rates: dict[str, None] = {}
    can_reprice = False
    for row in rows:
        tier, region = row["service_tier"], row["region"]
        tariff = book.tariff(row["provider"], model, tier, region, row["last_at"] // SLOT_MILLIS)
        counted = [unit for unit in _UNITS if row[f"with_{unit}"]]
        causes = list(_beyond_rates(row, tariff, counted))
        beyond_rates |= dict.fromkeys(causes)
        if tariff and (tariff.lacks("tier") or tariff.lacks("region")):
            # Such an entry takes the place of all the rates that stood in.
            entries[tier, region] |= {**dict.fromkeys(_lacking(tariff, counted)), **tariff.base}
        elif lacking := _lacking(tariff, counted):
            entries[None, None] |= dict.fromkeys(lacking)
        else:
            can_reprice |= not causes
    steps = [Step(f"No rate can mend {why}. Have the sender give a cost.") for why in beyond_rates]
    reprice = f"bardo-gateway reprice --model={shlex.quote(model)} --apply {setup.flags}"
    if entries:
        narrowest_first = sorted(entries, key=lambda key: key.count(None))  # as the first holds
        toml = "\n".join(_entry(rows[0], *key, entries[key]) for key in narrowest_first)
        add, load = _how_to_configure(setup)
        steps += [
            Step(add, toml),
            Step(f"{load}, and price the stored calls again:", None, reprice),
        ]
    elif can_reprice:
        steps.append(Step("The gateway has the rates now. Price the calls again:", None, reprice))
    return steps


def _lacking(tariff: Tariff | None, counted: list[str]) -> list[str]:
    if tariff is None:
        return counted
    unrated = tariff.unrated | set(_CACHE_UNITS if "input_tokens" in tariff.unrated else ())
    return [unit for unit in counted if unit in unrated]


def _beyond_rates(row: Row, tariff: Tariff | None, counted: list[str]) -> Iterable[str]:
    if not counted:
        yield "calls that have no counts"
    if row["no_unit"]:
        yield f"usage that the gateway has no unit for ({row['no_unit'][:200]})"
    if tariff and row["no_requests"] and tariff.card.base.request:
        yield "a total that does not say how many requests it covers"
    for doubt in tariff.doubts if tariff else ():
        if not doubt.startswith("no rate for the "):
            yield f"a listed price for which calls have {doubt}"


def _how_to_configure(setup: Setup) -> tuple[str, str]:
    if not setup.has_file:
        return (
            "This gateway has no configuration file. Put this in a new gateway.toml, with the rates:",
            "Restart the gateway with --config gateway.toml",
        )
    file = setup.file or "the gateway's configuration file"
    return f"Add this to the end of {file}, with the rates:", "Send the gateway SIGHUP"


def _entry(row: Row, tier: str | None, region: str | None, rates: dict[str, float | None]) -> str:
    names = {
        "model": row["model"],
        "provider": row["provider"],
        "service_tier": tier,
        "region": region,
    }
    lines = ["[[missing_prices]]", *(f"{k} = {_quoted(v)}" for k, v in names.items() if v)]
    for unit, rate in rates.items():
        key = _KEY_OF[unit]
        amount = _AMOUNTS.get(key.rpartition("_")[2], "a million tokens")
        so_far = "" if rate is None else f", so far {rate / per_million(unit, 1):g}"
        lines.append(f"{key} = ...  # US dollars for {amount}{so_far}")
    return "".join(f"{line}\n" for line in lines)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
