"""How the simulated world behaves, on a good day and in each incident."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

ScenarioName = Literal["healthy", "cache-collapse", "slow-layer", "provider-outage"]

SETTINGS = {
    "spread_pct": 20,
    "budgets": [
        {"tenant": "acme", "period": "day", "limit_usd": 4000},
        {"tenant": "globex", "period": "week", "limit_usd": 15_000, "mode": "soft_stop"},
        {"golem_id": "flint", "period": "hour", "limit_usd": 25, "mode": "hard_stop"},
        {"per": "user", "period": "day", "limit_usd": 200, "mode": "soft_stop"},
    ],
}
"""The demo's defaults, which the configuration overrides. The limits are above what it spends."""


@dataclass(frozen=True)
class Conditions:
    """The rates and faults that shape the simulated traffic. The defaults raise no alert."""

    cache_hit_share: float = 0.5
    prefix_hit_share: float = 1
    semantic_cache_slowdown: float = 1
    fallback_share: float = 0.015
    error_share: float = 0.01
    failing_provider: str | None = None


class Scenario(NamedTuple):
    """A set of conditions, with a sentence that tells the user which alerts to expect."""

    conditions: Conditions
    expect: str


SCENARIOS: dict[ScenarioName, Scenario] = {
    "healthy": Scenario(Conditions(), "No alert should fire."),
    "cache-collapse": Scenario(
        Conditions(cache_hit_share=0.05, prefix_hit_share=0.1),
        "BardoCacheHitRateLow and BardoPrefixCacheHitRateLow fire in 15 to 20 minutes.",
    ),
    "slow-layer": Scenario(
        Conditions(semantic_cache_slowdown=20),
        "BardoPipelineLayerSlow (L2), BardoPipelineSlow and BardoProfileOverTarget fire in about "
        "10 minutes.",
    ),
    "provider-outage": Scenario(
        Conditions(failing_provider="anthropic", error_share=0.08),
        "BardoFallbackRateHigh fires in 5 to 10 minutes.",
    ),
}
