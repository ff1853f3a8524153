"""Budgets over HTTP: their state, the calls that were refused, and an admin's suspensions."""

import asyncio

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from gateway._support.clock import Clock
from gateway.access import Caller, Permission
from gateway.budgets.forecasts import Forecasts
from gateway.budgets.gatekeeper import Gatekeeper
from gateway.budgets.refusal_report import RefusalsQuery, RefusalsReport, refusals_report
from gateway.budgets.rules import Budget
from gateway.budgets.states import BudgetState, state_of
from gateway.budgets.stops import Suspension
from gateway.pipeline.pseudonyms import Pseudonyms
from gateway.server.body import read_json
from gateway.server.routes import JSON, Route, parse_query

_FORECAST_SECONDS = 2


class BudgetsQuery(msgspec.Struct, forbid_unknown_fields=True):
    """The query parameters that narrow the list of budgets to one tenant."""

    tenant: str | None = None


class Budgets(msgspec.Struct):
    """The state of each budget, and the suspensions in force."""

    budgets: list[BudgetState]
    suspensions: list[Suspension]


def routes(
    gatekeeper: Gatekeeper,
    forecasts: Forecasts,
    pseudonyms: Pseudonyms,
    clock: Clock,
) -> list[Route]:
    """Return the routes that show budgets and refusals, and suspend or resume."""
    enforcer = gatekeeper.enforcer

    def readable(answer: object) -> Response:
        return Response(pseudonyms.readable(msgspec.json.encode(answer).decode()), media_type=JSON)

    def overview(tenant: str | None, *, is_admin: bool = True) -> Response:
        def is_shown(budget: Budget) -> bool:
            own = budget.selector.tenant_id
            return tenant in (None, own) or bool(budget.per and not own)

        shown = list(filter(is_shown, enforcer.rules.budgets))
        # A suspension that names no tenant holds in all of them, but may name another's user.
        tenants = (tenant, None) if is_admin else (tenant,)
        held = [s for s in enforcer.stops.suspensions() if not tenant or s.tenant_id in tenants]
        forecasts.refresh(shown, _FORECAST_SECONDS)
        states = [state_of(b, enforcer, gatekeeper.reservations, forecasts, tenant) for b in shown]
        return readable(
            Budgets([s for s in states if s.members or tenant in (None, s.tenant_id)], held)
        )

    async def show(request: Request, caller: Caller) -> Response:
        tenant = caller.tenant_for(parse_query(request, BudgetsQuery).tenant)
        return await asyncio.to_thread(overview, tenant, is_admin=not caller.is_confined)

    def refused(query: RefusalsQuery) -> Response:
        query = msgspec.structs.replace(query, user=query.user and pseudonyms.of(query.user))
        return readable(refusals_report(gatekeeper.refusals, query, pseudonyms.readable, clock()))

    async def show_refusals(request: Request, caller: Caller) -> Response:
        query = parse_query(request, RefusalsQuery)
        query = msgspec.structs.replace(query, tenant=caller.tenant_for(query.tenant))
        return await asyncio.to_thread(refused, query)

    async def suspend(request: Request, _: Caller) -> Response:
        await asyncio.to_thread(enforcer.suspend, await read_json(request, Suspension))
        return await asyncio.to_thread(overview, None)

    async def resume(request: Request, _: Caller) -> Response:
        await asyncio.to_thread(enforcer.resume, (await read_json(request, Suspension)).who)
        return await asyncio.to_thread(overview, None)

    admin, takes = Permission.ADMIN, {JSON: Suspension}
    return [
        Route(
            "GET",
            "/v1/budgets",
            Permission.READ,
            show,
            "Each budget's spend, forecast and status, and the suspensions.",
            {JSON: Budgets},
            BudgetsQuery,
        ),
        Route(
            "GET",
            "/v1/budgets/refusals",
            Permission.READ,
            show_refusals,
            "The calls that were refused, by caller and budget.",
            {JSON: RefusalsReport},
            RefusalsQuery,
        ),
        Route(
            "POST",
            "/v1/budgets/suspend",
            admin,
            suspend,
            "Stop calls.",
            {JSON: Budgets},
            takes=takes,
        ),
        Route(
            "POST",
            "/v1/budgets/resume",
            admin,
            resume,
            "Lift a suspension or a hard stop.",
            {JSON: Budgets},
            takes=takes,
        ),
    ]
