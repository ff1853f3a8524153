"""Live events, over gRPC and as server-sent events."""

import asyncio
from collections.abc import AsyncIterator
from typing import Annotated

import msgspec
from google.protobuf.message import DecodeError
from msgspec import Meta
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from gateway.errors import BadRequestError, ShuttingDownError
from gateway.events.flat_json import to_json
from gateway.events.protobuf import CURSOR_HEADER, SERVICE, to_subscribe_response
from gateway.fabric import EventFabric, Subscription
from gateway.proto import telemetry_pb2 as pb
from gateway.transport.grpc_server import Context, Rpc
from gateway.transport.routes import Route, parse_query

_HEARTBEAT_SECONDS = 15  # proxies drop a response that stays silent for long
_EVENT_STREAM = "text/event-stream"


class LiveQuery(msgspec.Struct, forbid_unknown_fields=True):
    type: Annotated[tuple[str, ...], Meta(description="Repeat it, or separate with commas.")] = ()
    tenant: tuple[str, ...] = ()
    golem_id: tuple[str, ...] = ()
    cursor: Annotated[str | None, Meta(description="As the Last-Event-ID header.")] = None


def rpcs(fabric: EventFabric) -> list[Rpc]:
    async def subscribe(request: bytes, context: Context) -> None:
        try:
            wanted = pb.SubscribeRequest.FromString(request)
        except DecodeError:
            raise BadRequestError("the request is not a valid SubscribeRequest message") from None
        with fabric.subscribe(
            types=wanted.types,
            tenants=wanted.tenant_ids,
            golem_ids=wanted.golem_ids,
            cursor=wanted.cursor,
        ) as subscription:
            await context.send_initial_metadata([(CURSOR_HEADER, subscription.cursor)])
            while deliveries := await subscription.receive():
                for delivery in deliveries:
                    await context.write(to_subscribe_response(*delivery).SerializeToString())
        raise ShuttingDownError("the gateway is shutting down; subscribe again with your cursor")

    return [Rpc(SERVICE, "Subscribe", "unary_stream", subscribe)]


def routes(fabric: EventFabric) -> list[Route]:
    async def subscribe(request: Request) -> Response:
        query = parse_query(request, LiveQuery)
        return _EventStream(
            fabric.subscribe(
                types=[name.strip() for names in query.type for name in names.split(",")],
                tenants=query.tenant,
                golem_ids=query.golem_id,
                cursor=request.headers.get("last-event-id") or query.cursor,
            )
        )

    summary = "Stream events as they are committed. `data` is the flat JSON, `id` the cursor."
    return [Route("GET", "/v1/events", subscribe, summary, {_EVENT_STREAM: str}, LiveQuery)]


class _EventStream(StreamingResponse):
    def __init__(self, subscription: Subscription) -> None:
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        super().__init__(_frames(subscription), headers=headers, media_type=_EVENT_STREAM)
        self._subscription = subscription

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._subscription:  # here, since a generator that never started runs no clean-up
            await super().__call__(scope, receive, send)


async def _frames(subscription: Subscription) -> AsyncIterator[bytes]:
    yield b": subscribed\n\n"
    while True:
        try:
            async with asyncio.timeout(_HEARTBEAT_SECONDS):
                deliveries = await subscription.receive()
        except TimeoutError:
            yield b": waiting\n\n"
            continue
        if not deliveries:
            return
        yield b"".join(b"id: %s\ndata: %s\n\n" % (c.encode(), to_json(i)) for c, i in deliveries)
