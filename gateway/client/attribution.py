"""Attributes the calls of a block to a caller. Asyncio tasks inherit the attribution."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any
from uuid import UUID

from gateway.events.tags import abridged, as_tags

current: ContextVar[Mapping[str, Any]] = ContextVar("attribution", default=MappingProxyType({}))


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
    tags: Mapping[str, object] | None = None,
) -> Iterator[None]:
    """Give these values to the events of the block, unless an event has its own.

    Blocks may be nested. The values pass to tasks that the block starts, but not to threads.

    Args:
        golem_id: The runtime or service that makes the calls.
        strategy_id: The strategy that it follows.
        feature_id: The product's feature that the calls are for.
        subsystem: The part of the runtime that makes them.
        tenant_id: The tenant that pays.
        user_id: The end user.
        session_id: The conversation.
        thread_id: The line of calls within it, such as a sub-agent's.
        tags: Dimensions of your own, such as the team. They add to those of an outer block.

    Returns:
        A context manager.

    Example:
        with attribution(user_id=user.id, feature_id="search"):
            openai_client.responses.create(model="gpt-5", input=question)
    """
    given = {name: str(value) for name, value in locals().items() if value is not None}
    token = current.set(overlaid(current.get(), given | {"tags": tags}))
    try:
        yield
    finally:
        # A generator can be closed in another context than it was started in.
        with suppress(ValueError):
            current.reset(token)


def overlaid(outer: Mapping[str, Any], inner: Mapping[str, Any]) -> dict[str, Any]:
    """Return the outer fields with the inner ones that are not None. Tags are replaced by name."""
    fields = {**outer, **{name: value for name, value in inner.items() if value is not None}}
    if inner.get("tags") is not None:
        fields["tags"] = abridged(as_tags(outer.get("tags")) | as_tags(inner["tags"]))
    return fields
