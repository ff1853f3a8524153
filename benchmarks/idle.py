"""Servers that do next to nothing: a gRPC one to compare with, and a provider for the proxy."""

import asyncio
import json
import sys

import grpc
import uvloop
from aiohttp import web

from gateway.events.protobuf import SERVICE

_USAGE = {"model": "gpt-5", "choices": [], "usage": {"prompt_tokens": 500, "completion_tokens": 20}}
_DELTA = {"model": "gpt-5", "choices": [{"delta": {"content": "word"}}]}
_STREAM = "".join(f"data: {json.dumps(chunk)}\n\n" for chunk in [*[_DELTA] * 20, _USAGE])


async def _publish(_request: bytes, _context: object) -> bytes:
    return b""


async def _complete(request: web.BaseRequest) -> web.Response:
    if (await request.json())["stream"]:
        return web.Response(text=_STREAM, content_type="text/event-stream")
    return web.json_response(_USAGE)


async def _serve(kind: str) -> None:
    if kind == "grpc":
        server = grpc.aio.server()
        handlers = {"Publish": grpc.unary_unary_rpc_method_handler(_publish)}  # type: ignore[var-annotated]
        server.add_registered_method_handlers(SERVICE, handlers)
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
    else:
        provider = await asyncio.get_running_loop().create_server(
            web.Server(_complete), "127.0.0.1"
        )
        port = provider.sockets[0].getsockname()[1]
    print(f"gRPC on 127.0.0.1:{port}, HTTP on 127.0.0.1:{port}", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(_serve(sys.argv[1]))
