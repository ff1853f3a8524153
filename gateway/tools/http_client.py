"""A running gateway's HTTP API, as the commands use it."""

import json
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping
from http.client import HTTPException
from urllib.parse import urlencode

from gateway.client.endpoint import Endpoint
from gateway.errors import GatewayError

_TIMEOUT_SECONDS = 120


def fetch(endpoint: Endpoint, path: str, query: Mapping[str, object], body: object = None) -> bytes:
    """Make a request as `stream` does, and return the whole body of the reply."""
    return b"".join(stream(endpoint, path, query, body))


def stream(
    endpoint: Endpoint, path: str, query: Mapping[str, object], body: object = None
) -> Iterator[bytes]:
    """Make a request, and yield the body of the reply in pieces.

    Parameters that are None are left out. With a body, the request is a POST. A failure raises
    GatewayError.
    """
    url = f"{endpoint.url}{path}?{urlencode({k: v for k, v in query.items() if v is not None}, doseq=True)}"
    data = None if body is None else json.dumps(body).encode()
    has_answered = False
    try:
        request = urllib.request.Request(url, data)  # noqa: S310
        for name, value in endpoint.headers.items():
            request.add_unredirected_header(name, value)
        context = endpoint.tls_context()
        with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS, context=context) as response:  # noqa: S310
            has_answered = True
            yield from iter(lambda: response.read1(2**16), b"")
    except urllib.error.HTTPError as error:
        raise GatewayError(_message(error)) from None
    except (OSError, HTTPException, ValueError) as error:
        if has_answered:
            raise GatewayError("the gateway's reply broke off; its log may say why") from None
        if cause := getattr(getattr(error, "reason", None), "verify_message", None):
            raise GatewayError(f"cannot trust {endpoint.url}: {cause}; see BARDO_TLS_CA") from None
        raise GatewayError(endpoint.unreachable("--http")) from None


def _message(error: urllib.error.HTTPError) -> str:
    try:
        hint = " (pass it with --key or BARDO_KEY)" if error.code == 401 else ""
        return f"{json.load(error)['error']['message']}{hint}"
    except (ValueError, KeyError, TypeError):
        return f"the server answered {error.code} {error.reason}: is it a bardo-gateway?"
