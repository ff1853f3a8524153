"""`bardo-gateway cache`."""

import json
import math
import sys
from collections.abc import Callable
from typing import Annotated, Any

import msgspec
from typer import Option

from gateway._support.address import DEFAULT_HTTP
from gateway._support.text import counted
from gateway.cli import cache_text
from gateway.cli.filters import Filters, grouping_option, with_filters
from gateway.cli.options import HttpTarget, KeyOption
from gateway.cli.spend import heading
from gateway.errors import BadRequestError, GatewayError
from gateway.reports.cache_types import CacheReport

MAX_SESSION_CALLS = 10_000
_Ask = Callable[[str, Filters], Any]


@with_filters
def cache(
    filters: Filters,
    group_by: Annotated[
        list[str] | None,
        grouping_option(
            "A table for each. Without it: golem, session, model, user, feature and tenant."
        ),
    ] = None,
    limit: Annotated[
        int | None,
        Option(min=1, max=1000, help="Rows in each table. [default: 5, or 20 with --group-by]"),
    ] = None,
    max_waste_pct: Annotated[
        float | None,
        Option(
            min=0,
            metavar="N",
            help="Exit with 1 if the waste is over N% of the spend, or could not be measured.",
        ),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the whole report as JSON.")] = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Show what prompt cache misses cost, whose they were, why, and what to do.

    Without a range, it is this month, or all time if this month has no calls. With --session, it
    lists that session's calls too.

    \b
    Examples:
      bardo-gateway cache
      bardo-gateway cache --session support-4127
      bardo-gateway cache --golem release-test --period day --max-waste-pct 5
    """
    from gateway.client.endpoint import Endpoint
    from gateway.tools.http_client import fetch

    def ask(report: str, query: Filters) -> Any:  # noqa: ANN401
        return json.loads(fetch(Endpoint.of(http, key), f"/v1/analytics/{report}", query))

    if max_waste_pct is not None and math.isnan(max_waste_pct):
        raise BadRequestError("--max-waste-pct takes a number")
    own = {"group_by": group_by, "limit": limit or (20 if group_by else 5)}
    answer = ask("cache", filters | own)
    if answer["earlier"] and not answer["requests"]:
        filters = filters | {"from": answer["earlier"]["first_day"]}
        print("This month has no such calls, so the report covers all time.", file=sys.stderr)
        answer = ask("cache", filters | own)
    if len(filters.get("session", ())) == 1:
        answer["calls"] = _session_calls(ask, filters)
    report = msgspec.convert(answer, CacheReport)
    if as_json:
        print(json.dumps(answer, indent=2))
    else:
        parts = cache_text.sections(report, filters, answer.get("calls"), is_asked=bool(group_by))
        print(heading(report, filters), *("\n".join(lines) for lines in parts), sep="\n\n")
    if max_waste_pct is not None:
        sys.stdout.flush()  # so that a log of both streams ends with the verdict
        _check(report, max_waste_pct)


def _session_calls(ask: _Ask, filters: Filters) -> list[dict[str, Any]]:
    """Return the latest calls, with the oldest of them first."""
    calls: list[dict[str, Any]] = []
    cursor = None
    while len(calls) < MAX_SESSION_CALLS:
        page = ask("calls", filters | {"status": "ok", "limit": 1000, "cursor": cursor})
        calls += page["calls"]
        if not (cursor := page["next_cursor"]):
            return calls[::-1]
    print(f"Only the latest {len(calls):,} calls are listed: use --to for more.", file=sys.stderr)
    return calls[::-1]


def _check(report: CacheReport, most_pct: float) -> None:
    """Raise GatewayError unless the waste is known to be within the limit."""
    if report.waste_pct is None:
        why = "no examined call has a price" if report.examined_requests else "no call was examined"
        raise GatewayError(f"cache waste could not be measured, since {why}")
    verdict = f"cache waste is {report.waste_pct:.2f}% of spend"
    if report.waste_pct > most_pct:
        raise GatewayError(f"{verdict}, which is over the limit of {most_pct:g}%")
    gaps = []
    if unpriced := report.unpriced_cache_misses:
        gaps.append(counted(unpriced, "unpriced miss", "unpriced misses"))
    if unexamined := sum(row.requests for row in report.unexamined):
        gaps.append(counted(unexamined, "unexamined call"))
    doubt = f", not counting {' and '.join(gaps)}" if gaps else ""
    print(f"ok: {verdict}, within the limit of {most_pct:g}%{doubt}", file=sys.stderr)
