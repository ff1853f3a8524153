"""How each provider's prompt cache behaves."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any, NamedTuple

from gateway.prices.names import base_model
from gateway.prices.sellers import seller


class CacheRule(NamedTuple):
    """The behaviour of one model's cache. The defaults assume as little as they can."""

    min_tokens: int = 1024
    """The shortest prefix that is cached."""
    step_tokens: int = 128
    """Reads are rounded down to a multiple of this."""
    lifetime_seconds: float | None = None
    """How long an unused entry lasts, if the provider says."""
    automatic: bool = True
    """Whether prompts are cached without the request's asking."""
    evicts_early: bool = True
    """Whether an entry can be lost within its lifetime."""
    long_lifetime_seconds: float = 3600
    """How long an entry lasts that was written as `cache_write_1h_tokens`."""


Changes = Mapping[str, Any]
_ON_REQUEST = {
    "step_tokens": 1,
    "lifetime_seconds": 300,
    "automatic": False,
    "evicts_early": False,
}

RULES: tuple[tuple[str, Changes], ...] = (
    ("*/claude-*", _ON_REQUEST),
    ("*/claude-opus-5*", {"min_tokens": 512}),
    ("*/claude-fable-5*", {"min_tokens": 512}),
    ("*/claude-opus-4-7*", {"min_tokens": 2048}),
    ("*/claude-haiku-3*", {"min_tokens": 2048}),
    ("*/claude-opus-4-[56]*", {"min_tokens": 4096}),
    ("*/claude-haiku-4-5*", {"min_tokens": 4096}),
    ("aws/nova-*", {"step_tokens": 1, "lifetime_seconds": 300}),
    ("openai/*", {"lifetime_seconds": 600}),
    ("azure/*", {"lifetime_seconds": 600}),
    ("*/gpt-5-[6-9]*", {"lifetime_seconds": 1800, "long_lifetime_seconds": 43_200}),
    ("*/gpt-[6-9]*", {"lifetime_seconds": 1800, "long_lifetime_seconds": 43_200}),
    ("*/gemini-*", {"min_tokens": 4096, "step_tokens": 1024}),
    ("*/gemini-2-5-*", {"min_tokens": 2048}),
    # These may send the next call to another upstream or region, which has a cache of its own.
    ("openrouter/*", {"evicts_early": True}),
)
"""Patterns of `provider/model`, and what they change. Every one that matches applies, in order."""


class Cache(NamedTuple):
    """One model's cache at one provider."""

    name: str
    rule: CacheRule


class CacheRules:
    """The table of rules, followed by the operator's own rows."""

    def __init__(self, overrides: Mapping[str, Changes] | None = None) -> None:
        self._overrides = overrides or {}
        self.cache_of = lru_cache(4096)(self._cache_of)

    def _cache_of(self, provider: str | None, model: str | None) -> Cache:
        sold_by = seller(provider, model)
        name = f"{sold_by}/{base_model(model or '')}"
        rule = CacheRule()
        for pattern, changes in RULES:
            if fnmatchcase(name, pattern):
                rule = rule._replace(**changes)
        spellings = (name, name.partition("/")[2], model or "", f"{provider}/{model}")
        for pattern, changes in self._overrides.items():
            if any(fnmatchcase(spelling.lower(), pattern.lower()) for spelling in spellings):
                rule = rule._replace(**changes)
        return Cache(name, rule)
