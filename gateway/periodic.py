"""Chores that recur, each on a thread of its own."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gateway.errors import GatewayError
from gateway.logs import fields

log = logging.getLogger(__name__)


@contextmanager
def repeating(name: str, seconds: float, chore: Callable[[], object]) -> Iterator[None]:
    """Does it now, and again after each pause, until the block ends."""
    stop = threading.Event()

    def run() -> None:
        while True:
            try:
                chore()
            except GatewayError as error:
                log.warning("a chore failed", extra=fields(chore=name, error=error))
            except Exception:
                log.exception("a chore failed", extra=fields(chore=name))
            if stop.wait(seconds):
                return

    thread = threading.Thread(target=run, name=name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
