"""`bardo-gateway compare`."""

import json
from typing import Annotated, Any

from typer import Option

from gateway._support.address import DEFAULT_HTTP
from gateway.cli.filters import Filters, with_filters
from gateway.cli.options import HttpTarget, KeyOption
from gateway.reports.periods import local_time, parse_zone
from gateway.tools.table import aligned, usd


@with_filters
def compare(
    filters: Filters,
    before_from: Annotated[
        str | None, Option(metavar="TIME", help="The other period. [default: the one just before]")
    ] = None,
    before_to: Annotated[str | None, Option(metavar="TIME", help="Its end; excluded.")] = None,
    group_by: Annotated[
        list[str] | None,
        Option(metavar="BY", help="Repeatable. [default: session, user, feature, golem and model]"),
    ] = None,
    limit: Annotated[int, Option(min=1, max=1000, help="How many changes to show.")] = 6,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Show what changed since the period before. Without a range, it is this month.

    \b
    Examples:
      bardo-gateway compare --period week
      bardo-gateway compare --month 2026-03 --group-by model
      bardo-gateway compare --day 2026-03-09 --before-from 2026-03-02 --before-to 2026-03-03
    """
    from gateway.client.endpoint import Endpoint
    from gateway.tools.http_client import fetch

    before = {"before_from": before_from, "before_to": before_to}
    query = {**filters, **before, "by": group_by, "limit": limit}
    report = json.loads(fetch(Endpoint.of(http, key), "/v1/analytics/changes", query))
    print(json.dumps(report, indent=2) if as_json else _text(report, filters.get("tz", "UTC")))


def _text(report: dict[str, Any], tz: str) -> str:
    def times(period: str) -> str:
        bounds = (
            local_time(report[f"{period}_{b}"] * 1000, parse_zone(tz)) for b in ("start", "end")
        )
        return " to ".join(bound.isoformat(" ", "minutes")[:16] for bound in bounds)

    def amounts(row: dict[str, Any]) -> tuple[str, ...]:
        sign = "+" if row["change_usd"] > 0 else ""
        return usd(row["before_usd"]), usd(row["now_usd"]), sign + usd(row["change_usd"])

    change = report["change_usd"]
    verdict = (
        f"{'rose' if change > 0 else 'fell'} by {usd(abs(change))}" if change else "is the same"
    )
    rows = [
        ("kind", "name", "before", "now", "change"),
        ("total", "", *amounts(report)),
        *((row["kind"], row["name"], *amounts(row)) for row in report["changes"]),
    ]
    lines = [f"{times('period')}, against {times('before')} ({tz})", f"Spend {verdict}.", ""]
    lines += aligned(rows, 2)
    if len({row["kind"] for row in report["changes"]}) > 1:
        lines.append("\nOne call can count under several kinds.")
    return "\n".join(lines)
