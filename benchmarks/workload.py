"""The events that every row of the benchmark uses."""

import random
import re
import time
from collections.abc import Iterator

import numpy as np
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span

from gateway import InferenceEnd
from gateway.events.protobuf import to_message
from gateway.proto import telemetry_pb2 as pb

TENANTS = [f"tenant-{number}" for number in range(10)]
MODELS = (
    ("anthropic", "claude-sonnet-4-5"),
    ("anthropic", "claude-haiku-4-5"),
    ("openai", "gpt-5"),
    ("openai", "gpt-4o-mini"),
    ("google", "gemini-2.5-flash"),
)
_PLACEHOLDER = "________-____-4___-____-____________"
_USER = "user-_____"  # a million of them
_TAGS = {
    "team": [f"team-{number}" for number in range(20)],
    "environment": ["production", "staging", "development"],
    "version": [f"1.{number}.0" for number in range(5)],
}
_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)
_TEMPLATE_EVENTS = 20_000


def inference_ends(count: int, seed: int = 0, with_cost: bool = True) -> list[InferenceEnd]:
    """Each has six layer timings, and a placeholder for its id."""
    pick, now = random.Random(seed), int(time.time() * 1000)
    events = []
    for number in range(count):
        provider, model = pick.choice(MODELS)
        inputs, outputs = pick.randint(200, 20_000), pick.randint(10, 2_000)
        events.append(
            InferenceEnd(
                event_id=_PLACEHOLDER,
                timestamp=now - count + number,
                tenant_id=pick.choice(TENANTS),
                golem_id=f"golem-{pick.randrange(50)}",
                model=model,
                provider=provider,
                tier=pick.choice(("T1", "T2")),
                input_tokens=inputs,
                output_tokens=outputs,
                cache_read_tokens=pick.randint(0, inputs),
                cost_usd=(3 * inputs + 15 * outputs) / 1e6 if with_cost else None,
                latency_ms=pick.lognormvariate(7, 0.5),
                pipeline_profile="standard",
                pipeline_ms=pick.lognormvariate(2, 0.4),
                l1_ms=pick.lognormvariate(-0.5, 0.4),
                l2_ms=pick.lognormvariate(1.2, 0.4),
                l3_ms=pick.lognormvariate(-3, 0.4),
                l4_ms=pick.lognormvariate(-0.5, 0.4),
                l5_ms=pick.lognormvariate(6, 0.5),
                l6_ms=pick.lognormvariate(-0.5, 0.4),
            )
        )
    return events


def publish_requests(
    size: int, seed: int, with_cost: bool = True, with_users: bool = False, with_tags: bool = False
) -> Iterator[bytes]:
    """Endless serialised batches, with random UUIDs. The same seed gives the same ids."""
    messages = [to_message(e) for e in inference_ends(_TEMPLATE_EVENTS, 0, with_cost)]
    for number, message in enumerate(messages if with_users else ()):
        message.user_id, message.session_id = _USER, f"session-{number // 8}"
    pick = random.Random(0)
    for message in messages if with_tags else ():
        message.tags.update({name: pick.choice(values) for name, values in _TAGS.items()})
    templates = [
        np.frombuffer(pb.PublishRequest(events=messages[at : at + size]).SerializeToString(), "u1")
        for at in range(0, min(len(messages), 500 * size), size)
    ]
    holes = [np.array(_id_digits(template.tobytes())) for template in templates]
    digits = np.random.default_rng(seed)
    while True:
        for template, hole in zip(templates, holes, strict=True):
            request = template.copy()
            request[hole] = _HEX[digits.integers(16, size=len(hole))]
            yield request.tobytes()


def _id_digits(request: bytes) -> list[int]:
    return [
        found.start() + offset
        for found in re.finditer(f"{_PLACEHOLDER}|{_USER}".encode(), request)
        for offset, mark in enumerate(found[0].decode())
        if mark == "_"
    ]


def trace_requests(size: int, seed: int, scope: str = "") -> Iterator[bytes]:
    """Endless OTLP exports of GenAI spans, each with a trace and a response id of its own.

    The same seed gives the same calls, and with another scope they are second reports of them.
    """
    pick, request = random.Random(seed), ExportTraceServiceRequest()
    ids = random.Random(f"{seed}{scope}")
    resource = request.resource_spans.add()
    resource.resource.attributes.add(key="service.name").value.string_value = "benchmark"
    spans = resource.scope_spans.add(scope={"name": scope}).spans
    for event in inference_ends(size):
        span = spans.add(name=f"chat {event.model}", kind=Span.SPAN_KIND_CLIENT)
        span.end_time_unix_nano = (event.timestamp or 0) * 10**6
        span.start_time_unix_nano = span.end_time_unix_nano - round((event.latency_ms or 0) * 1e6)
        for key, value in {
            "gen_ai.response.id": "",
            "gen_ai.operation.name": "chat",
            "gen_ai.provider.name": event.provider,
            "gen_ai.request.model": event.model,
            "gen_ai.response.model": event.model,
            "gen_ai.usage.input_tokens": event.input_tokens,
            "gen_ai.usage.output_tokens": event.output_tokens,
            "gen_ai.usage.cache_read.input_tokens": event.cache_read_tokens,
            "server.address": "llm.example",
            "server.port": 443,
        }.items():
            kind = "int_value" if isinstance(value, int) else "string_value"
            setattr(span.attributes.add(key=key).value, kind, value)
    while True:
        for span in spans:
            span.trace_id, span.span_id = ids.randbytes(16), ids.randbytes(8)
            span.attributes[0].value.string_value = f"response-{pick.getrandbits(64):x}"
        yield request.SerializeToString()
