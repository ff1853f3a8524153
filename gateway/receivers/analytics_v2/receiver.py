"""The analytics.v2 endpoints: HTTP for the format's own client, and gRPC for `send`."""

from google.protobuf.message import DecodeError
from starlette.requests import Request
from starlette.responses import Response

from gateway.access import Caller, Permission
from gateway.access.keys import KEY_PATTERN
from gateway.errors import BadRequestError
from gateway.events.analytics import AnalyticsItem
from gateway.events.flat_json import check_lines, load_item, split_body
from gateway.events.protobuf import SERVICE, to_publish_response
from gateway.events.receipt import Receipt
from gateway.pipeline.formats import ANALYTICS_ITEMS
from gateway.pipeline.queue import Pipeline
from gateway.pipeline.submission import Source, Submission, check_batch_size
from gateway.proto import telemetry_pb2 as pb
from gateway.receivers.analytics_v2.parsing import WireEvent, parse_analytics
from gateway.receivers.element_counts import ElementLimits
from gateway.server.body import read_body
from gateway.server.grpc_server import Context, Rpc
from gateway.server.parsing import parse_off_loop
from gateway.server.routes import JSON, Route, bearer_key, json_response

_LIMITS = ElementLimits(pb.PublishAnalyticsRequest, ["events"], is_deep=False)


def routes(pipeline: Pipeline) -> list[Route]:
    """Return the `/collect` routes, which store analytics.v2 events."""

    async def collect(request: Request, caller: Caller) -> Response:
        body = await read_body(request)
        items = await parse_off_loop(_from_json, body, caller)
        # Answer 200 even with rejections: at any other status the client drops the good events too.
        return json_response(await pipeline.publish(_submission(items, body, caller)))

    summaries = {
        "/collect": "Store analytics.v2 events.",
        "/{prefix:path}/collect": "The same, with a key as a segment of the prefix.",
    }
    return [
        Route(
            "POST",
            path,
            Permission.WRITE,
            collect,
            summary,
            {JSON: Receipt},
            takes={JSON: list[WireEvent]},
            find_key=_key,
        )
        for path, summary in summaries.items()
    ]


def rpcs(pipeline: Pipeline) -> list[Rpc]:
    """Return the `PublishAnalytics` method, which stores analytics.v2 events."""

    async def publish(body: bytes, _: Context, caller: Caller) -> bytes:
        items = await parse_off_loop(_from_protobuf, body, caller)
        receipt = await pipeline.publish(_submission(items, body, caller))
        return to_publish_response(receipt).SerializeToString()

    return [Rpc(SERVICE, "PublishAnalytics", "unary_unary", Permission.WRITE, publish)]


async def _key(request: Request) -> str | None:
    """Return the key in the path, since the format's client sends no header, or a bearer key."""
    found = KEY_PATTERN.search(request.path_params.get("prefix", ""))
    return found[0] if found else await bearer_key(request)


def _submission(items: list[AnalyticsItem], body: bytes, caller: Caller) -> Submission:
    return Submission(items, Source.ANALYTICS, len(body), caller, format=ANALYTICS_ITEMS)


def _from_json(body: bytes) -> list[AnalyticsItem]:
    return [parse_analytics(item) for item in split_body(body, check_batch_size)]


def _from_protobuf(body: bytes) -> list[AnalyticsItem]:
    _LIMITS.check(body)
    try:
        texts = [text.encode() for text in pb.PublishAnalyticsRequest.FromString(body).events]
    except DecodeError:
        raise BadRequestError("the request is not a valid PublishAnalyticsRequest") from None
    check_lines(texts)
    return [parse_analytics(load_item(text)) for text in texts]
