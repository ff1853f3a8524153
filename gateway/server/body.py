"""Reading of request bodies, with a size limit both before and after decompression."""

import asyncio
import sys
import zlib
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import msgspec
from starlette.requests import Request

from gateway._support.text import excerpt
from gateway.errors import BadRequestError, TooLargeError, TooSlowError, UnsupportedMediaError
from gateway.events.flat_json import load_json
from gateway.pipeline.submission import MAX_REQUEST_BYTES
from gateway.server.admission import Lease
from gateway.server.listener import Listener
from gateway.server.parsing import SMALL_BODIES, parse_off_loop

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_ENCODINGS = frozenset(("gzip", "x-gzip", "deflate", "zstd"))
_MAX_ENCODINGS = 2
_PEEKED_BYTES = 4096
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32
_MAX_MEMBERS = 1000
_Body = TypeVar("_Body", bound=msgspec.Struct)


@dataclass(slots=True)
class Allowance:
    """The byte lease and the timeouts that the server attaches to a request for reading its body."""

    lease: Lease
    listener: Listener
    chunks: AsyncIterator[bytes] | None = None
    """The rest of the body, once its reading has begun."""
    deadline: float = 0
    start: bytes = b""
    """What `peek_body` has read."""


async def read_body(request: Request) -> bytes:
    """Return the request's decompressed body. It is kept, so this may be called again."""
    body = getattr(request.state, "body", None)
    if body is not None:
        return bytes(body)
    encodings = _encodings(request)
    body = await read_raw_body(request, MAX_REQUEST_BYTES)
    if encodings:
        body = await decompressed(request, body, MAX_REQUEST_BYTES)
    request.state.body = body
    return body


async def decompressed(request: Request, body: bytes, limit: int) -> bytes:
    """Return the body with its content encodings undone, or raise if that is over `limit` bytes."""
    lease: Lease = request.state.allowance.lease
    for encoding in reversed(_encodings(request)):
        body = await SMALL_BODIES.run(lease.caller.sender, partial(_inflate, body, encoding, limit))
        lease.hold(len(body))
    return body


def _encodings(request: Request) -> list[str]:
    """Return the body's content encodings, in the order that they were applied."""
    names = ",".join(request.headers.getlist("content-encoding")).lower().split(",")
    encodings = [name for name in map(str.strip, names) if name not in ("", "identity")]
    if len(encodings) > _MAX_ENCODINGS or not _ENCODINGS.issuperset(encodings):
        raise UnsupportedMediaError(
            f"content encoding {excerpt(', '.join(encodings))} is not supported: use gzip or zstd"
        )
    return encodings


async def read_json(request: Request, shape: type[_Body]) -> _Body:
    """Return a small JSON body as the given struct. An empty body is an empty object."""
    body, caller = await read_body(request) or b"{}", request.state.allowance.lease.caller
    try:
        return await parse_off_loop(lambda b: msgspec.convert(load_json(b), shape), body, caller)
    except (ValueError, msgspec.ValidationError) as error:
        raise BadRequestError(f"bad body: {str(error)[:200]}") from None


async def read_raw_body(request: Request, limit: int) -> bytes:
    """Return the body as it was sent, or raise if it is over `limit` bytes or too slow.

    Its bytes count against the limit on bytes in flight.
    """
    allowance: Allowance = request.state.allowance
    _check_size(int(request.headers.get("content-length", 0)), "the body", limit)
    chunks = []
    size = 0
    chunk = allowance.start or await _next_chunk(request)
    while chunk:
        size += len(chunk)
        _check_size(size, "the body", limit)
        allowance.lease.hold(len(chunk))
        chunks.append(chunk)
        chunk = await _next_chunk(request)
    return b"".join(chunks)


async def peek_body(request: Request) -> bytes:
    """Return the first few kilobytes of the body as it was sent, and leave it to be read.

    They are not counted as bytes in flight, since the server buffers as much for any connection.
    """
    allowance: Allowance = request.state.allowance
    _check_size(int(request.headers.get("content-length", 0)), "the body")
    while len(allowance.start) < _PEEKED_BYTES:
        chunk = await _next_chunk(request)
        if not chunk:
            break
        allowance.start += chunk
    return allowance.start[:_PEEKED_BYTES]


async def _next_chunk(request: Request) -> bytes:
    """Return the next bytes of the body, or none at its end."""
    allowance: Allowance = request.state.allowance
    now = asyncio.get_running_loop().time()
    if allowance.chunks is None:
        allowance.chunks = request.stream()
        allowance.deadline = now + allowance.listener.stalled_seconds
    try:
        async with asyncio.timeout_at(
            min(allowance.deadline, now + allowance.listener.slow_seconds)
        ):
            async for chunk in allowance.chunks:
                if chunk:
                    return chunk
    except TimeoutError:
        raise TooSlowError("the request's body took too long") from None
    return b""


def _inflate(rest: bytes, encoding: str, limit: int) -> bytes:
    body, name = bytearray(), encoding.removeprefix("x-")
    for _ in range(_MAX_MEMBERS):  # streams may be joined end to end
        if not rest:
            return bytes(body)
        inflater = zstd.ZstdDecompressor() if name == "zstd" else _zlib_inflater(name, rest)
        try:
            body += inflater.decompress(rest, limit + 1 - len(body))
        except (zlib.error, zstd.ZstdError):
            raise BadRequestError(f"the body is not valid {name}") from None
        _check_size(len(body), "the decompressed body", limit)
        if not inflater.eof:
            raise BadRequestError(f"the {name} body is cut short")
        rest = inflater.unused_data
    raise BadRequestError(f"the {name} body has {_MAX_MEMBERS} or more members")


def _zlib_inflater(encoding: str, data: bytes) -> "zlib._Decompress":
    has_wrapper = data[:2] == b"\x1f\x8b" or (
        data[0] & 15 == 8 and not int.from_bytes(data[:2]) % 31
    )
    is_bare = encoding == "deflate" and not has_wrapper  # RFC 9110 warns that some send it so
    return zlib.decompressobj(-zlib.MAX_WBITS if is_bare else _GZIP_OR_ZLIB)


def _check_size(size: int, what: str, limit: int = MAX_REQUEST_BYTES) -> None:
    if size > limit:
        raise TooLargeError(f"{what} is over {limit >> 20} MiB: send less at a time")
