"""Attributes the calls of a block to a caller. Asyncio tasks inherit the attribution."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import MappingProxyType
from uuid import UUID

current: ContextVar[Mapping[str, str]] = ContextVar("attribution", default=MappingProxyType({}))


@contextmanager
def attribution(
    *,
    golem_id: str | None = None,
    strategy_id: str | None = None,
    feature_id: str | None = None,
    subsystem: str | None = None,
    tenant_id: str | None = None,
    user_id: str | int | UUID | None = None,
    session_id: str | int | UUID | None = None,
    thread_id: str | int | UUID | None = None,
) -> Iterator[None]:
    """Give these values to the events of the block, unless an event has its own.

    Blocks may be nested.
    """
    given = {name: str(value) for name, value in locals().items() if value is not None}
    token = current.set({**current.get(), **given})
    try:
        yield
    finally:
        # A generator can be closed in another context than it was started in.
        with suppress(ValueError):
            current.reset(token)
