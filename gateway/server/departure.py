"""How a gateway leaves a balancer, so that a restart loses no request and no count."""

import asyncio
import time
from collections.abc import Awaitable, Callable

_POLL_SECONDS = 0.05


class Departure:
    """The steps before a stop. Use it only from the event loop."""

    def __init__(self, delay_seconds: float, scrape_seconds: float) -> None:
        self._delay_seconds = delay_seconds
        self._scrape_seconds = scrape_seconds
        self.has_begun = False

    def problem(self) -> str | None:
        """Return why the gateway is not ready, if it is leaving."""
        return "the gateway is shutting down" if self.has_begun else None

    async def leave(
        self,
        finish: Callable[[], Awaitable[None]],
        expect_scrapes: Callable[[], Callable[[], bool]],
        hurry: asyncio.Event,
    ) -> None:
        """Turn not ready, serve for the delay, `finish` what was taken, and wait to be scraped.

        `expect_scrapes` returns a function that says whether every scraper has been since.
        Both waits end once `hurry` is set.
        """
        self.has_begun = True
        await _wait(hurry.is_set, self._delay_seconds)
        await finish()
        is_scraped = expect_scrapes()
        await _wait(lambda: hurry.is_set() or is_scraped(), self._scrape_seconds)


async def _wait(is_over: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and not is_over():  # noqa: ASYNC110
        await asyncio.sleep(_POLL_SECONDS)
