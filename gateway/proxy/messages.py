"""Decides which parts of a request and of its reply pass through the proxy."""

from collections.abc import Callable, Iterable
from typing import NamedTuple
from urllib.parse import unquote, unquote_plus

import msgspec

from gateway.access.keys import KEY_PATTERN
from gateway.budgets.reservations import Hold
from gateway.errors import BadRequestError
from gateway.events.flat_json import load_item
from gateway.events.headers import header_text
from gateway.proxy.hashing import HashJob
from gateway.proxy.provider_key import OPERATORS_PARAMETERS, ProviderKey
from gateway.usage.exchange import METERED_HEADER, Exchange
from gateway.usage.values import member

RawHeaders = list[tuple[bytes, bytes]]

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer "
    b"transfer-encoding upgrade".split()
)
_NOT_FORWARDED = _HOP_BY_HOP | {b"host", b"content-length", b"expect", b"accept-encoding"}
# Headers that describe the upstream's origin must not be taken to describe the gateway's.
_NOT_RETURNED = _HOP_BY_HOP | {b"date", b"alt-svc", b"strict-transport-security"}
_BODY_DIGESTS = frozenset(
    b"content-md5 content-digest repr-digest digest signature x-amz-content-sha256".split()
)
_MAX_EVENT_BYTES = 2**16


class Latin1(str):
    """A header's value that came as Latin-1, and not as UTF-8."""


class Upstream(NamedTuple):
    """A provider's API that the proxy is configured to relay to."""

    url: str
    provider: str
    include_usage: bool
    key: ProviderKey | None = None
    """The provider's key, if the gateway holds it."""
    allow_routes: tuple[str, ...] = ()
    hash_prompts: bool = True
    cache_diagnostics: bool = False


class Metering(NamedTuple):
    """What the proxy does for a call to a model, besides relaying it."""

    exchange: Exchange | None = None
    hash_job: HashJob | None = None
    changed_body: bytes | None = None
    """The body changed to ask for usage or for diagnostics, which is tried first."""
    hides_usage: bool = False
    """Whether the changed body brings a chunk of usage that the caller did not ask for."""
    on_response_id: Callable[[str], None] | None = None
    hold: Hold | None = None
    """The money that is reserved for the call."""


class Outbound(NamedTuple):
    """A request that is ready to be sent upstream."""

    upstream: str
    method: str
    url: str
    headers: list[tuple[str, str]]
    body: bytes
    key: ProviderKey | None
    metering: Metering
    """It is empty if the reply cannot show any usage."""
    unpacked_bytes: int = 0
    """The size of a compressed body's copy."""

    @property
    def held_bytes(self) -> int:
        """The size of the bodies that are kept while the call is in flight."""
        return len(self.body) + self.unpacked_bytes + len(self.metering.changed_body or b"")


def target_url(upstream: Upstream, path: str, query: str) -> str:
    """Return the upstream URL for a request, refusing a path with a `..` segment.

    `path` is still percent-encoded as it came, and starts with a slash. A parameter that holds a
    gateway key is dropped.
    """
    if ".." in unquote(path).replace("\\", "/").split("/"):
        raise BadRequestError("the path may not climb out of the upstream's")
    if KEY_PATTERN.search(unquote(path)):
        raise BadRequestError("the path may not hold a gateway key")
    dropped = OPERATORS_PARAMETERS if upstream.key else frozenset()
    query = "&".join(
        pair
        for pair in query.split("&")
        if not KEY_PATTERN.search(unquote(pair))
        and unquote_plus(pair.partition("=")[0]).lower() not in dropped
    )
    return f"{upstream.url}{path}?{query}" if query else f"{upstream.url}{path}"


def forwarded_headers(headers: RawHeaders, *, may_compress: bool) -> list[tuple[str, str]]:
    """Return the headers to send upstream, without hop-by-hop ones or the gateway's own.

    A header that holds a gateway key is dropped too.
    """
    dropped = _NOT_FORWARDED | _named_by_connection(headers)
    kept = []
    for name, value in headers:
        if name in dropped or name.startswith(b"x-bardo-"):
            continue
        text = header_text(value)
        if not KEY_PATTERN.search(text):
            kept.append((name.decode("latin-1"), text if text.encode() == value else Latin1(text)))
    # Accept only an encoding that both the caller and the meter can read.
    takes_gzip = may_compress and b"gzip" in dict(headers).get(b"accept-encoding", b"")
    return [*kept, ("accept-encoding", "gzip" if takes_gzip else "identity")]


def returned_headers(given: Iterable[tuple[bytes, bytes]], *, same_length: bool) -> RawHeaders:
    """Return the upstream's headers that the caller may see, and mark the reply as metered."""
    headers = [(name.lower(), value) for name, value in given]
    dropped = (
        _NOT_RETURNED
        | _named_by_connection(headers)
        | (set() if same_length else {b"content-length"})
    )
    kept = [h for h in headers if h[0] not in dropped and not h[0].startswith(b"access-control-")]
    if not dict(headers).get(b"content-type", b"").startswith((b"application/json", b"text/event")):
        # A page from the upstream must not run with the rights of the gateway's origin.
        kept.append((b"content-security-policy", b"sandbox"))
    return [*kept, (METERED_HEADER.encode(), b"1")]


def is_signed(headers: RawHeaders) -> bool:
    """Return whether a header vouches for the body's bytes, so that they must not change."""
    return any(name in _BODY_DIGESTS for name, _ in headers)


def asking_for_usage(path: str, body: bytes) -> bytes | None:
    """Return a chat stream's request body, changed to ask for usage.

    Return None if the request is no chat stream, or already asks.
    """
    if not path.rstrip("/").endswith("/completions") or b'"stream"' not in body:
        return None
    try:
        members = msgspec.json.decode(body, type=dict[str, msgspec.Raw])  # the rest stays as it is
        if msgspec.json.decode(members.get("stream", b"false")) is not True:
            return None
        options = (
            msgspec.json.decode(members.get("stream_options", b"null"), type=dict | None) or {}
        )
    except (msgspec.MsgspecError, UnicodeError, RecursionError):
        return None
    if options.get("include_usage") is True:
        return None
    return msgspec.json.encode({**members, "stream_options": options | {"include_usage": True}})


class UsageChunkFilter:
    """A stream filter that removes the usage chunk that only the proxy asked for.

    Many callers read `choices[0]` without checking, and that chunk has no choices. The filter holds
    back no more than an unfinished line, which no caller could act on.
    """

    def __init__(self) -> None:
        self._unfinished = b""
        self._drops_blank = False

    def feed(self, data: bytes) -> bytes:
        """Take the next bytes of the stream, and return those to pass on."""
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        kept = []
        for line in lines:
            ends_usage_chunk = self._drops_blank and not line.strip()
            self._drops_blank = _is_only_usage(line)
            if not (self._drops_blank or ends_usage_chunk):
                kept.append(line + b"\n")
        if len(self._unfinished) > _MAX_EVENT_BYTES:
            kept.append(self.finish())
        return b"".join(kept)

    def finish(self) -> bytes:
        """Return the unfinished line that was held back."""
        rest, self._unfinished = self._unfinished, b""
        return rest


def _is_only_usage(line: bytes) -> bool:
    if not line.startswith(b"data:") or b'_tokens"' not in line:
        return False
    chunk = load_item(line[5:])
    return bool(member(chunk, "usage")) and not (member(chunk, "choices") or member(chunk, "error"))


def _named_by_connection(headers: RawHeaders) -> set[bytes]:
    values = (value for name, value in headers if name == b"connection")
    return {name.strip().lower() for value in values for name in value.split(b",")}
