"""What the diagnosis of cache misses takes from the rate of ingest."""

import random
from collections.abc import Callable, Iterator
from itertools import islice
from statistics import median

from msgspec.structs import replace

from benchmarks import servers, table
from benchmarks.ingest import BATCH
from benchmarks.load import closed_loop
from benchmarks.workload import inference_ends
from gateway import InferenceEnd
from gateway.events.protobuf import to_message
from gateway.proto import telemetry_pb2 as pb

CALLS = 400_000
OPEN_SESSIONS = 1000
SESSION_CALLS = 75  # the mean in recorded sessions of coding agents
MISS_SHARE = 0.03  # the same
_OFF = {"BARDO_LIMITS__CACHE_THREADS": "0"}
_Workload = Callable[[list[InferenceEnd]], Iterator[InferenceEnd]]


def measure() -> None:
    events = inference_ends(CALLS, with_cost=False)
    workloads: tuple[tuple[str, _Workload, float | None], ...] = (
        ("Calls with sessions and cache counts", _sessions, 0.7),
        ("Ticks on one prefix", _ticks, None),
        ("Calls without cache counts", _uncounted, 0.97),
    )
    for name, workload, target in workloads:
        requests = list(_requests(workload(events)))
        rounds = [[_rate(requests, variables) for variables in ({}, _OFF)] for _ in range(3)]
        diagnosed, plain = map(median, zip(*rounds, strict=True))
        table.share(f"{name}, over the same without diagnosis", diagnosed, plain, target)


def _rate(requests: list[bytes], variables: dict[str, str]) -> float:
    warm_up = len(requests) // 4
    with servers.new_gateway(variables) as gateway:
        closed_loop(gateway.grpc, requests[:warm_up], 1)
        rate = closed_loop(gateway.grpc, requests[warm_up:], 2) * BATCH
        gateway.expect_stored(CALLS)
    return rate


def _requests(events: Iterator[InferenceEnd]) -> Iterator[bytes]:
    pick = random.Random(0)
    messages = (to_message(replace(e, event_id=pick.randbytes(18).hex())) for e in events)
    while batch := list(islice(messages, BATCH)):
        yield pb.PublishRequest(events=batch).SerializeToString()


def _sessions(events: list[InferenceEnd]) -> Iterator[InferenceEnd]:
    pick, last = random.Random(0), dict[int, InferenceEnd]()
    for number, event in enumerate(events):
        place = pick.randrange(OPEN_SESSIONS)
        earlier = last.get(place) if pick.randrange(SESSION_CALLS) else None
        first = earlier or replace(event, session_id=f"session-{number}", input_tokens=5000)
        left = (earlier.input_tokens or 0) if earlier and pick.random() > MISS_SHARE else 0
        tokens = (first.input_tokens or 0) + pick.randint(200, 3000)
        is_claude = first.provider == "anthropic"
        last[place] = replace(
            first,
            timestamp=event.timestamp,
            latency_ms=event.latency_ms,
            input_tokens=tokens,
            output_tokens=event.output_tokens,
            cache_read_tokens=left if is_claude else left // 128 * 128,
            cache_write_tokens=tokens - left if is_claude else None,
        )
        yield last[place]


def _ticks(events: list[InferenceEnd]) -> Iterator[InferenceEnd]:
    return (
        replace(e, input_tokens=(e.input_tokens or 0) + 8192, cache_read_tokens=8192)
        for e in events
    )


def _uncounted(events: list[InferenceEnd]) -> Iterator[InferenceEnd]:
    return (replace(event, cache_read_tokens=None) for event in events)
