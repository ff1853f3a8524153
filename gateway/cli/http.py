"""A running gateway's HTTP API, as the commands use it."""

import json
import urllib.error
import urllib.request
from collections.abc import Mapping
from http.client import HTTPException
from urllib.parse import urlencode

from gateway.errors import GatewayError

_TIMEOUT_SECONDS = 120


def fetch(address: str, path: str, query: Mapping[str, object]) -> bytes:
    """Parameters that are None are left out."""
    base = (
        address.rstrip("/") if address.startswith(("http://", "https://")) else f"http://{address}"
    )
    url = f"{base}{path}?{urlencode({k: v for k, v in query.items() if v is not None})}"
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:  # noqa: S310
            return bytes(response.read())
    except urllib.error.HTTPError as error:
        raise GatewayError(_message(error)) from None
    except (OSError, HTTPException, ValueError):
        raise GatewayError(
            f"cannot reach a gateway at {address}: "
            "start one with `bardo-gateway serve`, or name it with --http"
        ) from None


def _message(error: urllib.error.HTTPError) -> str:
    try:
        return str(json.load(error)["error"]["message"])
    except (ValueError, KeyError, TypeError):
        return f"the server answered {error.code} {error.reason}: is it a bardo-gateway?"
