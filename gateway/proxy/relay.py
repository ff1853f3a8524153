"""Sends one request upstream, and passes its reply on as it comes."""

import asyncio
import logging
import zlib
from collections.abc import AsyncIterator, Callable
from types import SimpleNamespace
from typing import Any

import aiohttp
from starlette.responses import Response
from starlette.types import Receive, Scope, Send
from yarl import URL

from gateway._support.logs import fields
from gateway.errors import UpstreamError
from gateway.proxy.messages import Latin1, Outbound, UsageChunkFilter, returned_headers
from gateway.proxy.provider_key import KeyMask
from gateway.server.routes import error_response
from gateway.usage.encodings import Decoder, decoder_for
from gateway.usage.exchange import METERED_HEADER, RELAY_MARK

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 10
_BAD_BODY = (400, 413, 422)
_NOT_WITH_HELD_KEY = (b"content-encoding", b"set-cookie")


def open_session(silence_seconds: float) -> aiohttp.ClientSession:
    """Open the HTTP session for all upstreams.

    A call times out when its upstream sends nothing for `silence_seconds`.
    """
    tracing = aiohttp.TraceConfig()
    tracing.on_request_headers_sent.append(_note_sent)
    return aiohttp.ClientSession(
        trace_configs=[tracing],
        connector=aiohttp.TCPConnector(limit=0),  # the proxy bounds its calls itself
        cookie_jar=aiohttp.DummyCookieJar(),  # or one caller's cookies would go out with another's
        timeout=aiohttp.ClientTimeout(connect=_CONNECT_SECONDS, sock_read=silence_seconds),
        skip_auto_headers=("accept", "user-agent", "content-type"),
        auto_decompress=False,
        request_class=_Request,
    )


class _Request(aiohttp.ClientRequest):
    """A request whose headers leave as they came. aiohttp itself writes only UTF-8."""

    async def write_bytes(self, writer: Any, *args: Any, **kwargs: Any) -> None:  # noqa: ANN401
        for name, value in self.headers.items():
            if isinstance(value, Latin1) and getattr(writer, "_headers_buf", None):
                line = f"\r\n{name}: {value}\r\n"
                head = writer._headers_buf
                writer._headers_buf = head.replace(line.encode(), line.encode("latin-1"), 1)
        await super().write_bytes(writer, *args, **kwargs)


async def _note_sent(_: object, context: SimpleNamespace, __: object) -> None:
    context.trace_request_ctx[RELAY_MARK].was_sent = True


