"""Runs a blocking call beside the event loop, whether that is asyncio's or Trio's."""

import asyncio
import sys
from collections.abc import Callable
from typing import TypeVar, cast

_Result = TypeVar("_Result")


async def in_thread(call: Callable[[], _Result]) -> _Result:
    """Return the result of a call made on a worker thread, with the caller's context variables."""
    # Trio is not a dependency, but a program that runs it has imported it.
    trio = sys.modules.get("trio")
    if trio and _is_trio_task():
        return cast("_Result", await trio.to_thread.run_sync(call, abandon_on_cancel=True))
    try:
        asyncio.get_running_loop()
    except RuntimeError:  # a loop of some other library, which offers no thread
        return call()
    return await asyncio.to_thread(call)


def _is_trio_task() -> bool:
    try:
        sys.modules["trio"].lowlevel.current_task()
    except RuntimeError:
        return False
    return True
