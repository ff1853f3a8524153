"""HTTP routes, declared once for the router and for OpenAPI, and helpers for their handlers."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import msgspec
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from gateway.access import Caller, Permission
from gateway.errors import (
    BadRequestError,
    GatewayError,
    RetryableError,
    TooSlowError,
    UnauthenticatedError,
)
from gateway.events.tags import PREFIX
from gateway.server.admission import bearer

JSON = "application/json"

Content = Mapping[str, Any]
"""For each media type, the Python type that describes the body."""

_Query = TypeVar("_Query", bound=msgspec.Struct)


class ErrorDetail(msgspec.Struct):
    """The cause of a refusal: a message for people, and a type and a code for programs."""

    message: str
    type: str
    code: str


class ErrorBody(msgspec.Struct):
    """The body of an error response."""

    error: ErrorDetail


async def bearer_key(request: Request) -> str | None:
    """Return the key in the request's Authorization header, or None if there is none."""
    return bearer(request.headers.get("authorization"))


@dataclass(frozen=True)
class Route:
    """An HTTP endpoint, with the permission that it needs, its handler and its documentation."""

    method: str
    path: str
    permission: Permission
    handler: Callable[[Request, Caller], Awaitable[Response]]
    summary: str
    returns: Content
    query: type[msgspec.Struct] | None = None
    takes: Content = field(default_factory=dict)
    on_error: Callable[[Request, GatewayError], Response] | None = None
    """The function that builds error responses, for a protocol with its own error format."""
    errors: Content = field(default_factory=lambda: {JSON: ErrorBody})
    is_rated: bool = True
    """Whether a request counts against its key's rate, and is refused when the key is over it."""
    find_key: Callable[[Request], Awaitable[str | None]] = bearer_key
    key_header: str | None = None
    """The header in which `find_key` looks, if that is not Authorization."""

    def refuse(self, request: Request, error: GatewayError) -> Response:
        """Return the response for an error, in this route's error format."""
        if self.on_error is None:
            return error_response(error)
        response = self.on_error(request, error)
        response.headers.update(_error_headers(error))
        return response


class HeldStream(StreamingResponse):
    """A streaming response that closes `held` however the response ends.

    The generator cannot do that itself, because one that never started runs no clean-up.
    """

    def __init__(
        self,
        chunks: AsyncIterator[bytes],
        held: ExitStack,
        media_type: str,
        headers: Mapping[str, str],
    ) -> None:
        super().__init__(chunks, headers=headers, media_type=media_type)
        self._held = held

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Send the response, then release the resources that it holds."""
        with self._held:
            await super().__call__(scope, receive, send)


def json_response(body: object, status: int = 200) -> Response:
    """Return a response with the body encoded as JSON."""
    return Response(msgspec.json.encode(body), status, media_type=JSON)


def error_response(error: GatewayError) -> Response:
    """Return the gateway's standard JSON response for an error, with its status and headers."""
    kind = "invalid_request_error" if error.http_status < 500 else "server_error"
    body = ErrorBody(ErrorDetail(str(error), kind, error.code))
    return Response(msgspec.json.encode(body), error.http_status, _error_headers(error), JSON)


def _error_headers(error: GatewayError) -> dict[str, str]:
    if isinstance(error, RetryableError):
        return {"Retry-After": str(error.retry_after_seconds)}
    if isinstance(error, TooSlowError):
        return {"Connection": "close"}
    return {"WWW-Authenticate": "Bearer"} if isinstance(error, UnauthenticatedError) else {}


def parse_query(request: Request, shape: type[_Query]) -> _Query:
    """Return the request's query parameters as a `shape`, or raise BadRequestError.

    An empty parameter counts as absent. A parameter declared as a tuple may repeat. One
    declared as `tag:NAME` stands for all that begin with `tag:`, and gets their values by name.
    """
    lists = _repeatable(shape)
    values: dict[str, Any] = {}
    for name, value in request.query_params.multi_items():
        if value and name.startswith(PREFIX):
            by_name = values.setdefault(f"{PREFIX}NAME", {})
            by_name.setdefault(name.removeprefix(PREFIX), []).append(value)
        elif value:
            values[name] = [*values.get(name, ()), value] if name in lists else value
    return convert_query(values, shape)


@cache
def _repeatable(shape: type[msgspec.Struct]) -> frozenset[str]:
    return frozenset(f.encode_name for f in msgspec.structs.fields(shape) if f.default == ())


def convert_query(values: Mapping[str, object], shape: type[_Query]) -> _Query:
    """Convert parameter values to a `shape`, or raise a BadRequestError that names the bad one."""
    try:
        return msgspec.convert(values, shape, strict=False)
    except msgspec.ValidationError as error:
        cause = str(error).replace("Object contains unknown field", "unknown parameter")
        cause = cause.replace("enum ", "").replace("- at `$.", "for `")
        raise BadRequestError(f"bad query: {cause[:200]}") from None
