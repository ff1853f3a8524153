"""Runs the simulated runtimes, beside a gateway in this process or for one elsewhere."""

import asyncio
import signal
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gateway._support.address import DEFAULT_GRPC, DEFAULT_HTTP
from gateway._support.logs import configure_logging
from gateway.tools.demo.scenarios import Scenario
from gateway.tools.demo.traffic import publish_traffic
from gateway.tools.grpc_client import GrpcClient


@asynccontextmanager
async def simulated_runtimes(
    grpc: str, http: str, scenario: Scenario, with_history: bool
) -> AsyncIterator[None]:
    """Publish simulated traffic to the gateway at these addresses while the block runs."""
    print(
        f"\nSimulated runtimes are publishing. {scenario.expect}\n\n"
        f"  Open http://{http}/\n\n"
        f"Or, in another terminal:\n"
        f"  bardo-gateway tail{'' if grpc == DEFAULT_GRPC else f' --grpc {grpc}'}\n"
        f"  bardo-gateway spend{'' if http == DEFAULT_HTTP else f' --http {http}'}\n"
        f"  bardo-gateway cache{'' if http == DEFAULT_HTTP else f' --http {http}'}\n"
        f"  curl {http}/metrics\n"
        f"Ctrl-C stops it.",
        flush=True,
    )
    stop = threading.Event()
    with GrpcClient(grpc) as remote:
        traffic = asyncio.create_task(
            asyncio.to_thread(publish_traffic, remote, scenario, stop, with_history)
        )
        try:
            yield
        finally:
            stop.set()
            await traffic


def simulate_until_stopped(target: str, scenario: Scenario) -> None:
    """Publish simulated traffic to the gateway at `target` until SIGINT or SIGTERM."""
    configure_logging("info", "text")
    stop = threading.Event()
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, lambda *_: stop.set())
    with GrpcClient(target) as remote:
        remote.publish([])  # fails now if there is no gateway
        print(f"Simulated runtimes are publishing to {target}. {scenario.expect}", flush=True)
        publish_traffic(remote, scenario, stop)
