"""Forty Golems in five tenants on three models, and the incidents that befall them."""

import random
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from gateway import events
from gateway.events import GolemEvent
from gateway.events.types import HASH_CACHE

_TENANTS = ("acme", "globex", "initech", "umbrella", "hooli")
_MODELS = ("claude-sonnet-4-5", "claude-haiku-4-5", "gpt-5")
_PREFIX_TOKENS = 25_600
_SECONDS_BETWEEN_CALLS = 20
_LOOP_SPEED = 150


class Golem(NamedTuple):
    """One simulated runtime."""

    number: int
    name: str
    tenant: str
    model: str


GOLEMS = [Golem(n, f"golem-{n:02}", _TENANTS[n % 5], _MODELS[n % 3]) for n in range(40)]


class Incident(NamedTuple):
    """What goes wrong, for which Golems, and after how many healthy minutes."""

    strikes: Callable[[Golem], bool]
    fault: str
    """`clock`, `release`, `loop`, `errors`, `silence` or `stop`."""
    calm_minutes: int = 20


class SteadyFleet:
    """Golems that tick on one prefix each, until an incident begins."""

    def __init__(self, incident: Incident, seed: int | None = None) -> None:
        self._incident = incident
        self._random = random.Random(seed)  # noqa: S311
        self._began_at: float | None = None
        self._next: dict[Golem, float] = {}

    def step(self, now: float) -> list[GolemEvent]:
        """Return every event that has come due."""
        if self._began_at is None:
            self._began_at = now
            self._next = {g: now + self._random.uniform(0, _SECONDS_BETWEEN_CALLS) for g in GOLEMS}
        return [event for golem in GOLEMS for event in self._due(golem, self._began_at, now)]

    def _due(self, golem: Golem, began_at: float, now: float) -> Iterator[GolemEvent]:
        while (at := self._next[golem]) <= now:
            has_begun = at >= began_at + 60 * self._incident.calm_minutes
            fault = self._incident.fault if has_begun and self._incident.strikes(golem) else ""
            pause = _SECONDS_BETWEEN_CALLS * self._random.uniform(0.5, 1.5)
            self._next[golem] += pause / (_LOOP_SPEED if fault == "loop" else 1)
            if fault in ("silence", "stop"):
                self._next[golem] = float("inf")
            if fault != "silence":
                yield from self._tick(golem, at, fault)

    def _tick(self, golem: Golem, at: float, fault: str) -> Iterator[GolemEvent]:
        rng = self._random

        def envelope() -> dict[str, Any]:
            return {
                "event_id": str(uuid.UUID(int=rng.getrandbits(128), version=4)),
                "timestamp": round(at * 1000),
                "tenant_id": golem.tenant,
                "golem_id": golem.name,
                "tags": {"version": "1.5.0" if fault == "release" else "1.4.2"},
            }

        if fault == "stop":
            yield events.GolemStopped(reason="done", **envelope())
            return
        if fault != "loop":
            yield events.CacheHit(cache_layer=HASH_CACHE, model=golem.model, **envelope())
        if fault == "errors" or rng.random() < 0.01:
            yield events.InferenceError(model=golem.model, error_type="529", **envelope())
            return
        has_clock = fault in ("clock", "release")
        read = 0 if has_clock else _PREFIX_TOKENS
        yield events.InferenceEnd(
            model=golem.model,
            input_tokens=_PREFIX_TOKENS + rng.randrange(2000, 7000),
            output_tokens=rng.randrange(100, 500),
            cache_read_tokens=read,
            cache_write_tokens=_PREFIX_TOKENS - read if "claude" in golem.model else None,
            system_hash=f"{golem.name} {at if has_clock else ''}",
            latency_ms=rng.uniform(1500, 4000) / (_LOOP_SPEED if fault == "loop" else 1),
            **envelope(),
        )
