"""Who bills for a stored call. Senders spell providers in many ways, or leave them out."""

from functools import lru_cache

from gateway.prices.bundled import BUNDLED
from gateway.prices.names import CLIENT_APIS, UNKNOWN, provider_id

OPENROUTER_ID_PREFIX = "gen-"


@lru_cache(4096)
def seller(provider: str | None, model: str | None, *, has_openrouter_id: bool = False) -> str:
    """Return the id of the provider that bills for a call, or UNKNOWN."""
    named, name = provider_id(provider), (model or "").strip().lower()
    if has_openrouter_id or name.startswith("openrouter/"):
        return "openrouter"
    if named not in (UNKNOWN, *CLIENT_APIS):
        return named
    # An instrumentation names the client library, so the model's name may know better.
    listing = BUNDLED.find("" if named == UNKNOWN else named, name)
    return provider_id(listing.provider.id) if listing else named
