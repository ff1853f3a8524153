"""Metrics and health checks."""

import asyncio
import gzip
from collections.abc import Awaitable, Callable
from typing import Annotated

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from gateway.access import Caller, Permission
from gateway.errors import ShuttingDownError, StorageError
from gateway.exporters.prometheus import PrometheusExporter
from gateway.server.departure import Departure
from gateway.server.fair_pool import FairPool
from gateway.server.routes import JSON, Route, json_response, parse_query

PROBES = ("/healthz", "/readyz")
_POLL_SECONDS = 0.25

Problem = Callable[[], str | None]
"""A function that returns, without waiting, why the gateway is not ready, or None if it is."""


class Status(msgspec.Struct):
    """The reply to a health check that passed."""

    status: str


class ScrapeQuery(msgspec.Struct):
    """The query parameters with which a Prometheus server can identify itself."""

    scraper: Annotated[
        str | None, msgspec.Meta(description="Tells apart two Prometheus servers at one address.")
    ] = None


def routes(exporter: PrometheusExporter, departure: Departure, problem: Problem) -> list[Route]:
    """Return the `/metrics`, `/healthz` and `/readyz` routes."""
    scrapes = FairPool(2, "scrape")  # their own threads, so that no other work can delay them

    def scrape(request: Request) -> Response:
        body, content_type = exporter.render(request.headers.get("accept", ""), _scraper(request))
        headers = {"Content-Type": content_type}
        if "gzip" in request.headers.get("accept-encoding", ""):
            body, headers["Content-Encoding"] = gzip.compress(body, 1), "gzip"
        return Response(body, headers=headers)

    async def metrics(request: Request, caller: Caller) -> Response:
        return await scrapes.run(caller.sender, lambda: scrape(request))

    async def alive(_request: Request, _caller: Caller) -> Response:
        return json_response(Status("ok"))

    async def ready(_request: Request, _caller: Caller) -> Response:
        if cause := departure.problem():
            raise ShuttingDownError(cause)
        if cause := problem():
            raise StorageError(cause)
        return json_response(Status("ready"))

    formats = {"text/plain": str, "application/openmetrics-text": str}
    return [
        Route(
            "GET",
            "/metrics",
            Permission.METRICS,
            metrics,
            "Every metric, for Prometheus.",
            formats,
            ScrapeQuery,
            is_rated=False,
        ),
        Route(
            "GET",
            "/healthz",
            Permission.PUBLIC,
            alive,
            "200 while the process runs.",
            {JSON: Status},
        ),
        Route(
            "GET",
            "/readyz",
            Permission.PUBLIC,
            ready,
            "200 while events can be stored.",
            {JSON: Status},
        ),
    ]


async def follow_readiness(
    problem: Problem, set_serving: Callable[[bool], Awaitable[None]]
) -> None:
    """Keep gRPC's health status in step with `/readyz`, until cancelled."""
    while True:
        await set_serving(problem() is None)
        await asyncio.sleep(_POLL_SECONDS)


def _scraper(request: Request) -> int | None:
    """Return a value that identifies the scraper, or None if the client is not one."""
    name = parse_query(request, ScrapeQuery).scraper
    if name is None and "x-prometheus-scrape-timeout-seconds" not in request.headers:
        return None
    return hash((request.client and request.client.host, request.headers.get("user-agent"), name))
