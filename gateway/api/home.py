"""The front page."""

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response

from gateway.transport.routes import Route
from gateway.version import __version__

_PAGE = f"""bardo-gateway {__version__}

/v1/analytics/spend   who spent what
/v1/events            live events
/metrics              for Prometheus
/openapi.json         every route
"""


def routes() -> list[Route]:
    async def home(_: Request) -> Response:
        return PlainTextResponse(_PAGE)

    return [Route("GET", "/", home, "Where to look.", {"text/plain": str})]
