"""Corrections over HTTP, and the list of what was corrected."""

import logging
import secrets
from collections.abc import Generator
from contextlib import closing
from datetime import UTC
from typing import Annotated

import msgspec
from msgspec import Meta
from starlette.requests import Request
from starlette.responses import Response

from gateway._support.clock import Clock
from gateway._support.logs import fields
from gateway.access import Caller, Permission
from gateway.errors import BadRequestError, GatewayError
from gateway.events.tags import checked
from gateway.ledger import Ledger
from gateway.ledger.corrections import Correction, Kind
from gateway.ledger.query import EVERYTHING, Scope
from gateway.pipeline.corrector import Corrector, Progress
from gateway.pipeline.pseudonyms import Pseudonyms
from gateway.pipeline.rediagnose import HAS_CACHE_COUNTS
from gateway.reports.corrections import CorrectionList, list_corrections
from gateway.reports.filters import FilteredQuery
from gateway.reports.periods import RangeQuery
from gateway.reports.scope import scope_or_all
from gateway.server.api.reports import ReportRunner, scoped_query
from gateway.server.body import read_json
from gateway.server.routes import JSON, Route, json_response
from gateway.server.threaded_stream import ThreadedStreams

log = logging.getLogger(__name__)

_JSON_LINES = "application/x-ndjson"
# The cost that a sender reported stays, but what a miss wasted of it follows from the rates.
_REPRICEABLE = "(cost_source != 'reported' OR cache_missed_tokens IS NOT NULL)"
_NOT_FULLY_PRICED = """(cost_source IN ('unpriced', 'partial')
    OR (cache_missed_tokens IS NOT NULL AND cache_waste_nanos IS NULL))"""
_Text = Annotated[str, Meta(min_length=1, max_length=256)] | None


class _CorrectionRequest(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    tenant: _Text = None
    reason: _Text = None
    by: _Text = None
    apply: Annotated[bool, Meta(description="Without it, nothing is changed.")] = False


class VoidRequest(_CorrectionRequest, kw_only=True):
    """An import to void, or one event of a tenant."""

    import_id: _Text = None
    event_id: _Text = None


class DiagnoseRequest(_CorrectionRequest, kw_only=True):
    """The calls whose cache misses to work out afresh."""

    start: _Text = msgspec.field(name="from", default=None)
    end: _Text = msgspec.field(name="to", default=None)

    def scope(self, now: float) -> Scope:
        """Return the range of time, which is all of it unless one is given."""
        if not (self.start or self.end):
            return EVERYTHING
        return Scope(*RangeQuery(start=self.start, end=self.end).time_range(UTC, now))


class RepriceRequest(DiagnoseRequest, kw_only=True):
    """The calls to price again. A cost that a sender reported is never changed."""

    model: _Text = None
    all: Annotated[bool, Meta(description="Also the calls that are fully priced.")] = False


class RetagRequest(_CorrectionRequest, kw_only=True):
    """The tags to give to the events that the query's range and filters choose."""

    set_tags: Annotated[
        dict[str, str], Meta(min_length=1, description="An empty value takes the tag away.")
    ]


def routes(
    corrector: Corrector, ledger: Ledger, runner: ReportRunner, pseudonyms: Pseudonyms, clock: Clock
) -> list[Route]:
    """Return the routes that make corrections, two at a time, and the one that lists them."""
    streams = ThreadedStreams(2, "two corrections are running already; try again")

    async def run(
        asked: _CorrectionRequest, caller: Caller, kind: Kind, scope: Scope, where: str
    ) -> Response:
        key = f"key {caller.key_id}" if caller.key_id else "no key"
        by = f"{asked.by} ({key})" if asked.by else key
        correction = Correction(secrets.token_hex(6), kind, round(clock() * 1000), by, asked.reason)
        if isinstance(asked, RetagRequest):
            correction = correction._replace(tags=checked(asked.set_tags))
        scope = scope._replace(tenant=asked.tenant or scope.tenant)
        steps = corrector.run(correction, scope, where, apply=asked.apply)
        return await streams.respond(_lines(correction, steps), caller, _JSON_LINES, {})

    async def void(request: Request, caller: Caller) -> Response:
        asked = await read_json(request, VoidRequest)
        if asked.import_id and not asked.event_id:
            kind, among = Kind.VOID_IMPORT, {"import_id": [asked.import_id]}
        elif asked.event_id and asked.tenant and not asked.import_id:
            kind, among = Kind.VOID, {"event_id": [asked.event_id]}
        else:
            raise BadRequestError("name either an import, or an event id with its tenant")
        return await run(asked, caller, kind, EVERYTHING._replace(among=among), "true")

    async def reprice(request: Request, caller: Caller) -> Response:
        asked = await read_json(request, RepriceRequest)
        scope = asked.scope(clock())
        if asked.model:
            scope = scope._replace(among={"model": [asked.model]})
        where = _REPRICEABLE if asked.all else _NOT_FULLY_PRICED
        return await run(asked, caller, Kind.REPRICE, scope, where)

    async def diagnose(request: Request, caller: Caller) -> Response:
        asked = await read_json(request, DiagnoseRequest)
        return await run(asked, caller, Kind.DIAGNOSE, asked.scope(clock()), HAS_CACHE_COUNTS)

    async def retag(request: Request, caller: Caller) -> Response:
        query = scoped_query(request, FilteredQuery, caller, pseudonyms)
        asked = await read_json(request, RetagRequest)
        if asked.tenant and query.tenant not in (None, asked.tenant):
            raise BadRequestError("the query and the body name different tenants")
        return await run(asked, caller, Kind.RETAG, scope_or_all(query, clock()), query.condition)

    async def show(_request: Request, _caller: Caller) -> Response:
        return json_response(await runner.run(lambda: list_corrections(ledger)))

    admin, progress = Permission.ADMIN, {_JSON_LINES: Progress}
    actions = (
        (void, VoidRequest, "Void an import or an event."),
        (reprice, RepriceRequest, "Price stored calls again."),
        (diagnose, DiagnoseRequest, "Work out the cache misses of stored calls."),
        (retag, RetagRequest, "Set tags on stored events. Without a range, it covers all time."),
    )
    return [
        Route("GET", "/v1/corrections", admin, show, "Who corrected what.", {JSON: CorrectionList}),
        *(
            Route(
                "POST",
                f"/v1/corrections/{action.__name__}",
                admin,
                action,
                f"{summary} Each line of the reply is its progress.",
                progress,
                FilteredQuery if action is retag else None,
                takes={JSON: body},
            )
            for action, body, summary in actions
        ),
    ]


def _lines(
    correction: Correction, steps: Generator[Progress, None, None]
) -> Generator[bytes, None, None]:
    """Yield each step as a line of JSON. A failure is a last line, since the status is sent."""
    with closing(steps):
        try:
            for step in steps:
                if step.done and step.applied and step.changed:
                    change = {"events": step.changed, "spend_change_usd": step.spend_change_usd}
                    log.info("corrected the ledger", extra=fields(**correction._asdict(), **change))
                yield msgspec.json.encode(step) + b"\n"
        except GatewayError as error:
            failure = {"message": str(error), "code": error.code}
            yield msgspec.json.encode({"error": failure}) + b"\n"
