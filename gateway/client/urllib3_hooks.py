"""Wraps urllib3, on which `requests` and `boto3` are built."""

# ruff: noqa: ANN401
import io
import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from types import ModuleType
from typing import Any

from gateway.client.capture import Capture, Captured, Sighting
from gateway.client.httpx_hooks import Hook

_is_inside = ContextVar("inside urlopen", default=False)  # it calls itself to try again


def hooks(urllib3: ModuleType, capture: Capture) -> list[Hook]:
    send = urllib3.HTTPConnectionPool.urlopen

    def urlopen(pool: Any, method: str, url: str, *given: Any, **named: Any) -> Any:
        body = given[0] if given else named.get("body")
        sighting = Sighting(method, pool.host or "", url.partition("?")[0], "", body)
        if _is_inside.get() or (call := capture.notice(sighting)) is None:
            return send(pool, method, url, *given, **named)
        is_preloaded = named.get("preload_content", True)
        if capture.asks_gate and (refusal := call.refusal()):
            return urllib3.HTTPResponse(
                io.BytesIO(refusal[1]), refusal[0], 429, preload_content=is_preloaded
            )
        token = _is_inside.set(True)
        try:
            response = send(pool, method, url, *given, **named)
        except BaseException as error:
            call.fail(error)
            raise
        finally:
            _is_inside.reset(token)
        if is_preloaded:
            call.begin(response.status, response.headers, is_decoded=response.decode_content)
            call.feed(response.data or b"")
            call.finish()
        else:
            _tap(response, call)
        return response

    return [(urllib3.HTTPConnectionPool, "urlopen", urlopen)]


def _tap(response: Any, call: Captured) -> None:
    """Through a weak reference, so that an abandoned response is still freed at once."""
    cls, own, status, headers = (
        type(response),
        weakref.ref(response),
        response.status,
        response.headers,
    )
    has_begun = False

    def feed(data: bytes | None, is_decoded: bool | None) -> None:
        nonlocal has_begun
        if not has_begun:
            has_begun = True
            call.begin(status, headers, is_decoded=bool(is_decoded))
        call.feed(data or b"")

    def reader(method: Any) -> Any:
        def read(amt: int | None = None, decode_content: bool | None = None, **more: Any) -> Any:
            this: Any = own()
            data = method(this, amt, decode_content, **more)
            feed(data, this.decode_content if decode_content is None else decode_content)
            is_whole = amt is None and method is cls.read
            if is_whole or (amt != 0 and not data) or (this.isclosed() and len(data) < (amt or 0)):
                call.finish()
            return data

        return read

    def read_chunked(amt: int | None = None, decode_content: bool | None = None) -> Iterator[bytes]:
        for data in cls.read_chunked(own(), amt, decode_content):
            feed(data, decode_content)
            yield data
        call.finish()

    call.begin(status, headers)
    response.read, response.read_chunked = reader(cls.read), read_chunked
    if hasattr(cls, "read1"):
        response.read1 = reader(cls.read1)
    weakref.finalize(response, call.finish)
