"""Past calls that miss the prompt cache in the usual ways, for the gateway to diagnose.

They carry only what a real sender would: counts, times and hashes, and never a verdict.
"""

import random
from collections.abc import Iterator
from typing import Any

from gateway.events import InferenceEnd
from gateway.tools.demo.rhythm import TENANTS

_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_DAYS = 14
_CODING_TURNS = 110
_CODING_PREAMBLE = 16_000
_COMPACTS_AT = 150_000
_MISHAPS = ("pause", "pause", "pause", "tools", "history", "model")


def cache_stories(until: float, rng: random.Random) -> Iterator[InferenceEnd]:
    """Yield two weeks of calls up to a time. Each golem's are in order, as a diagnosis needs."""
    for day in range(_DAYS, 0, -1):
        start = until - day * _DAY
        yield from _coding_session(2 * day, start + rng.uniform(1, 4) * _HOUR, rng)
        yield from _coding_session(2 * day + 1, start + rng.uniform(12, 18) * _HOUR, rng)
        yield from _uncached_job(start + 9 * _HOUR, rng)
        for hour in range(0, 24, 6):
            yield from _fan_out(start + hour * _HOUR, rng)
    yield from _ticks_with_a_clock(until - 3 * _DAY, until - 2 * _DAY, until, rng)


def _call(golem: str, feature: str, at: float, **fields: Any) -> InferenceEnd:  # noqa: ANN401
    return InferenceEnd(
        event_id=f"past-{golem}-{at:.6f}",
        timestamp=round(at * 1000),
        tenant_id=TENANTS[golem],
        golem_id=golem,
        feature_id=feature,
        provider="anthropic",
        **{"model": "claude-sonnet-4-5", "latency_ms": 4000, "tools_hash": "tools", **fields},
    )


def _coding_session(number: int, at: float, rng: random.Random) -> Iterator[InferenceEnd]:
    """Yield a long conversation with a few coffee breaks, a few mishaps and a compaction."""
    turns = rng.sample(range(12, _CODING_TURNS, 9), len(_MISHAPS))
    mishaps = dict(zip(turns, rng.sample(_MISHAPS, rng.randint(1, len(_MISHAPS))), strict=False))
    model, tools, messages = "claude-sonnet-4-5", "tools", [f"task {number}"]
    length, cached = _CODING_PREAMBLE + 2000, 0
    for turn in range(_CODING_TURNS):
        at += rng.uniform(8, 50)
        match mishaps.get(turn):
            case "pause":
                at, cached = at + rng.uniform(7, 70) * _MINUTE, 0
            case "tools":
                tools, cached = "tools and an MCP server", 0
            case "model":
                model, cached = "claude-sonnet-4-6", 0
            case "history":
                messages[len(messages) // 4], cached = "a pruned result", _CODING_PREAMBLE
            case _ if length > _COMPACTS_AT:
                messages, length, cached = ["summary"], 2 * _CODING_PREAMBLE, _CODING_PREAMBLE
        yield _call(
            "basalt",
            "coding",
            at,
            user_id=f"u-{1000 + number}",
            session_id=f"refactor-{300 - number}",
            model=model,
            input_tokens=length,
            output_tokens=rng.randint(80, 700),
            cache_read_tokens=cached,
            cache_write_tokens=length - cached,
            tools_hash=tools,
            system_hash="coding",
            message_hashes=list(messages),
        )
        messages += [f"answer {turn}", f"result {turn}"]
        length, cached = length + min(int(rng.lognormvariate(7.1, 0.8)), 9000), length


def _ticks_with_a_clock(
    start: float, release: float, end: float, rng: random.Random
) -> Iterator[InferenceEnd]:
    """Yield a golem's ticks. A release puts the time into its system prompt."""
    prefix = 9000
    for at in range(int(start), int(end), 3 * _MINUTE):
        read = prefix if int(start) < at < release else 0
        yield _call(
            "cinder",
            "heartbeat",
            at,
            model="claude-haiku-4-5",
            input_tokens=prefix + rng.randint(300, 900),
            output_tokens=rng.randint(40, 200),
            cache_read_tokens=read,
            cache_write_tokens=prefix - read,
            system_hash="heartbeat" if at < release else f"heartbeat at {at}",
        )


def _uncached_job(at: float, rng: random.Random) -> Iterator[InferenceEnd]:
    """Yield a daily job that sends one long instruction with each document, and asks for no cache."""
    prefix = 8000
    for number in range(60):
        length = prefix + rng.randint(400, 1500)
        yield _call(
            "flint",
            "reports",
            at + 6 * number,
            input_tokens=length,
            output_tokens=rng.randint(100, 400),
            cache_read_tokens=0,
            cache_write_tokens=0,
            system_hash="reports",
            preamble_share=prefix / length,
        )


def _fan_out(at: float, rng: random.Random) -> Iterator[InferenceEnd]:
    """Yield two waves of calls on one prefix. The first all start before any has answered."""
    prefix = 12_000
    for wave, read in enumerate((0, prefix)):
        for number in range(5):
            yield _call(
                "marl",
                "review",
                at + 30 * wave + number / 10,
                input_tokens=prefix + rng.randint(500, 1500),
                output_tokens=rng.randint(100, 400),
                cache_read_tokens=read,
                cache_write_tokens=prefix - read,
                system_hash="review",
            )
