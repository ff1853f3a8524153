"""Sends prepared bytes over gRPC."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

import grpc
import uvloop

PUBLISH = "/bardo.telemetry.v1.TelemetryService/Publish"
EXPORT_TRACES = "/opentelemetry.proto.collector.trace.v1.TraceService/Export"


@asynccontextmanager
async def connections(address: str, count: int, method: str) -> AsyncIterator[list[Any]]:
    """A callable for the method on each of `count` separate TCP connections."""
    async with AsyncExitStack() as stack:
        calls: list[Any] = []
        for _ in range(count):
            channel = grpc.aio.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)])
            await (await stack.enter_async_context(channel)).channel_ready()
            calls.append(channel.unary_unary(method))
        yield calls


def closed_loop(
    address: str, requests: Iterable[bytes], callers: int, method: str = PUBLISH
) -> float:
    """Each caller sends its next request as soon as it has an answer. Returns requests a second."""
    pending, answered = iter(requests), 0

    async def call_until_done(call: Any) -> None:  # noqa: ANN401
        nonlocal answered
        for request in pending:
            await call(request, timeout=60)
            answered += 1

    async def run() -> float:
        async with connections(address, callers, method) as calls:
            began = time.perf_counter()
            await asyncio.gather(*map(call_until_done, calls))
            return answered / (time.perf_counter() - began)

    return uvloop.run(run())


def open_loop(address: str, requests: Sequence[bytes], callers: int) -> list[float]:
    """Each caller sends one request a second, answered or not. Returns each wait, from when it was due."""
    pick, waits = random.Random(0), []

    async def send(call: Any, request: bytes, due: float) -> None:  # noqa: ANN401
        await call(request, timeout=60)
        waits.append(time.perf_counter() - due)

    async def run() -> None:
        async with connections(address, callers, PUBLISH) as calls, asyncio.TaskGroup() as sending:
            phases, began = sorted(pick.random() for _ in calls), time.perf_counter()
            for number, request in enumerate(requests):
                second, caller = divmod(number, callers)
                due = began + second + phases[caller]
                while (early := due - time.perf_counter()) > 0:  # noqa: ASYNC110
                    await asyncio.sleep(max(early, 0.001))
                sending.create_task(send(calls[caller], request, due))

    uvloop.run(run())
    return waits
