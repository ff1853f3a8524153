"""The five weeks before the demo began, so that its page has something to find at once."""

import random
from collections.abc import Iterator, Sequence
from copy import copy
from datetime import datetime, time, timedelta

from msgspec.structs import replace

from gateway.events import CacheHit, GolemEvent, InferenceEnd, InferenceError
from gateway.events.protobuf import to_message
from gateway.proto import telemetry_pb2 as pb
from gateway.tools.demo.cache_misses import cache_stories
from gateway.tools.demo.fleet import Fleet
from gateway.tools.demo.rhythm import conversation, requests_a_second
from gateway.tools.demo.scenarios import Conditions

_DAYS = 35
_RECENT_SECONDS = 7200  # twice the age up to which the gateway's gauges and alerts see a call
_DAY_SECONDS = 86_400
_WEEKLY_GROWTH = 1.08
_DISTINCT_REQUESTS = 3000  # used over and over, since making up each one would take many seconds
_BATCH_EVENTS = 2000
_DOUBTFUL_SHARE = 0.02
_RUNAWAY_CALLS = 180


def past_calls(now: float, seed: int | None = None) -> Iterator[list[pb.GolemEvent]]:
    """Yield the past in batches: the stories of cache misses, and then the rest, newest first.

    The events have no sequence numbers, so they cause no sequence gap.
    """
    fleet, rng = Fleet(seed), random.Random(seed)  # noqa: S311
    made = [*fleet.step(0, _DISTINCT_REQUESTS, Conditions()), *fleet.step(now, 0, Conditions())]
    outcomes = [
        replace(event, sequence=None, tick=None, request_id=None)
        for event in made
        if isinstance(event, InferenceEnd | InferenceError | CacheHit)
    ]
    recent = [to_message(event) for event in outcomes]
    older = recent + [to_message(event) for event in _doubtful(outcomes, rng)]

    stories = [to_message(event) for event in cache_stories(now - _RECENT_SECONDS, rng)]
    for first in range(0, len(stories), _BATCH_EVENTS):
        yield stories[first : first + _BATCH_EVENTS]
    batch = [to_message(event) for event in _runaway(now, rng)]
    for at in _arrivals(now, rng):
        # A recent call without a price would raise an alert.
        event = copy(rng.choice(recent if now - at < _RECENT_SECONDS else older))
        event.event_id = f"past-{at:.6f}"
        event.timestamp = int(at * 1000)
        event.user_id, event.session_id = conversation(event.golem_id, at)
        batch.append(event)
        if len(batch) == _BATCH_EVENTS:
            yield batch
            batch = []
    yield batch


def _arrivals(now: float, rng: random.Random) -> Iterator[float]:
    """Yield the time of each past request, the newest first."""
    for age in range(0, _DAYS * _DAY_SECONDS, 600):
        rate = requests_a_second(now - age) / _WEEKLY_GROWTH ** (age / _DAY_SECONDS / 7)
        seconds = rng.expovariate(rate)
        while seconds < 600:
            yield now - age - seconds
            seconds += rng.expovariate(rate)


def _doubtful(outcomes: Sequence[GolemEvent], rng: random.Random) -> Iterator[InferenceEnd]:
    """Yield calls that leave their price to the gateway, which lacks the model's or the tier's."""
    calls = [event for event in outcomes if isinstance(event, InferenceEnd)]
    for call in rng.sample(calls, round(len(calls) * _DOUBTFUL_SHARE)):
        bare = InferenceEnd(
            tenant_id=call.tenant_id,
            golem_id=call.golem_id,
            feature_id=call.feature_id,
            input_tokens=call.input_tokens,
            output_tokens=call.output_tokens,
            latency_ms=call.latency_ms,
        )
        yield replace(bare, model="house-llama-70b", provider="self-hosted")
        if rng.random() < 0.4:
            yield replace(bare, model="gpt-5", provider="openai", service_tier="scale")


def _runaway(now: float, rng: random.Random) -> Iterator[InferenceEnd]:
    """Yield the calls of a conversation that looped from 14:00 yesterday, growing with each turn."""
    yesterday = datetime.fromtimestamp(now).astimezone().date() - timedelta(days=1)
    start = datetime.combine(yesterday, time(14)).timestamp()
    for turn in range(_RUNAWAY_CALLS):
        outputs = rng.randint(3000, 9000)
        yield InferenceEnd(
            event_id=f"past-{yesterday}-{turn}",
            timestamp=round((start + 150 * turn + rng.uniform(0, 20)) * 1000),
            tenant_id="acme",
            golem_id="ember",
            user_id="u-1042",
            session_id="support-4127",
            feature_id="chat",
            strategy_id="triage",
            subsystem="planner",
            traceparent=f"00-{rng.getrandbits(128):032x}-{rng.getrandbits(64):016x}-01",
            model="claude-opus-4-5",
            provider="anthropic",
            tier="T3",
            purpose="reasoning",
            input_tokens=20_000 + 950 * turn,
            output_tokens=outputs,
            latency_ms=round(2000 + outputs / 0.18),
            pipeline_profile="fast",
            l1_ms=0.9,
            l3_ms=0.1,
            l6_ms=0.5,
            pipeline_ms=1.5,
        )
