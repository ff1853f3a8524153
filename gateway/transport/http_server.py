"""Serves the routes on the event loop that gRPC uses."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager

import uvicorn
from starlette import routing
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from gateway.address import Address
from gateway.errors import BadRequestError, GatewayError, StartupError
from gateway.transport.routes import ErrorBody, ErrorDetail, Route, json_response

log = logging.getLogger(__name__)

GRACE_SECONDS = 2


class _Uvicorn(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the gateway has more to stop than this server, in an order of its own


class HttpServer:
    def __init__(self, address: Address, routes: Sequence[Route]) -> None:
        self._socket = listen(address, "HTTP")
        self.address = address._replace(port=self._socket.getsockname()[1])
        app = Starlette(
            routes=[routing.Route(r.path, _endpoint(r), methods=[r.method]) for r in routes],
            exception_handlers={HTTPException: _no_such_route},
        )
        config = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=GRACE_SECONDS,
        )
        self._server = _Uvicorn(config)
        self._serving: asyncio.Task[None] | None = None

    async def start(self) -> None:
        self._serving = asyncio.create_task(self._server.serve([self._socket]))

    async def stop(self) -> None:
        self._server.should_exit = True
        if self._serving:
            await self._serving
        self._socket.close()


def listen(address: Address, protocol: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        listener = socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0].lower()
        raise StartupError(
            f"cannot listen for {protocol} on {address}: {cause}; "
            f"choose another address with --{protocol.lower()}"
        ) from None
    # Connections inherit it. Without it, a body waits 40 ms for the headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _endpoint(route: Route) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        try:
            return await route.handler(request)
        except GatewayError as error:
            return route.refuse(request, error)
        except ClientDisconnect:
            return route.refuse(request, BadRequestError("the request was cut short"))
        except Exception:
            log.exception("a request failed")
            return route.refuse(request, GatewayError("internal error; the gateway's log says why"))

    return endpoint


def _no_such_route(_: Request, error: Exception) -> Response:
    status = error.status_code if isinstance(error, HTTPException) else 500
    code = "method_not_allowed" if status == 405 else "not_found"
    message = "no such route; /openapi.json lists them"
    return json_response(ErrorBody(ErrorDetail(message, "invalid_request_error", code)), status)
