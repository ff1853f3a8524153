"""Makes up the events of a few golems. The same seed gives the same traffic."""

import heapq
import random
import uuid
from collections import Counter
from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import msgspec

from gateway import events
from gateway.events import GolemEvent
from gateway.events.types import HASH_CACHE, SEMANTIC_CACHE
from gateway.tools.demo.rhythm import TENANTS, conversation
from gateway.tools.demo.scenarios import Conditions


class _Model(NamedTuple):
    name: str
    provider: str
    tier: str
    usd_per_million_input: float
    usd_per_million_output: float


_MODELS = (
    _Model("claude-haiku-4-5", "anthropic", "T1", 1, 5),
    _Model("gemini-2.5-flash", "google", "T1", 0.3, 2.5),
    _Model("claude-sonnet-4-5", "anthropic", "T2", 3, 15),
    _Model("gpt-5", "openai", "T2", 1.25, 10),
    _Model("claude-opus-4-5", "anthropic", "T3", 5, 25),
)
_PROFILE_LAYERS = {
    "minimal": (3,),
    "fast": (1, 3, 6),
    "standard": (1, 2, 3, 4, 5, 6),
    "full": (1, 2, 3, 4, 5, 6, 7, 8),
}
_TYPICAL_MS = {1: 0.5, 2: 3, 3: 0.05, 4: 0.5, 5: 600, 6: 0.4, 7: 0.5, 8: 4.5}
_ERRORS = ("timeout", "timeout", "429", "429", "429", "529", "500", "context_length_exceeded")
_STATS_EVERY_SECONDS = 10
_PREFIX_TOKENS = 4096  # what every prompt begins with, and the least that every model caches