class Relay(Response):
    """An ASGI response that sends a request upstream and streams the reply to the caller."""

    def __init__(
        self,
        session: aiohttp.ClientSession,
        request: Outbound,
        on_end: Callable[["Relay", str | None], None],
    ) -> None:
        """Prepare the call.

        `on_end` is given the type of the error, if the upstream gave no reply.
        """
        super().__init__()  # the server reads the `headers` of every response
        self._session = session
        self.request = request
        self._on_end = on_end
        self.was_sent = False
        self._task: asyncio.Task[None] | None = None

    def cut_off(self) -> None:
        """Cancel the upstream call, if it has started."""
        if self._task:
            self._task.cancel()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Relay the call until it ends or the caller disconnects."""
        # The body has been read, so all that can still arrive is the caller's disconnect.
        disconnect = asyncio.ensure_future(receive())
        disconnect.add_done_callback(lambda _: self.cut_off())
        self._task = asyncio.create_task(self._relay(scope, receive, send))
        try:
            await asyncio.wait([self._task])
        finally:
            disconnect.cancel()
            self._task.cancel()
            self._on_end(self, None)

    async def _relay(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, has_begun = self.request, False
        try:
            changed_body, hides_usage = request.metering.changed_body, request.metering.hides_usage
            reply = await self._send(changed_body or request.body)
            if changed_body and reply.status in _BAD_BODY:
                # Servers word this in many ways, and a refused request costs nothing.
                reply.release()
                reply, hides_usage = await self._send(request.body), False
            async with reply:
                if request.key and reply.status == 401:
                    await self._report_refused_key(scope, receive, send)
                    return
                # A key cannot be found in compressed bytes, which an upstream may send unasked.
                encoding = reply.headers.get("content-encoding", "")
                decode = decoder_for(encoding) if request.key and encoding else None
                has_begun = True
                await self._pass_on(reply, send, decode, hides_usage=hides_usage)
        except (aiohttp.ClientError, OSError, ValueError, LookupError, zlib.error) as error:
            # Report only the error's type. Its text can quote the URL, and some providers take
            # their key there.
            cause = type(error).__name__
            log.warning("an upstream failed", extra=fields(upstream=request.upstream, cause=cause))
            if has_begun and request.metering.exchange:
                request.metering.exchange.feed_eof(is_broken=True)
            if not has_begun:  # otherwise the unfinished reply shows the caller that it failed
                self._on_end(self, "timeout" if isinstance(error, TimeoutError) else "unreachable")
                refusal = _failure(f"upstream {request.upstream} gave no reply ({cause})")
                await refusal(scope, receive, send)

    async def _send(self, body: bytes) -> aiohttp.ClientResponse:
        self.was_sent = False
        headers = self.request.headers
        if body is not self.request.body:  # a changed body is not compressed
            headers = [(name, value) for name, value in headers if name != "content-encoding"]
        return await self._session.request(
            self.request.method,
            URL(self.request.url, encoded=True),
            headers=headers,
            data=body or None,
            allow_redirects=False,
            trace_request_ctx={RELAY_MARK: self},
        )

    async def _report_refused_key(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answer in place of the provider, whose 401 may quote a part of the key."""
        name = self.request.upstream
        log.warning("an upstream refused the key in api_key_env", extra=fields(upstream=name))
        if self.request.metering.exchange:
            self.request.metering.exchange.begin(401)
        self._on_end(self, None)
        refusal = _failure(
            f"upstream {name} refused the provider's key that the gateway holds (401)"
        )
        refusal.headers["x-should-retry"] = "false"
        await refusal(scope, receive, send)

    async def _pass_on(
        self,
        reply: aiohttp.ClientResponse,
        send: Send,
        decode: Decoder | None,
        *,
        hides_usage: bool,
    ) -> None:
        exchange = self.request.metering.exchange
        encoding = "" if decode else reply.headers.get("content-encoding", "")
        is_plain_stream = reply.content_type == "text/event-stream" and not encoding
        usage_filter = UsageChunkFilter() if hides_usage and is_plain_stream else None
        mask = KeyMask(self.request.key) if self.request.key else None
        if exchange:
            exchange.begin(reply.status, encoding, reply.headers)
        headers = returned_headers(reply.raw_headers, same_length=not (usage_filter or decode))
        if mask:
            headers = [(n, mask.masked(v)) for n, v in headers if n not in _NOT_WITH_HELD_KEY]
        await send({"type": "http.response.start", "status": reply.status, "headers": headers})
        async for chunk in _chunks(reply, decode, mask):
            if exchange:
                exchange.feed(chunk)
            shown = usage_filter.feed(chunk) if usage_filter else chunk
            if shown:
                await send({"type": "http.response.body", "body": shown, "more_body": True})
        if exchange:
            exchange.feed_eof()
        self._on_end(self, None)  # before the caller can send its next call
        await send(
            {"type": "http.response.body", "body": usage_filter.finish() if usage_filter else b""}
        )


def _failure(message: str) -> Response:
    response = error_response(UpstreamError(message))
    response.headers[METERED_HEADER] = "1"
    return response


async def _chunks(
    reply: aiohttp.ClientResponse, decode: Decoder | None, mask: KeyMask | None
) -> AsyncIterator[bytes]:
    async for chunk in reply.content.iter_any():
        for piece in decode(chunk) if decode else (chunk,):
            yield mask.feed(piece) if mask else piece
    if mask:
        yield mask.finish()
