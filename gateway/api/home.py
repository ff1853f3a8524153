"""The front page."""

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response

from gateway.access import Caller, Permission
from gateway.transport.routes import Route
from gateway.version import __version__

_PAGE = f"""bardo-gateway {__version__}

/v1/analytics/spend   who spent what
/v1/events            live events
/metrics              for Prometheus
/openapi.json         every route
"""


def routes() -> list[Route]:
    async def home(_request: Request, _caller: Caller) -> Response:
        return PlainTextResponse(_PAGE)

    return [Route("GET", "/", Permission.PUBLIC, home, "Where to look.", {"text/plain": str})]
