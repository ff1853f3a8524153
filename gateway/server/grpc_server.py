"""The gRPC server, with health checks and reflection. Handlers take and return bytes."""

from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NoReturn, TypeAlias

import grpc
from google.protobuf import any_pb2, duration_pb2
from google.rpc import error_details_pb2, status_pb2
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from gateway.access import Caller, Permission
from gateway.errors import GatewayError, RetryableError
from gateway.pipeline.submission import MAX_REQUEST_BYTES
from gateway.server.admission import Admission, Lease, bearer
from gateway.server.listener import GRACE_SECONDS, Listener, listen

Context: TypeAlias = "grpc.aio.ServicerContext[bytes, bytes]"

_OPTIONS = {
    "grpc.so_reuseport": 0,  # Otherwise a second gateway would silently share the port.
    "grpc.max_receive_message_length": MAX_REQUEST_BYTES,
    # Let quiet subscribers ping; the default drops a client that does so more than every 5 minutes.
    "grpc.keepalive_permit_without_calls": 1,
    "grpc.http2.min_ping_interval_without_data_ms": 5_000,
    # Ping clients too, to find those that are gone.
    "grpc.keepalive_time_ms": 60_000,
    "grpc.keepalive_timeout_ms": 20_000,
    "grpc.http2.max_pings_without_data": 0,
    "grpc.max_connection_idle_ms": 15 * 60_000,
    "grpc.max_concurrent_streams": 256,
}


@dataclass(frozen=True)
class Rpc:
    """A gRPC method, with the permission that it needs and its handler."""

    service: str
    name: str
    shape: Literal["unary_unary", "unary_stream", "stream_stream"]
    permission: Permission
    handler: Callable[[Any, Context, Caller], Awaitable[bytes | None]]
    """The function that serves a call. If it streams replies, it writes them to the context."""
    is_rated: bool = True
    """Whether a call counts against its key's rate, and is refused when the key is over it."""


class GrpcServer:
    """A gRPC server that binds its port when it is created, and admits each call by its key."""

    def __init__(
        self,
        listener: Listener,
        rpcs: Sequence[Rpc],
        admission: Admission,
        connection_seconds: float,
    ) -> None:
        options = _OPTIONS | {
            # Clients then reconnect, and so find new replicas. Open streams are left to finish.
            "grpc.max_connection_age_ms": round(connection_seconds * 1000),
            "grpc.max_allowed_incoming_connections": listener.max_connections,
            "grpc.server_handshake_timeout_ms": round(listener.slow_seconds * 1000),
        }
        self._server = grpc.aio.server(options=list(options.items()))
        self._services = sorted({rpc.service for rpc in rpcs})
        for service in self._services:
            handlers = {
                rpc.name: _handler(rpc, admission) for rpc in rpcs if rpc.service == service
            }
            self._server.add_registered_method_handlers(service, handlers)
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        names = [*self._services, health.SERVICE_NAME, reflection.SERVICE_NAME]
        _serve_reflection(self._server, names)
        address, tls = listener.address, listener.tls
        listen(
            address, "gRPC"
        ).close()  # Try the port first, because gRPC does not say why it fails.
        if tls:
            port = self._server.add_secure_port(str(address), tls.for_grpc())
        else:
            port = self._server.add_insecure_port(str(address))
        self.address = address._replace(port=port)

    async def start(self) -> None:
        """Start accepting calls, and report every service as healthy."""
        await self.set_serving(True)
        await self._server.start()

    async def set_serving(self, serving: bool) -> None:
        """Set the status that health checks report for the server and each service."""
        statuses = health_pb2.HealthCheckResponse
        for service in ("", *self._services):
            await self._health.set(service, statuses.SERVING if serving else statuses.NOT_SERVING)

    async def stop(self) -> None:
        """Stop accepting calls, and cancel those still running after the grace period."""
        await self._server.stop(GRACE_SECONDS)


def _serve_reflection(server: grpc.aio.Server, names: Sequence[str]) -> None:
    """Serve reflection as v1alpha and as v1, whose messages are the same on the wire.

    The library has no descriptor for v1, so it is not among the services that are listed.
    """
    handler: grpc.RpcMethodHandler[Any, Any] = grpc.stream_stream_rpc_method_handler(
        reflection.aio.ReflectionServicer(names).ServerReflectionInfo,
        reflection_pb2.ServerReflectionRequest.FromString,
        reflection_pb2.ServerReflectionResponse.SerializeToString,
    )
    for service in (reflection.SERVICE_NAME, "grpc.reflection.v1.ServerReflection"):
        server.add_registered_method_handlers(service, {"ServerReflectionInfo": handler})


def _handler(rpc: Rpc, admission: Admission) -> "grpc.RpcMethodHandler[Any, Any]":
    async def handle(request: bytes | AsyncIterable[bytes], context: Context) -> bytes | None:
        lease = Lease(admission)
        try:
            key = bearer(header(context, "authorization"))
            caller = admission.admit(key, rpc.permission, is_rated=rpc.is_rated)
            lease.assign(caller)
            if isinstance(request, bytes):
                lease.hold(len(request))
            else:
                request = _held_in_turn(request, lease)
            return await rpc.handler(request, context, caller)
        except GatewayError as error:
            admission.note_refusal(rpc.name, error)
            await _abort(context, error)
        except grpc.aio.InternalError:  # the caller left during a write
            return None
        finally:
            lease.release()

    handler: grpc.RpcMethodHandler[Any, Any] = getattr(grpc, f"{rpc.shape}_rpc_method_handler")(
        handle
    )
    return handler


async def _held_in_turn(messages: AsyncIterable[bytes], lease: Lease) -> AsyncIterator[bytes]:
    """Yield a stream's messages, counting each as in flight until the next one is asked for."""
    async for message in messages:
        lease.hold(len(message))
        yield message
        lease.release()


def header(context: Context, name: str) -> str | None:
    """Return the first value of a call's metadata that has this name."""
    metadata: Any = context.invocation_metadata() or ()
    for key, value in metadata:
        if key == name:
            return str(value)
    return None


async def _abort(context: Context, error: GatewayError) -> NoReturn:
    code = grpc.StatusCode[error.grpc_status]
    trailers: tuple[tuple[str, bytes], ...] = ()
    if isinstance(error, RetryableError):
        delay = duration_pb2.Duration(seconds=error.retry_after_seconds)
        retry, detail = error_details_pb2.RetryInfo(retry_delay=delay), any_pb2.Any()
        detail.Pack(retry)
        status = status_pb2.Status(code=code.value[0], message=str(error), details=[detail])
        # The first trailer is the standard one. OpenTelemetry's Python exporter reads the second.
        trailers = (
            ("grpc-status-details-bin", status.SerializeToString()),
            ("google.rpc.retryinfo-bin", retry.SerializeToString()),
        )
    await context.abort(code, str(error), trailers)
