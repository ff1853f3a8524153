"""A running gateway's gRPC service, as the commands use it."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import grpc

from gateway._support.text import printable
from gateway.client.endpoint import Endpoint
from gateway.client.grpc_transport import TRANSIENT, open_channel, retry_hint
from gateway.errors import GatewayError
from gateway.events import GolemEvent, Lagged
from gateway.events.protobuf import CURSOR_HEADER, from_publish_response, from_subscribe_response
from gateway.events.receipt import Receipt
from gateway.proto import telemetry_pb2 as pb
from gateway.proto.telemetry_pb2_grpc import TelemetryServiceStub

_CALL_SECONDS = 60
_RECONNECT_SECONDS = 1.0
_START_SECONDS = 6
_OPTIONS = [
    ("grpc.max_receive_message_length", 32 * 2**20),
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.max_reconnect_backoff_ms", 2000),
]


class GrpcClient:
    """A connection to a gateway's gRPC service.

    A call fails at once if the gateway was never reached. Once it has been reached, a call waits
    for it to come back, and says so on standard error.
    """

    def __init__(self, address: str, key: str | None = None) -> None:
        endpoint = Endpoint.of(address, key)
        self._address = endpoint.address
        self._unreachable_message = endpoint.unreachable("--grpc")
        self._metadata = tuple(endpoint.headers.items())
        self._channel = open_channel(endpoint, _OPTIONS)
        self._stub = TelemetryServiceStub(self._channel)  # type: ignore[no-untyped-call]
        self._reached = False
        self._is_retrying = False

    def connect(self) -> None:
        """Wait a little for a gateway that may be starting, or raise GatewayError."""
        try:
            grpc.channel_ready_future(self._channel).result(_START_SECONDS)
        except grpc.FutureTimeoutError:
            raise GatewayError(self._unreachable_message) from None

    def publish(self, events: Sequence[pb.GolemEvent], patience_seconds: float = 60) -> Receipt:
        """Publish events and return the receipt, retrying for up to `patience_seconds`."""
        return self._send(self._stub.Publish, pb.PublishRequest(events=events), patience_seconds)

    def publish_analytics(self, events: Sequence[str], patience_seconds: float = 60) -> Receipt:
        """Publish analytics.v2 events, given as JSON, with the same retries as `publish`."""
        request = pb.PublishAnalyticsRequest(events=events)
        return self._send(self._stub.PublishAnalytics, request, patience_seconds)

    def _send(
        self, call: Callable[..., pb.PublishResponse], request: object, patience_seconds: float
    ) -> Receipt:
        deadline = time.monotonic() + patience_seconds
        while True:
            try:
                response = call(request, timeout=_CALL_SECONDS, metadata=self._metadata)
            except grpc.RpcError as error:
                self._pause_or_raise(error, deadline)
            else:
                self._note_answer()
                return from_publish_response(response)

    def subscribe(self, request: pb.SubscribeRequest) -> Iterator[GolemEvent | Lagged]:
        """Yield live events, resuming from the last cursor after a lost connection."""
        while True:
            call = self._stub.Subscribe(request, metadata=self._metadata)
            try:
                if cursor := dict(call.initial_metadata() or ()).get(CURSOR_HEADER):
                    self._note_answer()
                    request.cursor = request.cursor or cursor
                for response in call:
                    request.cursor = response.cursor
                    yield from_subscribe_response(response)
            except grpc.RpcError as error:
                self._pause_or_raise(error, deadline=float("inf"))
            finally:
                call.cancel()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._channel.close()

    def _note_answer(self) -> None:
        if self._is_retrying:
            print(f"the gateway at {self._address} answers again", file=sys.stderr)
        self._reached, self._is_retrying = True, False

    def _pause_or_raise(self, error: grpc.RpcError, deadline: float) -> None:
        hint = retry_hint(error)
        if error.code() not in TRANSIENT or (hint is not None and time.monotonic() >= deadline):
            raise GatewayError(f"the gateway at {self._address} says: {error.details()}") from None
        if (hint is None and not self._reached) or time.monotonic() >= deadline:
            raise GatewayError(self._unreachable_message) from None
        if not self._is_retrying:
            self._is_retrying = True
            cause = "does not answer" if hint is None else f"says: {printable(error.details())}"
            seconds = deadline - time.monotonic()
            limit = f" for up to {seconds:.0f} s" if math.isfinite(seconds) else ""
            print(f"the gateway at {self._address} {cause}; retrying{limit}", file=sys.stderr)
        time.sleep(_RECONNECT_SECONDS if hint is None else hint)
