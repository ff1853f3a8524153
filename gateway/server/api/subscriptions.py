"""Live events, over gRPC and as server-sent events."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Annotated

import msgspec
from google.protobuf.message import DecodeError
from msgspec import Meta
from starlette.requests import Request
from starlette.responses import Response

from gateway.access import Caller, Permission
from gateway.errors import BadRequestError, BusyError, GatewayError, ShuttingDownError, TooSlowError
from gateway.events import GolemEvent, Lagged
from gateway.events.decoder import to_batch_response
from gateway.events.flat_json import to_json
from gateway.events.protobuf import CURSOR_HEADER, SERVICE, to_subscribe_response
from gateway.fabric import EventFabric, Subscription
from gateway.fabric.encoding import SharedEncoding
from gateway.fabric.subscription import EVENTS_PER_READ
from gateway.proto import telemetry_pb2 as pb
from gateway.server.grpc_server import Context, Rpc
from gateway.server.routes import HeldStream, Route, parse_query

MAX_FOR_A_TENANT = 32
_HEARTBEAT_SECONDS = 15  # proxies drop a response that stays silent for long
_GATHER_SECONDS = 0.02  # a write costs more than its events, so a reader who is up to date pauses
_EVENT_STREAM = "text/event-stream"


class LiveQuery(msgspec.Struct, forbid_unknown_fields=True):
    """The filters of a subscription, and the cursor from which it resumes."""

    type: Annotated[tuple[str, ...], Meta(description="Repeat it, or separate with commas.")] = ()
    tenant: tuple[str, ...] = ()
    golem_id: tuple[str, ...] = ()
    cursor: Annotated[str | None, Meta(description="As the Last-Event-ID header.")] = None
    seconds: Annotated[
        Annotated[int, Meta(ge=1, le=3600)] | None,
        Meta(description="End the response after this long, to pass a proxy that buffers it."),
    ] = None


class Subscriptions:
    """The endpoints that stream committed events, with a limit on each tenant's subscribers."""

    def __init__(self, fabric: EventFabric, stalled_seconds: float) -> None:
        self._fabric = fabric
        self._stalled_seconds = stalled_seconds
        self._open_by_tenant: Counter[str | None] = Counter()
        self._messages = SharedEncoding(_message)
        self._frames = SharedEncoding(_frame)

    def rpcs(self) -> list[Rpc]:
        """Return the gRPC `Subscribe` method."""
        return [Rpc(SERVICE, "Subscribe", "unary_stream", Permission.READ, self._over_grpc)]

    def routes(self) -> list[Route]:
        """Return the `GET /v1/events` route, which streams server-sent events."""
        summary = "Stream events as they are committed. `data` is the flat JSON, `id` the cursor."
        returns = {_EVENT_STREAM: str}
        return [
            Route(
                "GET", "/v1/events", Permission.READ, self._over_http, summary, returns, LiveQuery
            )
        ]

    async def _over_grpc(self, request: bytes, context: Context, caller: Caller) -> None:
        try:
            wanted = pb.SubscribeRequest.FromString(request)
        except DecodeError:
            raise BadRequestError("the request is not a valid SubscribeRequest message") from None
        query = LiveQuery(
            tuple(wanted.types), tuple(wanted.tenant_ids), tuple(wanted.golem_ids), wanted.cursor
        )
        with self._subscription(query, caller) as subscription:
            await context.send_initial_metadata([(CURSOR_HEADER, subscription.cursor)])
            async for items in _while_allowed(subscription, self._messages, caller):
                try:
                    async with asyncio.timeout(self._stalled_seconds):
                        for message in _batches(items) if wanted.batched else items:
                            await context.write(message)
                except TimeoutError:
                    raise TooSlowError("the subscriber stopped reading") from None
        raise ShuttingDownError("the gateway is shutting down; subscribe again with your cursor")

    async def _over_http(self, request: Request, caller: Caller) -> Response:
        query = parse_query(request, LiveQuery)
        query.type = tuple(name.strip() for names in query.type for name in names.split(","))
        query.cursor = request.headers.get("last-event-id") or query.cursor
        held = ExitStack()
        subscription = held.enter_context(self._subscription(query, caller))
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        headers[CURSOR_HEADER] = subscription.cursor
        frames = _frames(subscription, self._frames, caller, query)
        return HeldStream(frames, held, _EVENT_STREAM, headers)

    @contextmanager
    def _subscription(self, query: LiveQuery, caller: Caller) -> Iterator[Subscription]:
        tenants = [caller.tenant_for(asked) for asked in query.tenant or (None,)]
        limited_tenant = caller.tenant if caller.is_confined else None
        if limited_tenant and self._open_by_tenant[limited_tenant] >= MAX_FOR_A_TENANT:
            raise BusyError(f"the limit of {MAX_FOR_A_TENANT} subscribers for a tenant is reached")
        with self._fabric.subscribe(
            types=query.type,
            tenants=[tenant for tenant in tenants if tenant is not None],
            golem_ids=query.golem_id,
            cursor=query.cursor,
        ) as subscription:
            self._open_by_tenant[limited_tenant] += 1
            try:
                yield subscription
            finally:
                self._open_by_tenant[limited_tenant] -= 1
                if not self._open_by_tenant.total():
                    self._messages.clear()
                    self._frames.clear()


def _message(cursor: str, item: GolemEvent | Lagged) -> bytes:
    return to_subscribe_response(cursor, item).SerializeToString()


def _frame(cursor: str, item: GolemEvent | Lagged) -> bytes:
    return b"id: %s\ndata: %s\n\n" % (cursor.encode(), to_json(item))


def _batches(messages: list[bytes]) -> Iterator[bytes]:
    """Yield the messages in batches that stay under a gRPC client's default limit of 4 MiB."""
    for start in range(0, len(messages), EVENTS_PER_READ):
        yield to_batch_response(messages[start : start + EVENTS_PER_READ])


async def _while_allowed(
    subscription: Subscription, encoding: SharedEncoding, caller: Caller
) -> AsyncIterator[list[bytes]]:
    """Yield encoded items as they come, and an empty list for each quiet second.

    Raise once the caller would no longer be admitted.
    """
    while True:
        try:
            async with asyncio.timeout(1):
                items = await subscription.receive_encoded(encoding)
                if not items:
                    return
        except TimeoutError:
            items = []
        caller.confirm()
        yield items
        if items and len(items) < EVENTS_PER_READ:
            await asyncio.sleep(_GATHER_SECONDS)


async def _frames(
    subscription: Subscription, encoding: SharedEncoding, caller: Caller, query: LiveQuery
) -> AsyncIterator[bytes]:
    """Yield a subscription as server-sent events, with a heartbeat while it is quiet."""

    def cursor_line() -> bytes:
        """Return an id without data, so that a reader can resume before its first event."""
        return b"id: %s\n" % subscription.cursor.encode()

    # A resumed reader keeps its own cursor until it has been told of any gap.
    yield b": subscribed\n%s\n" % (b"" if query.cursor else cursor_line())
    quiet_seconds, began = 0, time.monotonic()
    with suppress(GatewayError):  # The client reconnects, and is told the cause then.
        async for batch in _while_allowed(subscription, encoding, caller):
            quiet_seconds = 0 if batch else quiet_seconds + 1
            if batch:
                yield b"".join(batch)
            elif quiet_seconds % _HEARTBEAT_SECONDS == 0:
                yield b": waiting\n%s\n" % cursor_line()
            if query.seconds and time.monotonic() - began >= query.seconds:
                return
