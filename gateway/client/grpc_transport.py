"""Sends batches and asks the gate over gRPC. The bardo-client distribution leaves this module out."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import grpc
from google.rpc import error_details_pb2

from gateway.client.endpoint import Endpoint
from gateway.client.gate import TIMEOUT_SECONDS, Answer, Question
from gateway.client.transport import CALL_SECONDS, TryAgainError
from gateway.errors import BadRequestError, GatewayError
from gateway.events import GolemEvent
from gateway.events.headers import DROPPED_HEADER
from gateway.events.protobuf import SERVICE, from_publish_response, to_message
from gateway.events.receipt import Receipt
from gateway.proto import telemetry_pb2 as pb

TRANSIENT = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.CANCELLED,
)
_BAD_QUESTION = (
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
)
_OPTIONS = [
    ("grpc.use_local_subchannel_pool", 1),  # a forked child must not share its parent's connection
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
]


class GrpcTransport:
    """A connection to the gateway's `Publish` method. Use it from one thread only."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._channel: grpc.Channel | None = None

    def publish(self, events: Sequence[GolemEvent], captured: bool, dropped: str) -> Receipt:
        """Send one batch once, and return the gateway's receipt."""
        request = pb.PublishRequest(events=map(to_message, events), from_instrumentation=captured)
        headers = self._endpoint.headers | ({DROPPED_HEADER: dropped} if dropped else {})
        self._channel = self._channel or open_channel(self._endpoint, _OPTIONS)
        reply = _call(self._channel, "Publish", request.SerializeToString(), CALL_SECONDS, headers)
        if isinstance(reply, bytes):
            return from_publish_response(pb.PublishResponse.FromString(reply))
        why = f"{self._endpoint.address}: {reply.details()}"
        if reply.code() in TRANSIENT:
            raise TryAgainError(why, retry_hint(reply) or 0)
        raise GatewayError(why)

    def close(self) -> None:
        """Close the connection, if one was opened."""
        if self._channel:
            self._channel.close()


def ask_over_grpc(
    endpoint: Endpoint, otherwise: Callable[[Question], Answer], question: Question
) -> Answer:
    """Return the answer of `Gate`, or of `otherwise` if the gateway is too old to have it.

    Each question has a connection of its own, so none is shared with a forked child.
    """
    try:
        request = pb.GateRequest(**question).SerializeToString()
    except (TypeError, ValueError) as error:
        raise BadRequestError(f"no answer to a question with {error!r:.200}") from None
    with open_channel(endpoint, _OPTIONS) as channel:
        reply = _call(channel, "Gate", request, TIMEOUT_SECONDS, endpoint.headers)
    if isinstance(reply, bytes):
        verdict = pb.GateResponse.FromString(reply)
        return Answer(verdict.blocked, verdict.reason, verdict.retry_after_seconds or None)
    if reply.code() is grpc.StatusCode.UNIMPLEMENTED:
        return otherwise(question)
    error_type = BadRequestError if reply.code() in _BAD_QUESTION else GatewayError
    raise error_type(f"status {reply.code().name}")


def _call(
    channel: grpc.Channel, name: str, request: bytes, seconds: float, headers: Mapping[str, str]
) -> bytes | grpc.RpcError:
    method: Any = channel.unary_unary(f"/{SERVICE}/{name}")

    def call() -> bytes | grpc.RpcError:
        try:
            return bytes(method(request, seconds, [*headers.items()]))
        except grpc.RpcError as error:
            return error  # gevent would print an error that is raised in its pool

    # Under gevent this thread is a greenlet, and gRPC's wait would stop every other one.
    monkey = sys.modules.get("gevent.monkey")
    if monkey and monkey.is_module_patched("threading"):
        reply: bytes | grpc.RpcError = sys.modules["gevent"].get_hub().threadpool.apply(call)
        return reply
    return call()


def open_channel(endpoint: Endpoint, options: list[tuple[str, int]]) -> grpc.Channel:
    """Open a gRPC channel, with TLS if the endpoint uses it."""
    if not endpoint.is_tls:
        return grpc.insecure_channel(endpoint.address, options)
    pems = endpoint.pem_files.for_grpc()
    return grpc.secure_channel(endpoint.address, grpc.ssl_channel_credentials(*pems), options)


def retry_hint(error: grpc.RpcError) -> float | None:
    """Return the seconds that the gateway asked the caller to wait, or None if it did not ask."""
    trailers: Any = error.trailing_metadata() or ()
    hint = dict(trailers).get("google.rpc.retryinfo-bin")
    if hint is None:
        return None
    return float(error_details_pb2.RetryInfo.FromString(hint).retry_delay.ToMilliseconds() / 1000)
