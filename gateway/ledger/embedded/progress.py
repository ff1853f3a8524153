"""Tells the operator that a long step is under way."""

import logging
import threading
import time
from typing import Self

from gateway._support.logs import fields

log = logging.getLogger(__name__)

EVERY_SECONDS = 5.0


class Progress:
    """Logs a line every few seconds until its block ends, so a quick step logs nothing."""

    def __init__(self, step: str, rows: int | None = None) -> None:
        self.done = 0
        """How many of the rows are done, which the block keeps up to date."""
        self._step = step
        self._rows = rows
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._report, name="progress", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()

    def _report(self) -> None:
        began = time.monotonic()
        while not self._ended.wait(EVERY_SECONDS):
            share = {"percent": 100 * self.done // self._rows} if self._rows else {}
            log.info(self._step, extra=fields(**share, seconds=round(time.monotonic() - began)))
