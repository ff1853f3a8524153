"""Runs a gateway as the whole of a process: logs, signals and the line that says it is ready."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from pathlib import Path

import uvloop

from gateway._support.logs import LogFormat, fields
from gateway.app import Gateway, run_gateway
from gateway.cli.allocator import tune_allocators
from gateway.config import Config
from gateway.config.environment import start_logging, warn_of_ignored_variables
from gateway.errors import GatewayError
from gateway.version import __version__

log = logging.getLogger(__name__)

# A batch's objects outlive Python's default of 700, so each would be walked several times.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000

Companion = Callable[[Gateway], AbstractAsyncContextManager[None]]


def run_until_stopped(
    load: Callable[[], Config],
    companion: Companion = lambda _: nullcontext(),
    file: Path | None = None,
) -> None:
    """Run a gateway until SIGINT or SIGTERM, with the `companion` context open while it serves.

    `load` gives the settings, at the start and on each SIGHUP. It reads them from `file`, if any.
    """
    config = load()
    start_logging(config, os.environ, config.log_format)
    warn_of_ignored_variables(config, os.environ)
    tune_allocators()
    uvloop.run(_run(config, load, companion, file and file.absolute()))


async def _run(
    config: Config, load: Callable[[], Config], companion: Companion, file: Path | None
) -> None:
    stop, hangup, loop = asyncio.Event(), asyncio.Event(), asyncio.get_running_loop()
    hurry = asyncio.Event()

    def on_stop(is_urgent: bool) -> None:
        if is_urgent or stop.is_set():
            hurry.set()
        stop.set()

    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(stop_signal, on_stop, stop_signal == signal.SIGINT)
    loop.add_signal_handler(signal.SIGHUP, hangup.set)

    async def reload_on_hangup(gateway: Gateway) -> None:
        while await hangup.wait():
            hangup.clear()
            if not file:
                log.warning("there is no configuration file: restart with --config to use one")
            await asyncio.to_thread(_reload, gateway, load, config.log_format)

    async with run_gateway(config, config_file=file) as gateway:
        # Otherwise each full collection walks every library's objects while senders wait.
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        log.info(
            "ready",
            extra=fields(grpc=str(gateway.grpc), http=str(gateway.http), data_dir=config.data_dir),
        )
        print(
            f"bardo-gateway {__version__}: gRPC on {gateway.grpc}, HTTP on {gateway.http}",
            flush=True,
        )
        reloading = asyncio.create_task(reload_on_hangup(gateway))
        async with companion(gateway):
            await stop.wait()
        reloading.cancel()
        log.info("stopping")
        await gateway.leave(hurry)
    log.info("stopped")


def _reload(gateway: Gateway, load: Callable[[], Config], log_format: LogFormat) -> None:
    try:
        config = load()
        need_restart = gateway.reload(config)
    except Exception as error:
        log.error(
            "the configuration was not reloaded, and the old one stays in force",
            extra=fields(error=error) | {"always": True},
            exc_info=not isinstance(error, GatewayError),
        )
        return
    start_logging(config, os.environ, log_format)
    log.info("reloaded the configuration")
    if need_restart:
        log.warning("some changes need a restart", extra=fields(keys=", ".join(need_restart)))
