"""The HTTP server, which runs on the same event loop as the gRPC server."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import uvicorn
from starlette import routing
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from gateway.access import Permission
from gateway.errors import BadRequestError, GatewayError
from gateway.server.admission import Admission, Lease
from gateway.server.body import Allowance
from gateway.server.browser_guard import CROSS_ORIGIN_PATHS, BrowserGuard
from gateway.server.departure import Departure
from gateway.server.http_connection import BoundedConnection
from gateway.server.listener import GRACE_SECONDS, Listener, listen
from gateway.server.routes import ErrorBody, ErrorDetail, Route, error_response, json_response

log = logging.getLogger(__name__)

IDLE_SECONDS = 75


class _Uvicorn(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # The gateway handles signals itself, to stop all its parts in order.


class HttpServer:
    """An HTTP server that binds its port when it is created, and admits each request by its key."""

    def __init__(
        self,
        listener: Listener,
        routes: Sequence[Route],
        admission: Admission,
        browsers: BrowserGuard,
        departure: Departure,
        name: str = "HTTP",
    ) -> None:
        self._departure = departure
        self._listener = listener
        self._admission = admission
        self._browsers = browsers
        app = Starlette(
            routes=[
                *(routing.Route(r.path, self._endpoint(r), methods=[r.method]) for r in routes),
                *(
                    routing.Route(p, self._preflight, methods=["OPTIONS"])
                    for p in CROSS_ORIGIN_PATHS
                ),
            ],
            exception_handlers={HTTPException: _no_such_route},
        )
        config = uvicorn.Config(
            app,
            http=partial(BoundedConnection, listener),  # type: ignore[arg-type]
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=IDLE_SECONDS,
            timeout_graceful_shutdown=GRACE_SECONDS,
        )
        config.load()
        config.ssl = listener.tls.for_http() if listener.tls else None
        self._server = _Uvicorn(config)
        self._serving: asyncio.Task[None] | None = None
        self._socket = listen(listener.address, name)
        self.address = listener.address._replace(port=self._socket.getsockname()[1])

    async def start(self) -> None:
        """Start serving requests in a background task."""
        self._serving = asyncio.create_task(self._server.serve([self._socket]))

    async def stop(self) -> None:
        """Stop accepting requests, give running ones the grace period, and close the port."""
        self._server.should_exit = True
        if self._serving:
            await self._serving
        self._socket.close()

    async def _preflight(self, request: Request) -> Response:
        try:
            return Response(None, 204, self._browsers.preflight_headers(request.headers))
        except GatewayError as error:
            self._admission.note_refusal("preflight", error)
            return error_response(error)

    def _endpoint(self, route: Route) -> Callable[[Request], Awaitable[Response]]:
        admission, is_public = self._admission, route.permission is Permission.PUBLIC
        takes_other_origins = route.method == "POST" and route.path in CROSS_ORIGIN_PATHS

        async def endpoint(request: Request) -> Response:
            cors = self._browsers.cors_headers(request.headers) if takes_other_origins else {}
            response = await answer(request, is_listed_origin=bool(cors))
            response.headers.update(cors)
            if self._departure.has_begun:  # so that the sender's next request finds another replica
                response.headers["Connection"] = "close"
            return response

        async def answer(request: Request, *, is_listed_origin: bool) -> Response:
            lease = Lease(admission)
            request.state.allowance = Allowance(lease, self._listener)
            try:
                key = None
                if not is_public and admission.keyring.is_open:
                    self._browsers.check(request.headers, is_listed_origin=is_listed_origin)
                elif not is_public:
                    key = await route.find_key(request)
                caller = admission.admit(key, route.permission, is_rated=route.is_rated)
                lease.assign(caller)
                return await route.handler(request, caller)
            except GatewayError as error:
                if not is_public:
                    admission.note_refusal(route.path, error)
                return route.refuse(request, error)
            except ClientDisconnect:
                return route.refuse(request, BadRequestError("the request was cut short"))
            except Exception:
                log.exception("a request failed")
                return route.refuse(request, GatewayError("internal error; the log says why"))
            finally:
                lease.release()

        return endpoint


def _no_such_route(_: Request, error: Exception) -> Response:
    status = error.status_code if isinstance(error, HTTPException) else 500
    code = "method_not_allowed" if status == 405 else "not_found"
    message = "no such route; /openapi.json lists them"
    return json_response(ErrorBody(ErrorDetail(message, "invalid_request_error", code)), status)
