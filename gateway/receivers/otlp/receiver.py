"""OTLP over gRPC and HTTP. LLM calls become events; everything else is counted as ignored."""

from collections.abc import Callable, Sequence
from functools import partial

import grpc
from google.protobuf import json_format
from google.protobuf.message import DecodeError, Message
from google.rpc import status_pb2
from starlette.requests import Request
from starlette.responses import Response

from gateway.access import Caller, Permission
from gateway.errors import GatewayError, UnsupportedMediaError
from gateway.metrics.rejections import RejectionLog
from gateway.metrics.store import MetricStore
from gateway.pipeline.formats import COLUMNS
from gateway.pipeline.matching.span_tree import SpanTree
from gateway.pipeline.queue import Pipeline
from gateway.pipeline.submission import Source, Submission
from gateway.receivers.otlp.attributes import Vocabulary, gen_ai_vocabulary
from gateway.receivers.otlp.calls import Findings, calls_in_logs, calls_in_spans
from gateway.receivers.otlp.unread import UnreadCalls
from gateway.receivers.otlp.wire import LOGS, SIGNALS, TRACES, Signal, with_encoded_attributes
from gateway.server.body import read_body
from gateway.server.grpc_server import Context, Rpc
from gateway.server.parsing import parse_off_loop
from gateway.server.routes import JSON, Route

Forward = Callable[[Signal, Message, int], None]

_PROTOBUF = "application/x-protobuf"
_CONTENT = {_PROTOBUF: bytes, JSON: dict}


class OtlpReceiver:
    """The OTLP endpoints, which store the LLM calls in each request and may forward it."""

    def __init__(
        self,
        pipeline: Pipeline,
        forward: Forward | None,
        span_tree: SpanTree,
        store: MetricStore,
        rejections: RejectionLog,
        tag_attributes: Sequence[str] = (),
    ) -> None:
        self._vocabulary = gen_ai_vocabulary(tag_attributes)
        self._pipeline = pipeline
        self._forward = forward
        self._span_tree = span_tree
        self._unread = UnreadCalls(store, rejections)

    def rpcs(self) -> list[Rpc]:
        """Return the gRPC `Export` method of each signal."""
        return [
            Rpc(s.service, "Export", "unary_unary", Permission.WRITE, partial(self._call, s))
            for s in SIGNALS
        ]

    def routes(self) -> list[Route]:
        """Return the `/v1/traces`, `/v1/logs` and `/v1/metrics` routes."""
        return [
            Route(
                "POST",
                f"/v1/{signal.name}",
                Permission.WRITE,
                partial(self._post, signal),
                f"OTLP {signal.name}. Errors are a google.rpc.Status.",
                returns=_CONTENT,
                takes=_CONTENT,
                on_error=_status_response,
                errors=_CONTENT,
            )
            for signal in SIGNALS
        ]

    async def _call(self, signal: Signal, body: bytes, _: Context, caller: Caller) -> bytes:
        return (await self._export(signal, body, caller, _PROTOBUF)).SerializeToString()

    async def _post(self, signal: Signal, request: Request, caller: Caller) -> Response:
        media = _media_type(request)
        if media not in _CONTENT:
            raise UnsupportedMediaError(f"the content type must be {_PROTOBUF} or {JSON}")
        body = await read_body(request)
        return _response(request, await self._export(signal, body, caller, media))

    async def _export(self, signal: Signal, body: bytes, caller: Caller, media: str) -> Message:
        parse = partial(self._parse, signal, caller, media)
        request, found, items = await parse_off_loop(parse, body, caller)
        events = found.events()
        if caller.is_confined:  # The key's tenant overrides any attribute.
            events = events.select(*(events.columns.keys() - {"tenant_id"}))
        others = items - len(events)
        submission = Submission(events, Source.OTLP, len(body), caller, others, format=COLUMNS)
        receipt = await self._pipeline.publish(submission)
        self._unread.add(caller.tenant if caller.is_confined else None, found.unread)
        if self._forward and request is not None and items:
            self._forward(signal, request, len(body))
        rejected = receipt.rejected
        if not rejected:
            return signal.response()
        partly = {signal.rejected_field: len(rejected), "error_message": rejected[0].reason}
        return signal.response(partial_success=partly)

    def _parse(
        self, signal: Signal, caller: Caller, media: str, body: bytes
    ) -> tuple[Message | None, Findings, int]:
        """Return the request if it is to be forwarded, the calls in it, and its number of items."""
        if media != JSON:
            signal.check_counts(body)
        request = signal.from_json(body) if media == JSON else None
        if signal is TRACES:
            encoded = body if request is None else request.SerializeToString()
            found, items = _read_spans(encoded, self._vocabulary)
            if request is None and self._forward:
                request = signal.from_protobuf(body)
            self._span_tree.add(caller.tenant if caller.is_confined else None, found.links)
        else:
            request = signal.from_protobuf(body) if request is None else request
            items = _count_items(signal, request)
            found = calls_in_logs(request, self._vocabulary) if signal is LOGS else Findings()
        found.events()  # The columns are made here, off the event loop.
        return request if self._forward else None, found, items


def _read_spans(body: bytes, vocabulary: Vocabulary) -> tuple[Findings, int]:
    try:
        request = with_encoded_attributes(body)
        TRACES.check_signal(request)
        items = _count_items(TRACES, request)
        return calls_in_spans(request, vocabulary), items
    except DecodeError:  # A damaged attribute shows only when it is read.
        raise TRACES.invalid() from None


def _count_items(signal: Signal, request: Message) -> int:
    return sum(len(items) for _, scopes in signal.resources(request) for _, items in scopes)


def _media_type(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


def _response(request: Request, message: Message, status: int = 200) -> Response:
    if _media_type(request) == _PROTOBUF:
        return Response(message.SerializeToString(), status, media_type=_PROTOBUF)
    return Response(json_format.MessageToJson(message, indent=None), status, media_type=JSON)


def _status_response(request: Request, error: GatewayError) -> Response:
    status = status_pb2.Status(code=grpc.StatusCode[error.grpc_status].value[0], message=str(error))
    return _response(request, status, error.http_status)
