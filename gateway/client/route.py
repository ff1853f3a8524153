"""Chooses the protocol and the addresses by which a client reaches its gateway."""

import os
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

from gateway._support.address import DEFAULT_GRPC, DEFAULT_HTTP
from gateway.client.endpoint import Endpoint
from gateway.client.gate import Answer, Question
from gateway.client.http_gate import ask_over_http
from gateway.client.http_transport import HttpTransport
from gateway.client.transport import Transport

_GRPC_PORT, _HTTP_PORT = DEFAULT_GRPC.rpartition(":")[2], DEFAULT_HTTP.rpartition(":")[2]


class Route(NamedTuple):
    """A maker of transports for events, the gateway's HTTP endpoint, and the way to ask its gate."""

    connect: Callable[[], Transport]
    http: Endpoint
    ask: Callable[[Question], Answer]


def choose_route(address: str | None, http_address: str | None, key: str | None) -> Route:
    """Return a route over gRPC where it is installed, unless only an HTTP address is given."""
    address = address or os.environ.get("BARDO_GRPC")
    http_address = http_address or os.environ.get("BARDO_HTTP")
    target = (address or DEFAULT_GRPC).rstrip("/")
    host, _, port = target.rpartition(":")
    usual_http = f"{host if port.isdecimal() else target}:{_HTTP_PORT}"
    wants_http = port == _HTTP_PORT or (http_address and not address)
    over_grpc = None if wants_http else _grpc_transport()
    if over_grpc:
        grpc, http = Endpoint.of(target, key), Endpoint.of(http_address or usual_http, key)
        ask = partial(ask_over_http, http)
        if not http_address:
            ask = partial(over_grpc.ask_over_grpc, grpc, ask)
        return Route(partial(over_grpc.GrpcTransport, grpc), http, ask)
    # Beside an unusual port, the usual one may be another service's, so it is not guessed at.
    http = Endpoint.of(http_address or (usual_http if port == _GRPC_PORT else target), key)
    return Route(partial(HttpTransport, http), http, partial(ask_over_http, http))


def _grpc_transport() -> ModuleType | None:
    try:
        import gateway.client.grpc_transport as module
    except Exception:  # a protobuf that is too old raises an error of its own
        return None
    return module
