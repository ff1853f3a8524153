"""`bardo-gateway spend`."""

import json
import sys
from typing import Annotated

import msgspec
from typer import Option

from gateway._support.address import DEFAULT_HTTP
from gateway._support.text import counted, printable
from gateway.cli.filters import Filters, described, grouping_option, with_filters
from gateway.cli.options import HttpTarget, KeyOption
from gateway.reports.cache_types import CacheReport
from gateway.reports.periods import local_time, parse_zone
from gateway.reports.spend_types import Figures, SpendReport, flatten
from gateway.tools.table import aligned, usd


@with_filters
def spend(
    filters: Filters,
    group_by: Annotated[
        list[str] | None,
        grouping_option("Give it up to three times. Without it, the table is by model."),
    ] = None,
    then_by: Annotated[list[str] | None, grouping_option("As a further --group-by.")] = None,
    limit: Annotated[
        int | None, Option(min=1, help="Show this many groups, and the rest as one.")
    ] = None,
    exclude_estimated: Annotated[
        bool, Option("--exclude-estimated", help="Leave out calls whose tokens are a guess.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print the whole report as JSON.")] = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Show who spent what, and what caching saved. Without a range, it is this month.

    \b
    Examples:
      bardo-gateway spend --period day --group-by tenant
      bardo-gateway spend --golem ember --group-by model --group-by day
      bardo-gateway spend --tag environment=prod --group-by tag:team --group-by user
      bardo-gateway spend --from 2026-03-01 --to 2026-04-01 --tz Europe/Paris --json
    """
    from gateway.client.endpoint import Endpoint
    from gateway.tools.http_client import fetch

    groupings = [*(group_by or ()), *(then_by or ())]
    if not group_by and not (as_json or as_csv):
        groupings.insert(0, "model")
    query = {
        **filters,
        "group_by": groupings,
        "limit": limit,
        "exclude_estimated": str(exclude_estimated).lower(),
        "format": "csv" if as_csv else "json",
    }
    body = fetch(Endpoint.of(http, key), "/v1/analytics/spend", query)
    if as_csv:
        sys.stdout.buffer.write(body)
    elif as_json:
        print(json.dumps(json.loads(body), indent=2))
    else:
        report = msgspec.json.decode(body, type=SpendReport)
        print(heading(report, filters), _table(report, groupings), sep="\n\n")


def heading(report: SpendReport | CacheReport, filters: Filters) -> str:
    """Say which calls the table covers, so that a part is not taken for the whole."""
    tz = filters.get("tz", "UTC")
    start, end = (
        local_time(seconds * 1000, parse_zone(tz)).isoformat(" ", "minutes")[:16]
        for seconds in (report.period_start, report.period_end)
    )
    if "to" in filters and "from" not in filters:
        times = f"before {end}"
    elif "from" in filters and "to" not in filters:
        times = f"since {start}"
    else:
        times = f"{start} to {end}"
    parts = [report.tenant_id or "All tenants", *described(filters)]
    return ", ".join(map(printable, [*parts, f"{times} ({tz})"]))


def _table(report: SpendReport, groupings: list[str]) -> str:
    total = Figures(
        requests=report.total_requests,
        input_tokens=report.total_input_tokens,
        output_tokens=report.total_output_tokens,
        spend_usdc=report.total_spend_usdc,
        cost_usdc=report.total_blockrun_cost_usdc,
        spread_usdc=report.total_spread_usdc,
        naive_cost_usdc=report.estimated_naive_cost_usdc,
        saved_usdc=report.cost_saved_total_usdc,
    )
    rows = [
        (*groupings, "requests", "input tokens", "output tokens", "cost", "spend", "saved"),
        *(_cells(keys, group) for keys, group in flatten(report.groups or [])),
        _cells(("total", *[" "] * (len(groupings) - 1)), total),
    ]
    *body, last = aligned(rows, len(groupings))
    lines = [
        *body,
        *(body[1:2] if len(body) > 2 else ()),
        last,
        f"\nHit rates: prefix cache {report.prompt_cache_hit_rate:.1%}, "
        f"semantic {report.semantic_cache_hit_rate:.1%}, hash {report.hash_cache_hit_rate:.1%}",
    ]
    if report.cache_misses:
        unpriced = report.unpriced_cache_misses
        lines.append(
            f"Cache waste: {counted(report.cache_misses, 'miss', 'misses')}"
            + (f", {usd(report.cache_waste_usdc)}" if unpriced < report.cache_misses else "")
            + (f", {unpriced:,} of the misses unpriced" if unpriced else "")
            + "; `bardo-gateway cache` says why"
        )
    if report.forecast_spend_usdc:
        lines.append(
            f"Forecast: {usd(report.forecast_spend_usdc, 2)} by the period's end, "
            f"judging by {report.forecast_history_days} days of spend"
        )
    if report.estimated_requests:
        lines.append(
            f"Estimated: {report.estimated_requests:,} of the requests, {usd(report.estimated_spend_usdc)}"
        )
    if report.unpriced_requests:
        lines.append(f"Unpriced: {report.unpriced_requests:,} of the requests, counted at $0")
    if report.partly_priced_requests:
        lines.append(
            f"Partly priced: {report.partly_priced_requests:,} of the requests, "
            "whose cost lacks a part or uses the standard rate for another tier or region"
        )
    return "\n".join(lines)


def _cells(keys: tuple[str | None, ...], row: Figures) -> tuple[str, ...]:
    counts = (f"{count:,}" for count in (row.requests, row.input_tokens, row.output_tokens))
    names = (key or "(none)" for key in keys)
    return *names, *counts, *map(usd, (row.cost_usdc, row.spend_usdc, row.saved_usdc))
