"""Where bodies are parsed, so that one sender's large ones hold up nobody else."""

from collections.abc import Callable
from typing import TypeVar

from gateway._support.switching import short_switch_interval
from gateway.access import Caller
from gateway.server.fair_pool import FairPool

_INLINE_BYTES = 16 * 1024
_LARGE_BYTES = 512 * 1024
_Parsed = TypeVar("_Parsed")

# Like the interpreter's lock for which they compete, these belong to the whole process.
SMALL_BODIES = FairPool(2, "parse")
_LARGE_BODIES = FairPool(2, "parse-large")


async def parse_off_loop(parse: Callable[[bytes], _Parsed], body: bytes, caller: Caller) -> _Parsed:
    """Return `parse(body)`. Unless the body is tiny, it runs on a thread, in the caller's turn."""
    if len(body) < _INLINE_BYTES:
        return parse(body)
    if len(body) < _LARGE_BYTES:
        return await SMALL_BODIES.run(caller.sender, lambda: parse(body))
    return await run_long_job(lambda: parse(body), caller)


async def run_long_job(job: Callable[[], _Parsed], caller: Caller) -> _Parsed:
    """Run a job on the threads for large bodies, in the caller's turn, and return its result."""
    return await _LARGE_BODIES.run(caller.sender, short_switch_interval()(job))
