"""Runs a gateway as the whole of a process: logs, signals and the line that says it is ready."""

import asyncio
import logging
import signal
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext

import uvloop

from gateway.address import DEFAULT_GRPC, DEFAULT_HTTP
from gateway.app import Gateway, run_gateway
from gateway.config import Config
from gateway.demo.scenarios import Scenario
from gateway.demo.traffic import publish_traffic
from gateway.logs import configure_logging, fields
from gateway.remote import Remote
from gateway.version import __version__

log = logging.getLogger(__name__)

Companion = Callable[[Gateway], AbstractAsyncContextManager[None]]


def run_until_stopped(config: Config, companion: Companion = lambda _: nullcontext()) -> None:
    configure_logging(config.log_level, config.log_format)
    uvloop.run(_run(config, companion))


async def _run(config: Config, companion: Companion) -> None:
    stop = asyncio.Event()
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(stop_signal, stop.set)
    async with run_gateway(config) as gateway:
        log.info(
            "ready",
            extra=fields(grpc=str(gateway.grpc), http=str(gateway.http), data_dir=config.data_dir),
        )
        print(
            f"bardo-gateway {__version__}: gRPC on {gateway.grpc}, HTTP on {gateway.http}",
            flush=True,
        )
        async with companion(gateway):
            await stop.wait()
        log.info("stopping")
    log.info("stopped")


@asynccontextmanager
async def simulated_runtimes(gateway: Gateway, scenario: Scenario) -> AsyncIterator[None]:
    grpc, http = str(gateway.grpc.for_clients()), str(gateway.http.for_clients())
    print(
        f"\nSimulated runtimes are publishing. {scenario.expect} Look at:\n"
        f"  http://{http}/\n"
        f"  http://{http}/metrics\n"
        f"  http://{http}/v1/analytics/spend?group_by=tenant\n"
        f"or, in another terminal:\n"
        f"  bardo-gateway tail{'' if grpc == DEFAULT_GRPC else f' --grpc {grpc}'}\n"
        f"  bardo-gateway spend{'' if http == DEFAULT_HTTP else f' --http {http}'}\n"
        f"Ctrl-C stops it.",
        flush=True,
    )
    stop = threading.Event()
    with Remote(grpc) as remote:
        traffic = asyncio.create_task(
            asyncio.to_thread(publish_traffic, remote, scenario.conditions, stop)
        )
        try:
            yield
        finally:
            stop.set()
            await traffic


def simulate_until_stopped(target: str, scenario: Scenario) -> None:
    """Only the simulated runtimes, for a gateway that runs elsewhere."""
    configure_logging("info", "text")
    stop = threading.Event()
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, lambda *_: stop.set())
    with Remote(target) as remote:
        remote.publish([])  # fails now if there is no gateway
        print(f"Simulated runtimes are publishing to {target}. {scenario.expect}", flush=True)
        publish_traffic(remote, scenario.conditions, stop)
