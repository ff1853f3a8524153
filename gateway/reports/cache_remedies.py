"""Weighs the remedies that have a price of their own, because they make some tokens dearer.

A remedy is a setting of an app, so it covers all the calls of a tenant's golem and feature to one
model, and not only those that missed. It is weighed for each such place on its own.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from gateway.events.money import NANOS_PER_USD, to_usd
from gateway.ledger.query import Aggregation, Largest, Row, Sum, TimeBucket, Top
from gateway.prices import PriceBook
from gateway.prices.book import SLOT_MILLIS
from gateway.prices.rates import Rates
from gateway.reports.cache_types import Place

MAX_PLACES = 200
_PLACE = {"tenant": "tenant_id", "golem": "golem_id", "feature": "feature_id", "model": "model"}
_NAMES = {name: f"coalesce({column}, '')" for name, column in _PLACE.items()}
_PLACE_KEY = " || '/' || ".join(_NAMES.values())
_RATED_BY: dict[str, str | TimeBucket] = {
    **{column: column for column in ("provider", "service_tier", "region")},
    "day": TimeBucket(86_400_000),
    # Where the models that charge for writes begin their rates for long contexts.
    "length": "CASE WHEN input_tokens > 272000 THEN 2 WHEN input_tokens > 200000 THEN 1 ELSE 0 END",
}
_WRITTEN, _HOURLY = "coalesce(cache_write_tokens, 0)", "coalesce(cache_write_1h_tokens, 0)"


class Trial(NamedTuple):
    """The places where a remedy would have saved anything, with the largest net saving first."""

    places: list[Place]
    is_partial: bool
    """Whether places with less to gain were left out."""


class Remedy(NamedTuple):
    """A change that turns some misses into hits, and puts a premium on other tokens."""

    cures: str
    """The SQL condition for those misses."""
    dearer_tokens: str
    """The SQL for a call's tokens that would pay the premium. `{cured}` are those it would read."""
    premium: Callable[[Rates], float | None]
    """What it adds to a million tokens, or None if the model does not offer it."""

    def query(self, calls: Aggregation) -> Aggregation:
        """Return the query whose answer `trial` takes."""
        cured = f"CASE WHEN {self.cures} THEN cache_missed_tokens ELSE 0 END"
        among = {name: values for name, values in calls.scope.among.items() if name != "cache_miss"}
        return replace(
            calls,
            scope=calls.scope._replace(among=among),  # The calls that hit would pay too.
            where=f"{calls.where} AND coalesce(cache_read_tokens, cache_write_tokens) IS NOT NULL",
            measures={
                "saved": Sum("cache_waste_nanos", self.cures),
                "tokens": Sum(f"greatest({self.dearer_tokens.format(cured=cured)}, 0)"),
                "longest": Largest("input_tokens"),
                "last": Largest("timestamp"),
            },
            keys={**_NAMES, **_RATED_BY, "place": _PLACE_KEY},
            largest_first=("saved",),
            tops=(Top("place", MAX_PLACES + 1),),
        )

    def trial(self, rows: list[Row], book: PriceBook) -> Trial:
        """Return what the remedy would have saved and added in each place, at its own rates."""
        by_place: dict[tuple[str, ...], list[Row]] = defaultdict(list)
        for row in rows:
            by_place[tuple(row[name] for name in _PLACE)].append(row)
        curable = {key: own for key, own in by_place.items() if any(r["saved"] for r in own)}
        places = [place for key, own in curable.items() if (place := self._weigh(key, own, book))]
        places.sort(key=lambda place: place.added_usdc - place.saved_usdc)
        return Trial(places, len(curable) > MAX_PLACES)

    def _weigh(self, key: tuple[str, ...], rows: list[Row], book: PriceBook) -> Place | None:
        saved, added = 0, 0.0
        for row in rows:
            rates = _rates(row, book)
            if rates and (premium := self.premium(rates)) is not None:
                saved += row["saved"]
                added += row["tokens"] * premium * NANOS_PER_USD / 1e6
        if not saved:
            return None
        tenant, golem, feature, model = key
        return Place(
            tenant=tenant,
            golem=golem or None,
            feature=feature or None,
            model=model or None,
            saved_usdc=to_usd(saved),
            added_usdc=to_usd(round(added)),
        )


REMEDIES = {
    # An hour's lifetime. An entry that expired within an hour was a shorter one.
    "expired": Remedy(
        "cache_miss = 'expired' AND cache_idle_ms <= 3600000",
        f"{_WRITTEN} - greatest({_HOURLY}, {{cured}})",
        lambda rates: max(rates.cache_write_1h - rates.cache_write, 0) or None,
    ),
    # Asking for whole prompts to be cached. A breakpoint after the shared prefix would add less.
    "not_cached": Remedy(
        "cache_miss = 'not_cached'",
        f"coalesce(input_tokens, 0) - coalesce(cache_read_tokens, 0) - {_WRITTEN} - {{cured}}",
        lambda rates: max(rates.cache_write - rates.input, 0),
    ),
}
"""By the cause that each is for."""


def _rates(row: Row, book: PriceBook) -> Rates | None:
    sold_as = row["provider"], row["model"], row["service_tier"], row["region"]
    tariff = book.tariff(*sold_as, row["last"] // SLOT_MILLIS)
    return tariff.card.for_input(row["longest"] or 0) if tariff else None
