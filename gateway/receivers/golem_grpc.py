"""The receiver of GolemEvents over gRPC."""

from collections.abc import AsyncIterator

from gateway.access import Caller, Permission
from gateway.events.decoder import EncodedEvents, count_events
from gateway.events.headers import DROPPED_HEADER
from gateway.events.protobuf import SERVICE, to_publish_response
from gateway.metrics.client_drops import ClientDrops
from gateway.pipeline.formats import PROTOBUF
from gateway.pipeline.queue import Pipeline
from gateway.pipeline.submission import Source, Submission
from gateway.proto import telemetry_pb2 as pb
from gateway.receivers.element_counts import ElementLimits
from gateway.server.grpc_server import Context, Rpc, header
from gateway.server.parsing import parse_off_loop

_LIMITS = ElementLimits(pb.PublishRequest, ["events"], is_deep=False)
_INLINE_BYTES = 512 * 1024  # even of empty events, this is counted sooner than a thread could start


def rpcs(pipeline: Pipeline, drops: ClientDrops) -> list[Rpc]:
    """Return the `Publish` and `PublishStream` methods, which store batches of events."""

    async def publish(request: bytes, context: Context, caller: Caller) -> bytes:
        drops.note(header(context, DROPPED_HEADER))
        if len(request) <= _INLINE_BYTES:
            events = count_events(request)
        else:
            events = await parse_off_loop(_count_with_care, request, caller)
        source = Source.INSTRUMENTATION if events.from_instrumentation else Source.GRPC
        submission = Submission(events, source, len(request), caller, format=PROTOBUF)
        return to_publish_response(await pipeline.publish(submission)).SerializeToString()

    async def stream(requests: AsyncIterator[bytes], context: Context, caller: Caller) -> None:
        # Some clients, such as tonic, wait for the headers before they send a first batch.
        await context.send_initial_metadata(())
        async for request in requests:
            caller.confirm()
            caller.check_rate()
            caller.charge(1)
            await context.write(await publish(request, context, caller))

    return [
        Rpc(SERVICE, "Publish", "unary_unary", Permission.WRITE, publish),
        Rpc(SERVICE, "PublishStream", "stream_stream", Permission.WRITE, stream),
    ]


def _count_with_care(request: bytes) -> EncodedEvents:
    _LIMITS.check(request)
    return count_events(request)
