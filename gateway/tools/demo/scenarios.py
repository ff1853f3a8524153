"""How the simulated world behaves, on a good day and in each incident."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from gateway.tools.demo.incidents import Incident

ScenarioName = Literal[
    "healthy",
    "cache-collapse",
    "slow-layer",
    "provider-outage",
    "golem-cache",
    "tenant-cache",
    "model-cache",
    "bad-release",
    "loop",
    "tenant-errors",
    "fleet-errors",
    "golem-silent",
    "tenant-silent",
]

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
    incident: Incident | None = None
    """If there is one, forty steady Golems play it in place of the usual few."""


def _on_call(alert: str, culprit: str, incident: Incident) -> Scenario:
    wait = f"{incident.calm_minutes} healthy minutes"
    return Scenario(Conditions(), f"After {wait}, {alert} names {culprit} within 15.", incident)


_WASTE, _ERRORS, _SILENT = "BardoCacheWasteHigh", "BardoErrorRateHigh", "BardoGolemSilent"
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
    "golem-cache": _on_call(_WASTE, "golem-07", Incident(lambda g: g.number == 7, "clock")),
    "tenant-cache": _on_call(_WASTE, "globex", Incident(lambda g: g.tenant == "globex", "clock")),
    "model-cache": _on_call(_WASTE, "gpt-5", Incident(lambda g: g.model == "gpt-5", "clock")),
    "bad-release": _on_call(_WASTE, "1.5.0", Incident(lambda g: g.number < 32, "release")),
    "loop": _on_call("BardoSpendRateHigh", "golem-12", Incident(lambda g: g.number == 12, "loop")),
    "tenant-errors": _on_call(_ERRORS, "hooli", Incident(lambda g: g.tenant == "hooli", "errors")),
    "fleet-errors": _on_call(_ERRORS, "the whole fleet", Incident(lambda _: True, "errors")),
    "golem-silent": _on_call(
        _SILENT, "golem-23", Incident(lambda g: g.number == 23, "silence", 25)
    ),
    "tenant-silent": _on_call(
        _SILENT, "initech", Incident(lambda g: g.tenant == "initech", "silence", 25)
    ),
}
