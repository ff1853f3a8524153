"""Which settings can change while a gateway runs."""

from collections.abc import Iterator

from pydantic import BaseModel

from gateway.config.loading import validate_config
from gateway.config.settings import Config

_RELOADABLE = (
    "budgets",
    "caches",
    "prices",
    "missing_prices",
    "price_list_file",
    "spread_pct",
    "tenants",
    "notify",
    "log_level",
)


def with_reloadable(running: Config, wanted: Config) -> Config:
    """Return the running settings, with the wanted values of those that need no restart.

    Raises StartupError if the two do not go together.
    """
    proxy = running.proxy.model_copy(update={"upstreams": wanted.proxy.upstreams})
    changed = {key: getattr(wanted, key) for key in _RELOADABLE}
    return validate_config({**dict(running), **changed, "proxy": proxy})


def differing_keys(one: BaseModel, other: BaseModel) -> Iterator[str]:
    """Yield the dotted names of the settings whose values differ."""
    for key, value in one:
        theirs = getattr(other, key)
        if isinstance(value, BaseModel) and isinstance(theirs, BaseModel):
            yield from (f"{key}.{inner}" for inner in differing_keys(value, theirs))
        elif value != theirs:
            yield key
