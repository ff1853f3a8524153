"""An HTTP route, declared once for both the router and the OpenAPI document."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from gateway.errors import BadRequestError, GatewayError, RetryableError

JSON = "application/json"

Content = Mapping[str, Any]
"""For each media type, the Python type that describes the body."""

_Query = TypeVar("_Query", bound=msgspec.Struct)


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    handler: Callable[[Request], Awaitable[Response]]
    summary: str
    returns: Content
    query: type[msgspec.Struct] | None = None
    takes: Content = field(default_factory=dict)
    on_error: Callable[[Request, GatewayError], Response] | None = None
    """For a foreign protocol, which has errors of its own shape."""

    def refuse(self, request: Request, error: GatewayError) -> Response:
        response = self.on_error(request, error) if self.on_error else error_response(error)
        if isinstance(error, RetryableError):
            response.headers["Retry-After"] = str(error.retry_after_seconds)
        return response


class ErrorDetail(msgspec.Struct):
    message: str
    type: str
    code: str


class ErrorBody(msgspec.Struct):
    error: ErrorDetail


def json_response(body: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(body), status, media_type=JSON)


def error_response(error: GatewayError) -> Response:
    kind = "invalid_request_error" if error.http_status < 500 else "server_error"
    body = ErrorBody(ErrorDetail(str(error), kind, error.code))
    return json_response(body, error.http_status)


def parse_query(request: Request, shape: type[_Query]) -> _Query:
    """An empty parameter is an absent one. A parameter declared as a tuple may repeat."""
    lists = {f.encode_name for f in msgspec.structs.fields(shape) if f.default == ()}
    values: dict[str, Any] = {}
    for name, value in request.query_params.multi_items():
        if value:
            values[name] = [*values.get(name, ()), value] if name in lists else value
    return convert_query(values, shape)


def convert_query(values: Mapping[str, object], shape: type[_Query]) -> _Query:
    try:
        return msgspec.convert(values, shape, strict=False)
    except msgspec.ValidationError as error:
        cause = str(error).replace("Object contains unknown field", "unknown parameter")
        cause = cause.replace("enum ", "").replace("- at `$.", "for `")
        raise BadRequestError(f"bad query: {cause[:200]}") from None
