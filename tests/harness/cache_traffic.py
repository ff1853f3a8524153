"""Calls with cache counts: the recorded traces, and simulated traffic whose truth is known."""

import csv
import json
from functools import cache

from msgspec.structs import replace

from gateway import InferenceEnd
from gateway.diagnosis.causes import Cause
from tests.harness import NOW, shared_data

SONNET, GPT = "claude-sonnet-4-5", "gpt-5"
START = round(NOW * 1000) - 86_400_000
_COUNTS = "input_tokens output_tokens cache_read_tokens cache_write_tokens cache_write_1h_tokens"


@cache
def trace(name):
    """Each row of a trace, and its event. The columns that hold the answers stay out of that."""
    with shared_data(f"cache-traces/{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    events = [
        InferenceEnd(
            event_id=f"{name}-{number}",
            tenant_id=name,
            timestamp=int(row["time"]),
            session_id=row["session"],
            thread_id=row["thread"],
            provider=row["provider"],
            model=row["model"],
            latency_ms=float(row["latency_ms"]) if row["latency_ms"] else None,
            **{count: int(row[count]) for count in _COUNTS.split() if row[count]},
        )
        for number, row in enumerate(rows)
    ]
    return rows, events


def call(seconds, tokens, read, written=None, **fields):
    """A call of two seconds that ends this long after START. Claude writes all that it can."""
    model = fields.setdefault("model", SONNET)
    if written is None and "claude" in model:
        written = tokens - read
    usage = {"input_tokens": tokens, "cache_read_tokens": read, "cache_write_tokens": written}
    fields = {"output_tokens": 100, "latency_ms": 2000, **usage, **fields}
    return InferenceEnd(timestamp=START + round(seconds * 1000), **fields)


def ticks(random, count, model, *, reads=lambda _: 8192, writes_tails=False, **fields):
    """Separate prompts on a prefix of 8,192 tokens, of which each after the first reads `reads`."""
    for number in range(count):
        tokens, read = 8192 + random.randrange(200, 9000), reads(number) if number else 0
        written = (tokens if writes_tails else 8192) - read if "claude" in model else None
        yield call(number * 20, tokens, read, written, model=model, **fields)


def conversation(random, count, model, start=0, **fields):
    """A healthy conversation."""
    tokens, left = random.randrange(3000, 30_000), 0
    for number in range(count):
        yield call(start + number * 20, tokens, left, model=model, **fields)
        left = tokens if "claude" in model else tokens // 128 * 128
        tokens += random.randrange(150, 6000)


def numbered(events, prefix="e"):
    return [replace(event, event_id=f"{prefix}{n}") for n, event in enumerate(events)]


def send(gateway, events, size=2000):
    for at in range(0, len(events), size):
        assert not gateway.publish(*events[at : at + size]).rejected


def misses(gateway, **query):
    """The stored calls that have a verdict, by their ids."""
    causes = {"cache_miss": [cause.value for cause in Cause], **query}
    lines = gateway.http.get("/v1/analytics/export", params=causes).raise_for_status().text
    return {row["event_id"]: row for row in map(json.loads, lines.splitlines())}


def waste(found):
    return sum(row.get("cache_waste_usd", 0) for row in found.values())
