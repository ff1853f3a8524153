"""Wraps the transports of httpx and httpx2, on which `openai` and `anthropic` are built."""

# ruff: noqa: ANN401
import json
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from gateway.client.capture import Capture, CapturedCall, Hook, HttpRequest


class _Tap:
    """A response stream that shows each chunk to the meter on its way to the caller."""

    def __init__(self, stream: Any, call: CapturedCall) -> None:
        self._stream = stream
        self._call = call

    def __iter__(self) -> Iterator[bytes]:
        with self._noting_the_end():
            for chunk in self._stream:
                self._call.feed(chunk)
                yield chunk

    async def __aiter__(self) -> AsyncIterator[bytes]:
        with self._noting_the_end():
            async for chunk in self._stream:
                self._call.feed(chunk)
                yield chunk

    @contextmanager
    def _noting_the_end(self) -> Iterator[None]:
        try:
            yield
        except Exception:  # a caller that leaves or is cancelled raises no Exception here
            self._call.feed_eof(is_broken=True)
            raise
        self._call.feed_eof()

    def close(self) -> None:
        self._call.finish()
        self._stream.close()

    async def aclose(self) -> None:
        self._call.finish()
        await self._stream.aclose()

    def __del__(self) -> None:
        self._call.finish()


def _fields_of_form(stream: Any) -> str | None:
    """Return the text fields of an upload as a JSON body, without reading the upload."""
    fields = [field for field in getattr(stream, "fields", ()) if hasattr(field, "value")]
    texts = {field.name: field.value for field in fields if isinstance(field.value, str)}
    return json.dumps(texts) if texts else None


def hooks(httpx: ModuleType, capture: Capture) -> list[Hook]:
    """Return the replacements for httpx's transport methods."""
    send, send_async = (
        httpx.HTTPTransport.handle_request,
        httpx.AsyncHTTPTransport.handle_async_request,
    )
    # httpx checks a stream's class.
    tap = type("Tap", (_Tap, httpx.SyncByteStream), {})
    async_tap = type("AsyncTap", (_Tap, httpx.AsyncByteStream), {})

    def notice(request: Any) -> CapturedCall | None:
        try:
            body = request.content
        except httpx.RequestNotRead:
            body = _fields_of_form(request.stream)
        url = request.url
        return capture.notice(
            HttpRequest(request.method, url.host, url.path, request.headers.raw, body, url.port)
        )

    def tapped(response: Any, call: CapturedCall, kind: type) -> Any:
        call.begin(response.status_code, response.headers)
        response.stream = kind(response.stream, call)
        return response

    def handle_request(transport: Any, request: Any) -> Any:
        if (call := notice(request)) is None:
            return send(transport, request)
        if capture.asks_gate and (refusal := call.refusal()):
            return httpx.Response(429, headers=refusal[0], content=refusal[1])
        try:
            return tapped(send(transport, request), call, tap)
        except BaseException as error:
            call.fail(error)
            raise

    async def handle_async_request(transport: Any, request: Any) -> Any:
        if (call := notice(request)) is None:
            return await send_async(transport, request)
        if capture.asks_gate and (refusal := await call.arefusal()):
            return httpx.Response(429, headers=refusal[0], content=refusal[1])
        try:
            return tapped(await send_async(transport, request), call, async_tap)
        except BaseException as error:
            call.fail(error)
            raise

    return [
        (httpx.HTTPTransport, "handle_request", handle_request),
        (httpx.AsyncHTTPTransport, "handle_async_request", handle_async_request),
    ]
