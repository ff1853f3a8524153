"""The HTTP routes of the reports."""

import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta
from starlette.requests import Request
from starlette.responses import Response

from gateway._support.clock import Clock
from gateway.access import ANYONE, Caller, Permission
from gateway.access.shares import Shares
from gateway.errors import BusyError
from gateway.ledger import Ledger
from gateway.metrics.rejections import RejectionLog
from gateway.pipeline.pseudonyms import Pseudonyms
from gateway.prices import PriceBook
from gateway.reports.cache import cache_report
from gateway.reports.cache_types import CacheQuery, CacheReport
from gateway.reports.call import CallQuery, CallReport, call_report
from gateway.reports.calls import CallsPage, CallsQuery, list_calls
from gateway.reports.changes import ChangesQuery, ChangesReport, changes_report
from gateway.reports.export import EXACT_JSON
from gateway.reports.filters import FilteredQuery
from gateway.reports.performance import PerformanceQuery, PerformanceReport, performance_report
from gateway.reports.periods import RangeQuery
from gateway.reports.price_advice import AdviceReport, Setup, advice_report
from gateway.reports.quality import FailureReport, QualityReport, failure_report, quality_report
from gateway.reports.spend import spend_csv, spend_report
from gateway.reports.spend_types import SpendQuery, SpendReport
from gateway.reports.tag_quality import TagReport, tag_report
from gateway.reports.timeframe import Timeframe, TimeframeQuery, timeframe
from gateway.reports.usage import usage_report
from gateway.reports.usage_types import UsageReport, UsageReportQuery
from gateway.server.fair_pool import FairPool
from gateway.server.routes import JSON, Content, Route, json_response, parse_query

MAX_WAITING_REPORTS = 32
_Result = TypeVar("_Result")
_Query = TypeVar("_Query", bound=RangeQuery | CallQuery)


class AdviceQuery(FilteredQuery, kw_only=True, frozen=True):
    """The calls to advise on, and where the reader finds the gateway."""

    http: Annotated[
        Annotated[str, Meta(max_length=300)] | None,
        Meta(description="The address for commands. The default is that of this request."),
    ] = None


class ReportRunner:
    """A pool that runs two reports at a time, and only one of them for any one tenant's keys."""

    def __init__(self) -> None:
        self._threads = FairPool(2, "report")
        self._waiting = Shares(MAX_WAITING_REPORTS)

    async def run(self, report: Callable[[], _Result], caller: Caller = ANYONE) -> _Result:
        """Run a report on the pool and return its result, or raise BusyError if too many wait."""
        if not self._waiting.take(caller.sender, 1):
            raise BusyError(f"{self._waiting.total} reports are waiting already; try again")
        try:
            # Callers without a key cannot be told apart, so each of their reports has its own turn.
            return await self._threads.run(caller.sender or object(), report)
        finally:
            self._waiting.give_back(caller.sender, 1)

    def close(self) -> None:
        """Cancel the waiting reports, and wait for the running ones to finish."""
        self._threads.close()


def scoped_query(
    request: Request, shape: type[_Query], caller: Caller, pseudonyms: Pseudonyms
) -> _Query:
    """Parse a query, confined to the tenant that the caller may read, with its ids as stored."""
    query = parse_query(request, shape)
    query = msgspec.structs.replace(query, tenant=caller.tenant_for(query.tenant))
    return query.as_stored(pseudonyms.of) if isinstance(query, FilteredQuery) else query


def routes(
    ledger: Ledger,
    runner: ReportRunner,
    pseudonyms: Pseudonyms,
    rejections: RejectionLog,
    prices: Callable[[], PriceBook],
    clock: Clock,
    config_file: Path | None = None,
) -> list[Route]:
    """Return the routes of the reports."""

    def route(
        name: str,
        summary: str,
        shape: type[_Query],
        returns: Content,
        report: Callable[[Ledger, _Query, float], object],
    ) -> Route:
        async def answer(request: Request, caller: Caller) -> Response:
            query = scoped_query(request, shape, caller, pseudonyms)
            return await runner.run(partial(respond, query), caller)

        def respond(query: _Query) -> Response:
            result = report(ledger, query, clock())
            if isinstance(result, str):
                return Response(pseudonyms.readable(result), media_type="text/csv")
            return Response(
                pseudonyms.readable(EXACT_JSON.encode(result).decode()), media_type=JSON
            )

        path = f"/v1/analytics/{name}"
        return Route("GET", path, Permission.READ, answer, summary, returns, shape)

    async def advise(request: Request, caller: Caller) -> Response:
        query = scoped_query(request, AdviceQuery, caller, pseudonyms)
        flags = f"--http={shlex.quote(query.http or str(request.base_url).rstrip('/'))}"
        flags += " --key=ADMIN_KEY" if caller.key_id else ""
        setup = Setup(flags, bool(config_file), None if caller.is_confined else config_file)
        report = partial(advice_report, prices, setup, ledger, query, clock())
        return json_response(await runner.run(report, caller))

    return [
        Route(
            "GET",
            "/v1/analytics/advice",
            Permission.READ,
            advise,
            "The steps that get unpriced and partly priced calls priced.",
            {JSON: AdviceReport},
            AdviceQuery,
        ),
        route(
            "call",
            "One call, with each count times its rate, and its corrections.",
            CallQuery,
            {JSON: CallReport},
            partial(call_report, prices),
        ),
        route(
            "cache",
            "What prompt cache misses cost, by cause and by owner, and what to do about them.",
            CacheQuery,
            {JSON: CacheReport},
            partial(cache_report, prices),
        ),
        route(
            "calls",
            "Single calls, errors and cache hits, a page at a time.",
            CallsQuery,
            {JSON: CallsPage},
            list_calls,
        ),
        route(
            "changes",
            "The names whose spend differs most from that of the period before.",
            ChangesQuery,
            {JSON: ChangesReport},
            changes_report,
        ),
        route(
            "failures",
            "Failed calls, by model and kind.",
            FilteredQuery,
            {JSON: FailureReport},
            failure_report,
        ),
        route(
            "quality",
            "Doubtful prices, rejected events, and when each source was last heard.",
            FilteredQuery,
            {JSON: QualityReport},
            partial(quality_report, rejections),
        ),
        route(
            "tags", "The names of the tags in use.", FilteredQuery, {JSON: TagReport}, tag_report
        ),
        route(
            "timeframe",
            "A period in a time zone, the period before it, and the bars of its chart.",
            TimeframeQuery,
            {JSON: Timeframe},
            timeframe,
        ),
        route(
            "performance",
            "Both cache hit rates and each layer's P95, beside their limits.",
            PerformanceQuery,
            {JSON: PerformanceReport},
            performance_report,
        ),
        route(
            "usage",
            "Installations, funnels and error rates, from analytics.v2 events. Days are UTC.",
            UsageReportQuery,
            {JSON: UsageReport},
            usage_report,
        ),
        route(
            "spend",
            "Who spent what, and what caching saved.",
            SpendQuery,
            {JSON: SpendReport, "text/csv": str},
            _spend_in_format,
        ),
    ]


def _spend_in_format(ledger: Ledger, query: SpendQuery, now: float) -> SpendReport | str:
    report = spend_report(ledger, query, now)
    return spend_csv(report, query) if query.format == "csv" else report
