"""Offline look-ups in a price list of genai-prices.

The package's own look-ups are not used: they try every model, and cache without a bound.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from functools import cached_property, lru_cache

from genai_prices.data_snapshot import find_provider_by_id
from genai_prices.types import Provider

from gateway.prices import names
from gateway.prices.index import ModelIndex
from gateway.prices.listing import Listing

_MAX_PREFIXES = 3
_MAX_CACHED_PROVIDERS = 1024
_CHECKED_ON = re.compile(
    r"\b(?i:verified|checked|read)(?: on)? (?:[\d-]{10} and )?(\d{4}-\d\d-\d\d)"
)


class PriceList:
    """The providers and models of one edition of the list."""

    def __init__(
        self, providers: Sequence[Provider], fallback_date: date = date(1970, 1, 1)
    ) -> None:
        """Take the providers, and the date to give the list if its notes have none."""
        self._providers = list(providers)
        self._fallback_date = fallback_date
        self._makers = [(p, p.model_match) for p in providers if p.model_match is not None]
        self._indexes: dict[str, ModelIndex] = {}
        self._provider = lru_cache(_MAX_CACHED_PROVIDERS)(self._find_provider)

    @cached_property
    def checked_on(self) -> date:
        """The last day on which the list's notes say that a price was checked."""
        days = []
        for model in (model for provider in self._providers for model in provider.models):
            for text in _CHECKED_ON.findall(model.price_comments or ""):
                with suppress(ValueError):
                    days.append(date.fromisoformat(text))
        return max(days, default=self._fallback_date)

    def find(self, provider_name: str, model: str) -> Listing | None:
        """Return a model's entry, or None if no entry applies.

        Both names must be in lower case. The provider's name may be empty.
        """
        region = ""
        for _ in range(_MAX_PREFIXES + 1):
            provider = self._provider(provider_name)
            if provider is None and provider_name.startswith(names.SELF_HOSTED):
                return None
            is_open = provider is None or provider.id in names.CLIENT_APIS
            for rule in names.REWRITES:
                match = rule.pattern.search(model)
                if match:
                    model = rule.pattern.sub(rule.replacement, model, 1)
                    region = match.groupdict().get("region", region)
                    if rule.host and is_open:
                        provider_name, provider = rule.host, self._provider(rule.host)
                        is_open = False
            # Any compatible endpoint is reported as "openai", so then the maker is tried too.
            sellers = [provider] if provider else []
            if is_open and (provider is None or provider.id == "openai"):
                sellers += self._makers_of(model)
            for seller in sellers:
                listing = self._listed_by(seller, model, "vertex" in provider_name, region)
                if listing:
                    return listing

            prefixed = names.PREFIX.fullmatch(model)
            if not prefixed:
                return None
            prefix, model = prefixed.groups()
            named = None if prefix in names.MODEL_OWNERS else self._provider(prefix)
            if named and (is_open or named is provider):
                provider_name = provider_name if "vertex" in provider_name else prefix
            elif prefix not in names.ROUTES and not _resells(provider, named):
                return None
        return None

    def _find_provider(self, name: str) -> Provider | None:
        if not name:
            return None
        stem = name.partition(".")[0]  # Names may be dotted: groq.chat, azure.ai.inference.
        if all(provider.id != stem for provider in self._providers):
            stem = names.provider_id(name).partition(".")[0]
        return find_provider_by_id(self._providers, stem)

    def _makers_of(self, model: str) -> list[Provider]:
        makers = [provider for provider, rule in self._makers if rule.is_match(model)]
        others = (self._provider(name) for name, rule in names.MAKERS.items() if rule.match(model))
        return makers + [maker for maker in others if maker]

    def _listed_by(
        self, seller: Provider, name: str, on_vertex: bool, region: str
    ) -> Listing | None:
        for owner in (seller, *map(self._provider, seller.fallback_model_providers or ())):
            model = self._index(owner).find(name) if owner else None
            if owner and model:
                is_resold = owner is not seller
                title = f"{owner.id}/{model.id}" + (f" on {seller.id}" if is_resold else "")
                return Listing(title, seller, model, is_resold, on_vertex, region)
        return None

    def _index(self, provider: Provider) -> ModelIndex:
        if provider.id not in self._indexes:
            self._indexes[provider.id] = ModelIndex(provider)
        return self._indexes[provider.id]


def _resells(seller: Provider | None, maker: Provider | None) -> bool:
    return bool(seller and maker and maker.id in (seller.fallback_model_providers or ()))
