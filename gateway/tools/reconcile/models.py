"""Models' names, as a bill and the ledger each spell them."""

import re
from functools import lru_cache

from gateway.prices.bundled import BUNDLED
from gateway.prices.names import REWRITES

_PREFIX = re.compile(r"^(.*/|(openai|anthropic|openrouter|azure):|(\w+\.)?anthropic\.)")
_RELEASE = re.compile(r"([-@](\d{4}-\d\d-\d\d|\d{8}|[01]\d[0-3]\d|latest|v\d:\d))*(:[a-z]+)?$")
_VERSION_FIRST = re.compile(r"^claude-(\d(?:-\d)?)-([a-z]+)")


@lru_cache(4096)
def model_key(name: str) -> str:
    """Return what the spellings and the dated releases of one model have in common.

    `Claude Sonnet 4.5` and `anthropic/claude-4.5-sonnet-20250929` both give `claude-sonnet-4-5`.
    """
    name = name.strip().lower().removeprefix("'")  # a CSV export's guard against formulas
    for rule in REWRITES:
        name = rule.pattern.sub(rule.replacement, name, 1)
    name = _RELEASE.sub("", _PREFIX.sub("", name), 1)
    return _VERSION_FIRST.sub(r"claude-\2-\1", re.sub(r"[\s._:]+", "-", name))


@lru_cache(4096)
def is_listed(name: str) -> bool:
    """Return whether the bundled price list knows a model of this name."""
    return any(BUNDLED.find("", spelling) for spelling in (name.strip().lower(), model_key(name)))
