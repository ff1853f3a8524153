"""Reads a request body within the size limit, before and after decompression."""

import asyncio
import zlib
from collections.abc import Callable
from typing import TypeVar

from starlette.requests import Request

from gateway.errors import BadRequestError, TooLargeError, UnsupportedMediaError
from gateway.pipeline.submission import MAX_REQUEST_BYTES
from gateway.text import excerpt

_INLINE_BYTES = 32 * 1024
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32
_MAX_MEMBERS = 1000
_Parsed = TypeVar("_Parsed")


async def read_body(request: Request) -> bytes:
    encoding = request.headers.get("content-encoding", "identity").strip().lower()
    if encoding not in ("identity", "", "gzip", "x-gzip", "deflate"):
        raise UnsupportedMediaError(
            f"content encoding {excerpt(encoding)} is not supported: use gzip"
        )
    _check_size(int(request.headers.get("content-length", 0)), "the body")
    chunks, size = [], 0
    async for chunk in request.stream():
        _check_size(size := size + len(chunk), "the body")
        chunks.append(chunk)
    body = b"".join(chunks)
    return body if encoding in ("identity", "") else await asyncio.to_thread(_inflate, body)


async def parse_off_loop(parse: Callable[[bytes], _Parsed], body: bytes) -> _Parsed:
    """A large body is parsed on a thread, so that other requests are not kept waiting."""
    return parse(body) if len(body) < _INLINE_BYTES else await asyncio.to_thread(parse, body)


def _inflate(rest: bytes) -> bytes:
    body = bytearray()
    for _ in range(_MAX_MEMBERS):  # gzip streams may be joined end to end
        if not rest:
            return bytes(body)
        inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
        try:
            body += inflater.decompress(rest, MAX_REQUEST_BYTES + 1 - len(body))
        except zlib.error:
            raise BadRequestError("the body is not valid gzip") from None
        _check_size(len(body), "the decompressed body")
        if not inflater.eof:
            raise BadRequestError("the gzip body is cut short")
        rest = inflater.unused_data
    raise BadRequestError(f"the gzip body has {_MAX_MEMBERS} or more members")


def _check_size(size: int, what: str) -> None:
    if size > MAX_REQUEST_BYTES:
        raise TooLargeError(f"{what} is over {MAX_REQUEST_BYTES >> 20} MiB: send smaller batches")