class Fleet:
    """A few simulated golems, whose requests produce events as time passes."""

    def __init__(self, seed: int | None = None) -> None:
        self._random = random.Random(seed)  # noqa: S311
        self._due: list[tuple[float, int, GolemEvent]] = []
        self._order = count()
        self._sequences: Counter[str | None] = Counter()
        self._next_stats = 0.0

    def step(self, now: float, requests: int, conditions: Conditions) -> list[GolemEvent]:
        """Start some requests, and return every event that has come due."""
        for _ in range(requests):
            for delay, event in self._request(now, conditions):
                heapq.heappush(self._due, (now + delay, next(self._order), event))
        ready = []
        if now >= self._next_stats:
            self._next_stats = now + _STATS_EVERY_SECONDS
            ready += [self._stamped(event, now) for event in self._housekeeping()]
        while self._due and self._due[0][0] <= now:
            at, _, event = heapq.heappop(self._due)
            ready.append(self._stamped(event, at))
        return ready

    def _stamped(self, event: GolemEvent, at: float) -> GolemEvent:
        self._sequences[event.golem_id] += 1
        return msgspec.structs.replace(
            event,
            event_id=self._new_id(),
            timestamp=round(at * 1000),
            sequence=self._sequences[event.golem_id],
            tick=int(at) // 5,
        )

    def _new_id(self) -> str:
        return str(uuid.UUID(int=self._random.getrandbits(128), version=4))

    def _request(self, now: float, conditions: Conditions) -> Iterator[tuple[float, GolemEvent]]:
        """Yield the events of one request, each with its delay in seconds."""
        rng = self._random
        golem = rng.choices(list(TENANTS), (6, 4, 2, 4, 2, 2))[0]
        model = rng.choices(_MODELS, (8, 6, 4, 3, 1))[0]
        profile = rng.choices(list(_PROFILE_LAYERS), (2, 3, 4, 2))[0]
        user, session = conversation(golem, now)
        envelope: dict[str, Any] = {
            "tenant_id": TENANTS[golem],
            "golem_id": golem,
            "user_id": user,
            "session_id": session,
            "request_id": self._new_id(),
            "strategy_id": rng.choice(("research", "triage", "monitoring")),
            "subsystem": rng.choice(("heartbeat", "planner", "memory")),
            "feature_id": rng.choice(("chat", "search", "summaries")),
        }
        call = {"model": model.name, **envelope}
        tokens = _PREFIX_TOKENS + rng.randint(300, 1900), int(rng.lognormvariate(5.5, 0.6))
        timings = self._timings(profile, conditions)
        start = events.InferenceStart(
            tier=model.tier, estimated_input_tokens=tokens[0], pipeline_profile=profile, **call
        )
        yield 0, start

        if rng.random() < conditions.cache_hit_share:
            semantic = "l2_ms" in timings and rng.random() < 0.7
            hit = events.CacheHit(
                cache_layer=SEMANTIC_CACHE if semantic else HASH_CACHE,
                similarity=rng.uniform(0.92, 0.99) if semantic else 1,
                savings_usd=_list_price(model, *tokens),
                **timings,
                **call,
            )
            yield 0.01, hit
            return
        if (
            model.provider == conditions.failing_provider
            or rng.random() < conditions.fallback_share
        ):
            fallback = events.ProviderFallback(
                failed_provider=model.provider,
                fallback_provider="openrouter",
                error="529 overloaded",
                **envelope,
            )
            yield 0.2, fallback
            model = model._replace(provider="openrouter")
        seconds = 0.4 + tokens[1] / 180 + timings.get("l5_ms", 0) / 1000
        call |= {"provider": model.provider, "latency_ms": round(seconds * 1000, 1)}
        if rng.random() < conditions.error_share:
            yield seconds, events.InferenceError(error_type=rng.choice(_ERRORS), **call)
            return
        progress = events.InferenceToken(
            model=model.name, tier=model.tier, token_count=tokens[1] // 2, **envelope
        )
        yield seconds / 2, progress
        usage = self._usage(model, *tokens, timings, conditions)
        yield seconds, events.InferenceEnd(tier=model.tier, **usage, **timings, **call)

    def _timings(self, profile: str, conditions: Conditions) -> dict[str, Any]:
        millis = {
            layer: _TYPICAL_MS[layer] * self._random.lognormvariate(0, 0.25)
            for layer in _PROFILE_LAYERS[profile]
            if layer != 5 or self._random.random() < 0.15
        }
        if 2 in millis:
            millis[2] *= conditions.semantic_cache_slowdown
        return {
            "pipeline_profile": profile,
            "pipeline_ms": round(sum(ms for layer, ms in millis.items() if layer != 5), 3),
            **{f"l{layer}_ms": round(ms, 3) for layer, ms in millis.items()},
        }

    def _usage(
        self,
        model: _Model,
        inputs: int,
        outputs: int,
        timings: dict[str, Any],
        conditions: Conditions,
    ) -> dict[str, Any]:
        rng = self._random
        reads = _PREFIX_TOKENS if rng.random() < conditions.prefix_hit_share else 0
        prefix_savings = 0.9 * _list_price(model, reads, 0)
        cost = _list_price(model, inputs, outputs) - prefix_savings
        usage = {
            "purpose": rng.choice(("reasoning", "extraction")),
            "input_tokens": inputs,
            "output_tokens": outputs,
            "cache_read_tokens": reads,
            "time_to_first_token_ms": round(rng.uniform(180, 400)),
            "savings_prefix_cache_usd": prefix_savings,
            "estimated": True if rng.random() < 0.02 else None,
        }
        if "l4_ms" in timings:
            usage["tokens_saved_by_tool_pruning"] = inputs // 5
            usage["savings_tool_pruning_usd"] = _list_price(model, inputs // 5, 0)
        if "l5_ms" in timings:
            usage["tokens_saved_by_compression"] = inputs // 2
            usage["savings_history_compression_usd"] = _list_price(model, inputs // 2, 0)
        if rng.random() < 0.08:
            cost /= 2
            usage["batch_savings_usd"] = cost
        if rng.random() < 0.08:
            usage["diem_credits"] = round(cost, 4)
        return {**usage, "cost_usd": cost}

    def _housekeeping(self) -> Iterator[GolemEvent]:
        rng = self._random
        for golem, tenant in TENANTS.items():
            who: dict[str, Any] = {"tenant_id": tenant, "golem_id": golem}
            for layer, capacity in (SEMANTIC_CACHE, 10_000), (HASH_CACHE, 50_000):
                entries = int(capacity * (0.1 * len(golem) + rng.uniform(0, 0.05)))
                yield events.CacheStats(
                    cache_layer=layer, entries=entries, max_entries=capacity, **who
                )
            yield events.CacheInvalidation(
                cache_layer=SEMANTIC_CACHE, reason="regime_change", count=rng.randint(1, 3), **who
            )
            if rng.random() < 0.1:
                strategy = rng.choice(("compact", "compact", "handoff"))
                yield events.CompactionTriggered(
                    tokens_before=120_000, tokens_after=30_000, strategy=strategy, **who
                )


def _list_price(model: _Model, inputs: int, outputs: int) -> float:
    return (inputs * model.usd_per_million_input + outputs * model.usd_per_million_output) / 1e6
