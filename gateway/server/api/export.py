"""The HTTP download of the ledger's rows."""

from starlette.requests import Request
from starlette.responses import Response

from gateway._support.clock import Clock
from gateway.access import Caller, Permission
from gateway.ledger import Ledger
from gateway.pipeline.pseudonyms import Pseudonyms
from gateway.reports.export import MEDIA_TYPES, ExportQuery, export
from gateway.server.api.reports import scoped_query
from gateway.server.routes import Route
from gateway.server.threaded_stream import ThreadedStreams

MAX_EXPORTS = 2


def routes(ledger: Ledger, pseudonyms: Pseudonyms, clock: Clock) -> list[Route]:
    """Return the route that streams an export, to at most `MAX_EXPORTS` callers at a time."""
    streams = ThreadedStreams(MAX_EXPORTS, "too many exports are running already; try again")

    async def download(request: Request, caller: Caller) -> Response:
        query = scoped_query(request, ExportQuery, caller, pseudonyms)
        pieces = export(ledger, query, query.scope(clock()), pseudonyms.readable_rows)
        name = "focus.csv" if query.format == "focus" else f"{query.table}.{query.format}"
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return await streams.respond(pieces, caller, MEDIA_TYPES[query.format], headers)

    summary = "Every stored event, as a file. A reply that breaks off is not whole."
    returns = dict.fromkeys(MEDIA_TYPES.values(), bytes)
    return [
        Route(
            "GET", "/v1/analytics/export", Permission.READ, download, summary, returns, ExportQuery
        )
    ]
