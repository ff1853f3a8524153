"""GolemEvents over gRPC."""

from collections.abc import AsyncIterator

from gateway.events.decoder import count_events
from gateway.events.protobuf import SERVICE, to_publish_response
from gateway.pipeline.intake import Pipeline
from gateway.pipeline.submission import Source, Submission
from gateway.transport.grpc_server import Context, Rpc


def rpcs(pipeline: Pipeline) -> list[Rpc]:
    async def publish(request: bytes, _: Context) -> bytes:
        receipt = await pipeline.publish(
            Submission(count_events(request), Source.GRPC, len(request))
        )
        return to_publish_response(receipt).SerializeToString()

    async def publish_stream(requests: AsyncIterator[bytes], context: Context) -> None:
        async for request in requests:
            await context.write(await publish(request, context))

    return [
        Rpc(SERVICE, "Publish", "unary_unary", publish),
        Rpc(SERVICE, "PublishStream", "stream_stream", publish_stream),
    ]
