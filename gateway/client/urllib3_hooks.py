"""Wraps urllib3, on which `requests` and `boto3` are built."""

# ruff: noqa: ANN401
import io
import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from types import ModuleType
from typing import Any

from gateway.client.capture import Capture, CapturedCall, Hook, HttpRequest

_is_inside = ContextVar("inside urlopen", default=False)  # urlopen calls itself to retry


def hooks(urllib3: ModuleType, capture: Capture) -> list[Hook]:
    """Return the replacements for urllib3's methods."""
    reply = urllib3.HTTPResponse
    send, read_chunks = urllib3.HTTPConnectionPool.urlopen, reply.read_chunked
    taps: weakref.WeakKeyDictionary[Any, _Tap] = weakref.WeakKeyDictionary()

    def urlopen(pool: Any, method: str, url: str, *args: Any, **kwargs: Any) -> Any:
        body = args[0] if args else kwargs.get("body")
        given: Any = args[1] if len(args) > 1 else kwargs.get("headers")
        headers = given.items() if hasattr(given, "items") else ()
        path = url.partition("?")[0]
        request = HttpRequest(method, pool.host or "", path, headers, body, pool.port)
        call = None if _is_inside.get() else capture.notice(request)
        if call is None:
            return send(pool, method, url, *args, **kwargs)
        is_preloaded = kwargs.get("preload_content", True)
        if capture.asks_gate and (refusal := call.refusal()):
            return urllib3.HTTPResponse(
                io.BytesIO(refusal[1]), refusal[0], 429, preload_content=is_preloaded
            )
        token = _is_inside.set(True)
        try:
            response = send(pool, method, url, *args, **kwargs)
        except BaseException as error:
            call.fail(error)
            raise
        finally:
            _is_inside.reset(token)
        if is_preloaded:
            call.begin(response.status, response.headers, is_decoded=response.decode_content)
            call.feed(response.data or b"")
            call.feed_eof()
            call.finish()
        else:
            taps[response] = _Tap(response, call)
        return response

    def reader(method: Any, *, reads_all: bool) -> Any:
        def read(
            response: Any,
            amt: int | None = None,
            decode_content: bool | None = None,
            *args: Any,
            **kwargs: Any,
        ) -> Any:
            data = method(response, amt, decode_content, *args, **kwargs)
            if tap := taps.get(response):
                tap.feed(
                    data, response.decode_content if decode_content is None else decode_content
                )
                is_short = response.isclosed() and len(data or b"") < (amt or 0)
                if (amt is None and reads_all) or (amt != 0 and not data) or is_short:
                    tap.end()
            return data

        return read

    def read_chunked(
        response: Any, amt: int | None = None, decode_content: bool | None = None
    ) -> Iterator[bytes]:
        chunks: Iterator[bytes] = read_chunks(response, amt, decode_content)
        tap = taps.get(response)
        return tap.follow(chunks, decode_content) if tap else chunks

    found: list[Hook] = [
        (urllib3.HTTPConnectionPool, "urlopen", urlopen),
        (reply, "read", reader(reply.read, reads_all=True)),
        (reply, "read_chunked", read_chunked),
    ]
    if "read1" in vars(reply):  # from urllib3 2.2
        found.append((reply, "read1", reader(reply.read1, reads_all=False)))
    return found


class _Tap:
    """The link that passes a streamed response's bytes to the meter.

    It holds no reference to the response, so that an abandoned one is still freed at once.
    """

    def __init__(self, response: Any, call: CapturedCall) -> None:
        self._call = call
        self._head: tuple[int, Any] | None = response.status, response.headers
        call.begin(*self._head)
        self.finish = weakref.finalize(response, call.finish)

    def feed(self, data: bytes | None, is_decoded: bool | None) -> None:
        if self._head:  # only the first read shows whether urllib3 undoes the encoding
            self._call.begin(*self._head, is_decoded=bool(is_decoded))
            self._head = None
        self._call.feed(data or b"")

    def end(self, *, is_broken: bool = False) -> None:
        self._call.feed_eof(is_broken=is_broken)
        self.finish()

    def follow(self, chunks: Iterator[bytes], is_decoded: bool | None) -> Iterator[bytes]:
        try:
            for data in chunks:
                self.feed(data, is_decoded)
                yield data
        except Exception:
            self.end(is_broken=True)
            raise
        self.end()
