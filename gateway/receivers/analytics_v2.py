"""analytics.v2: over HTTP from its own client, and over gRPC from `send`."""

from google.protobuf.message import DecodeError
from starlette.requests import Request
from starlette.responses import Response

from gateway.analytics.events import AnalyticsItem, WireEvent, parse_analytics
from gateway.errors import BadRequestError
from gateway.events.flat_json import load_item, split_body
from gateway.events.protobuf import SERVICE, to_publish_response
from gateway.events.receipt import Receipt
from gateway.pipeline.intake import Pipeline
from gateway.pipeline.submission import AnalyticsItems, Source, Submission, check_batch_size
from gateway.proto import telemetry_pb2 as pb
from gateway.transport.body import parse_off_loop, read_body
from gateway.transport.grpc_server import Context, Rpc
from gateway.transport.routes import JSON, Route, json_response


def routes(pipeline: Pipeline) -> list[Route]:
    async def collect(request: Request) -> Response:
        body = await read_body(request)
        items = await parse_off_loop(_from_json, body)
        # 200 even with rejections: at any other status the client drops the good events too.
        return json_response(await pipeline.publish(_submission(items, body)))

    summaries = {
        "/collect": "Store analytics.v2 events.",
        "/{prefix:path}/collect": "The same, with a key as a segment of the prefix.",
    }
    return [
        Route("POST", path, collect, summary, {JSON: Receipt}, takes={JSON: list[WireEvent]})
        for path, summary in summaries.items()
    ]


def rpcs(pipeline: Pipeline) -> list[Rpc]:
    async def publish(body: bytes, _: Context) -> bytes:
        items = await parse_off_loop(_from_protobuf, body)
        receipt = await pipeline.publish(_submission(items, body))
        return to_publish_response(receipt).SerializeToString()

    return [Rpc(SERVICE, "PublishAnalytics", "unary_unary", publish)]


def _submission(items: list[AnalyticsItem], body: bytes) -> Submission:
    return Submission(AnalyticsItems(items), Source.ANALYTICS, len(body))


def _from_json(body: bytes) -> list[AnalyticsItem]:
    return [parse_analytics(item) for item in split_body(body, check_batch_size)]


def _from_protobuf(body: bytes) -> list[AnalyticsItem]:
    try:
        texts = pb.PublishAnalyticsRequest.FromString(body).events
    except DecodeError:
        raise BadRequestError("the request is not a valid PublishAnalyticsRequest") from None
    check_batch_size(len(texts))
    return [parse_analytics(load_item(text.encode())) for text in texts]
