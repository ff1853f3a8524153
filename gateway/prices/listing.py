"""An entry of the price list, and its rates for a service tier, a region and a time."""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal

from genai_prices.types import ModelInfo, Provider, Tier, TieredPrices

from gateway.prices.tariff import Tariff
from gateway.prices.units import PRICE_KEYS, is_token, per_million

_STANDARD_TIERS = ("", "default", "standard", "auto", "on_demand")
_TIER_KEYS = ("processing", "service_tier", "speed")  # Each provider has its own word for a tier.
_NO_REGION = ("", "global", "not_available")
_REGION_FACTORS = {("anthropic", "us"): 1.1}
"""What a provider multiplies its token rates by in a region. The list does not have these."""
_ONE_RATE_EVERYWHERE = re.compile(r"claude-(?:[23]|\w+-4-[0-5])\b")  # Claude before 4.6
VERTEX = "vertex"
"""The `region` of a call to the provider `google` that Vertex AI served."""
_LAST_VERTEX_RATES = dict.fromkeys(
    ("gemini-2.5-pro", "gemini-2.5-flash"),
    datetime(2026, 11, 30, tzinfo=UTC),
)
"""Later rates of these models are those of the successors that only the Gemini API routes to."""
_LEAST_AUDIO_SECONDS = {("groq", "whisper-large-v3"): 10, ("groq", "whisper-large-v3-turbo"): 10}
_MAX_QUOTED = 40


@dataclass(frozen=True)
class Listing:
    """A model in the price list, and the provider that it was found under."""

    name: str
    provider: Provider = field(compare=False)
    model: ModelInfo = field(compare=False)
    is_resold: bool = False
    """Whether the entry is the maker's, for want of one of the provider's own."""
    on_vertex: bool = False
    region: str = ""
    """The region that the model's name gave, if any."""

    def tariff(self, service_tier: str, region: str, at: datetime) -> Tariff:
        """Return the rates for a tier, a region and a time. The names must be in lower case."""
        if self.on_vertex or region == VERTEX:
            at = min(at, _LAST_VERTEX_RATES.get(self.model.id, at))
        account, doubts, context, factor = [self.name], [], {}, 1.0
        if self._has_rates_for(service_tier, at):
            account.append(service_tier)
            context = dict.fromkeys(_TIER_KEYS, service_tier)
        elif service_tier not in _STANDARD_TIERS:
            doubts.append(f"no rate for the {service_tier[:_MAX_QUOTED]} tier")
        region = self.region if region in ("", VERTEX) else region
        if (self.provider.id, region) in _REGION_FACTORS:
            if not _ONE_RATE_EVERYWHERE.match(self.model.id):
                account.append(f"region {region}")
                factor = _REGION_FACTORS[self.provider.id, region]
        elif region not in _NO_REGION and not self.model.id.startswith(("regional.", "global.")):
            doubts.append(f"no rate for the region {region[:_MAX_QUOTED]}")

        listed = {
            k: p for k, p in vars(self.model.get_prices(at, context)).items() if p is not None
        }
        doubts += [f"no count for {key}" for key in listed if key not in PRICE_KEYS]
        prices = {PRICE_KEYS[key]: price for key, price in listed.items() if key in PRICE_KEYS}
        if self.model.id.startswith("gpt-") and "cache_write_tokens" in prices:
            prices.setdefault("cache_write_1h_tokens", _doubled(prices["cache_write_tokens"]))
        tiered = [price for price in prices.values() if isinstance(price, TieredPrices)]

        def rates(input_tokens: int) -> dict[str, float]:
            return {
                unit: per_million(unit, _at(price, input_tokens))
                * (factor if is_token(unit) else 1)
                for unit, price in prices.items()
            }

        starts = sorted({tier.start for price in tiered for tier in price.tiers})
        tariff = Tariff.of(", ".join(account), rates(0), [(s, rates(s + 1)) for s in starts])
        least_seconds = _LEAST_AUDIO_SECONDS.get((self.provider.id, self.model.id), 0)
        return tariff._replace(doubts=tuple(doubts), least_audio_seconds=least_seconds)

    def _has_rates_for(self, service_tier: str, at: datetime) -> bool:
        # A reseller does not offer the maker's tiers.
        if self.is_resold or service_tier in _STANDARD_TIERS:
            return False
        return any(
            all(key in _TIER_KEYS and value == service_tier for key, value in variant.when.items())
            and (variant.constraint is None or variant.constraint.active(at))
            for variant in self.model.price_variants or ()
        )


def _doubled(price: Decimal | TieredPrices) -> Decimal | TieredPrices:
    """Return OpenAI's rate for a 12-hour write, which the list lacks, from that for 30 minutes."""
    if isinstance(price, TieredPrices):
        return TieredPrices(2 * price.base, [Tier(t.start, 2 * t.price) for t in price.tiers])
    return 2 * price


def _at(price: Decimal | TieredPrices, input_tokens: int) -> float:
    if isinstance(price, TieredPrices):
        reached = [tier.price for tier in price.tiers if input_tokens > tier.start]
        return float(reached[-1] if reached else price.base)
    return float(price)
