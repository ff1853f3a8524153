"""The live page and the runbooks, which are public. The page asks the API for its data."""

import asyncio
from pathlib import Path

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from gateway.access import Caller, Permission
from gateway.errors import NotFoundError
from gateway.server.page.runbooks import runbooks_page
from gateway.server.routes import JSON, Route, json_response

_FOLDER = Path(__file__).with_name("static")
_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"  # so that no text can become markup
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Identity(msgspec.Struct):
    """Who is asking. On a gateway without keys, anyone is an admin."""

    key_id: str | None
    is_admin: bool
    tenant: str | None
    """The only tenant that the caller may read, unless it is an admin."""


async def _identity(_: Request, caller: Caller) -> Response:
    return json_response(Identity(caller.key_id, not caller.is_confined, caller.tenant_for(None)))


def routes() -> list[Route]:
    """Return the routes that serve the live page and the runbooks, and say who is signed in."""
    index = (_FOLDER / "index.html").read_bytes()
    files = {f.name: f.read_bytes() for f in _FOLDER.iterdir() if f.suffix in _MEDIA_TYPES}

    async def page(_request: Request, _caller: Caller) -> Response:
        return Response(index, headers=_HEADERS, media_type="text/html")

    async def part(request: Request, _: Caller) -> Response:
        name = request.path_params["name"]
        if name not in files:
            raise NotFoundError("the page has no such file")
        return Response(files[name], headers=_HEADERS, media_type=_MEDIA_TYPES[Path(name).suffix])

    async def runbooks(_request: Request, _caller: Caller) -> Response:
        html = await asyncio.to_thread(runbooks_page)
        return Response(html, headers=_HEADERS, media_type="text/html")

    parts = dict.fromkeys(_MEDIA_TYPES.values(), str)
    return [
        Route("GET", "/", Permission.PUBLIC, page, "The live page.", {"text/html": str}),
        Route("GET", "/page/{name}", Permission.PUBLIC, part, "A file of the live page.", parts),
        Route("GET", "/v1/caller", Permission.READ, _identity, "Who is asking.", {JSON: Identity}),
        Route("GET", "/runbooks", Permission.PUBLIC, runbooks, "The runbooks.", {"text/html": str}),
    ]
