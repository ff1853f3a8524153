"""Wraps aiohttp, which `litellm` and `google-genai` use for async calls.

An httpx transport that runs on aiohttp takes the place of the one that `httpx_hooks` wraps, so its
calls are seen here alone.
"""

# ruff: noqa: ANN401
import asyncio
import inspect
import json
import weakref
from collections.abc import Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any

from gateway.client.capture import Capture, CapturedCall, Hook, HttpRequest, log
from gateway.usage.exchange import RELAY_MARK, is_model_call, may_show_usage


def hooks(aiohttp: ModuleType, capture: Capture) -> list[Hook]:
    """Return the replacements for aiohttp's methods."""
    send = aiohttp.ClientSession._request
    taps = _Taps(aiohttp.StreamReader, aiohttp.ClientPayloadError)

    async def request(session: Any, method: str, str_or_url: Any, **options: Any) -> Any:
        call = None
        with suppress(Exception):  # aiohttp has its own errors for bad arguments
            described = _describe(session, method.upper(), str_or_url, options)
            call = capture.notice(described) if described else None
        if call is None:
            return await send(session, method, str_or_url, **options)
        if capture.asks_gate and (refusal := await call.arefusal()):
            try:
                response = _too_many_requests(aiohttp, session, str_or_url, *refusal)
            except Exception:
                log.exception("this version of aiohttp cannot be refused, so the call goes ahead")
            else:
                await _check_status(response, _option(session, options, "raise_for_status"))
                return response
        try:
            response = await send(session, method, str_or_url, **options)
        except BaseException as error:
            if isinstance(error, aiohttp.ClientResponseError) and error.status >= 300:
                call.begin(error.status, error.headers or {})
            call.fail(error)
            raise
        try:
            is_decoded = _option(session, options, "auto_decompress")
            call.begin(response.status, response.headers, is_decoded=is_decoded)
            taps.follow(response, call)
        except Exception:
            log.exception("a response could not be followed, so its usage is estimated")
            call.finish()
        return response

    return [(aiohttp.ClientSession, "_request", request)]


class _Taps:
    """The links that pass response bodies to their meters, as the bytes arrive.

    The caller keeps aiohttp's own reader, whose class is changed to a subclass. A reader has no
    room for another attribute, so its call is looked up by its id.
    """

    def __init__(self, reader_class: Any, payload_error: type) -> None:
        calls: dict[int, CapturedCall] = {}

        def finish(key: int) -> None:
            if call := calls.pop(key, None):
                call.finish()

        class StreamReader(reader_class):  # type: ignore[misc]
            __slots__ = ()

            def feed_data(self, data: bytes, *args: Any, **kwargs: Any) -> Any:
                if call := calls.get(id(self)):
                    call.feed(bytes(data))
                return super().feed_data(data, *args, **kwargs)

            def feed_eof(self) -> None:
                if call := calls.get(id(self)):
                    call.feed_eof()
                finish(id(self))
                super().feed_eof()

            def set_exception(self, *args: Any, **kwargs: Any) -> None:
                if (call := calls.get(id(self))) and args and isinstance(args[0], payload_error):
                    call.feed_eof(is_broken=True)
                finish(id(self))  # closing the response comes here too
                super().set_exception(*args, **kwargs)

            def __del__(self) -> None:
                finish(id(self))

        self._calls = calls
        self._tapped_class = StreamReader

    def follow(self, response: Any, call: CapturedCall) -> None:
        reader = response.content
        # A `raise_for_status` function may have read the body already.
        for data in (response._body or b"", *getattr(reader, "_buffer", ())):
            call.feed(bytes(data))
        if reader.is_eof() or reader.exception():
            call.feed_eof(is_broken=not reader.is_eof())
            call.finish()
            return
        reader.__class__ = self._tapped_class
        self._calls[id(reader)] = call
        weakref.finalize(response, call.finish)  # for a stream that is still open at exit


def _describe(
    session: Any, method: str, str_or_url: Any, options: Mapping[str, Any]
) -> HttpRequest | None:
    """Return the request if it may be a call to capture, or else None."""
    url = session._build_url(str_or_url)
    if not may_show_usage(method, url.path):
        return None
    context = options.get("trace_request_ctx")
    if isinstance(context, dict) and RELAY_MARK in context:  # a gateway runs in this process
        return None
    pairs = list(session.headers.items())
    headers = options.get("headers") or ()
    if iter(headers) is not headers:  # reading an iterator would take the headers from aiohttp
        pairs += headers.items() if hasattr(headers, "items") else headers
    body = options.get("data")
    if options.get("json") is not None and is_model_call(method, url.path):
        body = json.dumps(options["json"], default=lambda _: None, skipkeys=True)
    return HttpRequest(method, url.host or "", url.path, pairs, body, url.port)


def _option(session: Any, options: Mapping[str, Any], name: str) -> Any:
    """Return a request's option, or else its session's."""
    value = options.get(name)
    return getattr(session, f"_{name}", None) if value is None else value


async def _check_status(response: Any, raise_for_status: Any) -> None:
    if callable(raise_for_status):
        await raise_for_status(response)
    elif raise_for_status:
        response.raise_for_status()


def _too_many_requests(
    aiohttp: Any, session: Any, str_or_url: Any, headers: Mapping[str, str], body: bytes
) -> Any:
    """Return a 429 that never touched the network. aiohttp has no public way to make one."""
    loop, url = asyncio.get_running_loop(), session._build_url(str_or_url)
    internals = aiohttp.client_reqrep

    def frozen(pairs: Mapping[str, str]) -> Any:
        return internals.CIMultiDictProxy(internals.CIMultiDict(pairs))

    protocol = aiohttp.client_proto.ResponseHandler(loop)
    known = {
        "request_info": aiohttp.RequestInfo(url, "POST", frozen({}), url),
        "traces": [],
        "loop": loop,
        "session": session,
        "stream_writer": aiohttp.http.StreamWriter(protocol, loop),
    }
    # The constructor's keywords differ from version to version.
    parameters = inspect.signature(aiohttp.ClientResponse).parameters.values()
    keywords = {p.name: known.get(p.name) for p in parameters if p.kind is p.KEYWORD_ONLY}
    response = session._response_class("POST", url, **keywords)
    response.status, response.reason = 429, "Too Many Requests"
    response.version = aiohttp.HttpVersion11
    response._headers = frozen(headers)
    response._raw_headers = tuple((k.encode(), v.encode()) for k, v in headers.items())
    protocol.resume_reading = lambda *_, **__: None  # there is no connection to resume
    response.content = aiohttp.StreamReader(protocol, len(body), loop=loop)
    response.content.feed_data(body)
    response.content.feed_eof()
    return response
