"""The price book, which finds a model's rates and caches a bounded number of answers."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

from gateway.events.timestamps import EARLIEST, from_millis
from gateway.prices.bundled import BUNDLED
from gateway.prices.listing import Listing
from gateway.prices.price_list import PriceList
from gateway.prices.rates import RateCard, Rates
from gateway.prices.tariff import Tariff
from gateway.prices.units import PRICE_KEYS, TEXT_UNITS, WIDER, per_million

SLOT_MILLIS = 1_800_000
"""The length of a time slot. Listed prices change only on the hour or the half hour, UTC."""

_MAX_CACHED = 8192


class OwnPrice(NamedTuple):
    """An operator's prices for MODEL or PROVIDER/MODEL, which hold in every tier and region."""

    name: str
    prices: Mapping[str, float]
    """The prices by the list's keys, such as `web_searches_kcount`, or by the fields of `Rates`."""
    since: date | None = None
    """The first day, in UTC, on which they hold."""

    def tariff(self) -> Tariff:
        """Return the prices as a tariff."""
        rates = {TEXT_UNITS[key]: price for key, price in self.prices.items() if key in TEXT_UNITS}
        for key in self.prices.keys() - TEXT_UNITS.keys():
            rates[PRICE_KEYS[key]] = per_million(PRICE_KEYS[key], self.prices[key])
        # Cached audio is both a cache read and audio input. Without its own rate it is the former.
        if "cache_read_tokens" in rates:
            for unit, wider in WIDER.items():
                if "cache_read_tokens" in wider:
                    rates.setdefault(unit, rates["cache_read_tokens"])
        since = f", since {self.since}" if self.since else ""
        return Tariff.of(f"config: {self.name}{since}", rates)


class MissingPrice(NamedTuple):
    """An operator's prices for what has none. A provider, tier or region that is None means any."""

    model: str
    provider: str | None
    service_tier: str | None
    region: str | None
    prices: Mapping[str, float]
    """As those of an `OwnPrice`."""


class PriceBook:
    """A cached look-up of rates, in which the operator's overrides come before the bundled list."""

    def __init__(
        self,
        overrides: Mapping[str, Rates] | None = None,
        *,
        own_prices: Iterable[OwnPrice] = (),
        price_list: PriceList = BUNDLED,
        missing_prices: Iterable[MissingPrice] = (),
    ) -> None:
        """Take overrides named MODEL or PROVIDER/MODEL, which hold at all times and tiers.

        `own_prices` are overrides that may have a date and any unit. `missing_prices` override
        nothing: they apply only where a call would be unpriced or partly priced.
        """
        self.price_list = price_list
        undated = [OwnPrice(name, rates._asdict()) for name, rates in (overrides or {}).items()]
        self._own: dict[str, list[tuple[date, Tariff]]] = defaultdict(list)
        for own in sorted([*undated, *own_prices], key=lambda own: own.since or date.min):
            self._own[own.name.lower()].insert(0, (own.since or date.min, own.tariff()))
        self._missing: dict[str, list[MissingPrice]] = defaultdict(list)
        for missing in missing_prices:
            self._missing[_plain(missing.model)].append(missing)
        self._listing = lru_cache(_MAX_CACHED)(price_list.find)
        self._listed_tariff = lru_cache(_MAX_CACHED)(Listing.tariff)
        self.tariff = lru_cache(_MAX_CACHED)(self._tariff)

    def rate_card(
        self, provider: str | None, model: str | None, service_tier: str | None, slot: int
    ) -> RateCard | None:
        """Look up a model's token rates.

        Args:
            provider: Who sells the call, or None for the model's maker.
            model: The model's name, in any spelling that the price list knows.
            service_tier: Such as `batch` or `flex`, or None for the standard rates.
            slot: The time of the call, as Unix milliseconds divided by `SLOT_MILLIS`.

        Returns:
            The rates, or None if the model is unknown or is not priced by the token.

        Example:
            >>> book = PriceBook({"local": Rates.of(input=2.0, output=12.0)})
            >>> book.rate_card(None, "local", None, 0).base.output
            12.0
        """
        tariff = self.tariff(provider, model, service_tier, None, slot)
        if tariff is None or {"input_tokens", "output_tokens"} <= tariff.unrated:
            return None
        return tariff.card

    def _tariff(
        self,
        provider: str | None,
        model: str | None,
        service_tier: str | None,
        region: str | None,
        slot: int,
    ) -> Tariff | None:
        tariff = self._known_tariff(provider, model, service_tier, region, slot)
        call = [_plain(name) for name in (provider, service_tier, region)]
        for missing in self._missing.get(_plain(model), ()):
            wanted = missing.provider, missing.service_tier, missing.region
            if all(_plain(name) in ("", has) for name, has in zip(wanted, call, strict=True)):
                tariff = _completed(tariff, missing)
        return tariff

    def _known_tariff(
        self,
        provider: str | None,
        model: str | None,
        service_tier: str | None,
        region: str | None,
        slot: int,
    ) -> Tariff | None:
        if not model:
            return None
        provider, model, at = _plain(provider), _plain(model), _start_of(slot)
        own = self._own_tariff(provider, model, at)
        if own:
            return own
        listing = self._listing(provider, model)
        if listing is None:
            return None
        # Try the listed name too, so that an override for gpt-4o holds for gpt-4o-2024-08-06.
        own = self._own_tariff(provider, listing.model.id.lower(), at)
        if not own and service_tier == "decisions":
            own = self._decisions_tariff(listing, _plain(region), at)
        return own or self._listed_tariff(listing, _plain(service_tier), _plain(region), at)

    def _decisions_tariff(self, listing: Listing, region: str, at: datetime) -> Tariff | None:
        """Return the rates of OpenAI's Decisions, which the list has as a provider of its own."""
        provider = f"{listing.provider.id}-decisions"
        found = self._listing(provider, listing.model.id)
        if found is None or found.provider.id != provider:
            return None
        tariff = self._listed_tariff(found, "", region, at)
        return tariff._replace(unrated=tariff.unrated - {"output_tokens"})  # answers are free

    def _own_tariff(self, provider: str, model: str, at: datetime) -> Tariff | None:
        for name in (f"{provider}/{model}", model):
            for since, tariff in self._own.get(name, ()):
                if since <= at.date():
                    return tariff
        return None


def _completed(tariff: Tariff | None, missing: MissingPrice) -> Tariff:
    own = OwnPrice(missing.model, missing.prices).tariff()
    named = {"tier": missing.service_tier, "region": missing.region}
    lacking = [name for what, name in named.items() if tariff and tariff.lacks(what)]
    if tariff is None or (lacking and all(lacking)):
        account = ", ".join(filter(None, (missing.model, *named.values())))
        return own._replace(account=f"missing_prices: {account}")
    return tariff.filled(own.base)


def _plain(name: str | None) -> str:
    return (name or "").strip().lower()


def _start_of(slot: int) -> datetime:
    return from_millis(max(slot * SLOT_MILLIS, EARLIEST))
