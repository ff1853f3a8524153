"""Models' names, as a bill and the ledger each spell them."""

from functools import lru_cache

from gateway.prices.bundled import BUNDLED
from gateway.prices.names import REWRITES, base_model, plain_name


@lru_cache(4096)
def model_key(name: str) -> str:
    """Return the `base_model` that a name is billed as: fine-tunes of one model share a line."""
    name = plain_name(name)
    for rule in REWRITES:
        name = rule.pattern.sub(rule.replacement, name, 1)
    return base_model(name)


@lru_cache(4096)
def is_listed(name: str) -> bool:
    """Return whether the bundled price list knows a model of this name."""
    return any(BUNDLED.find("", spelling) for spelling in (plain_name(name), model_key(name)))
