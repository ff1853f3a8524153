"""`bardo-gateway calls`."""

import json
from typing import Annotated, Any, Literal

from typer import Option

from gateway._support.address import DEFAULT_HTTP
from gateway.cli.filters import Filters, with_filters
from gateway.cli.options import HttpTarget, KeyOption
from gateway.events.fields import PERSONAL_IDS
from gateway.events.timestamps import parse_rfc3339
from gateway.reports.periods import local_time, parse_zone
from gateway.tools.table import aligned, usd

_NAMES = ("model", "tenant_id", "golem_id", *PERSONAL_IDS, "event_id")
_DOUBTS = {"unpriced": "unpriced", "partial": "partly priced"}


@with_filters
def calls(
    filters: Filters,
    status: Annotated[
        Literal["ok", "error", "cache_hit"] | None, Option(help="[default: all]")
    ] = None,
    order: Annotated[Literal["time", "cost", "latency"], Option(help="Largest first.")] = "time",
    limit: Annotated[int, Option(min=1, max=1000, help="How many to show.")] = 20,
    cursor: Annotated[str | None, Option(help="Go on from where a list ended.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print every field, as JSON.")] = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """List single calls, errors and cache hits. Without a range, they are this month's.

    \b
    Examples:
      bardo-gateway calls --day 2026-03-01 --order cost --limit 10
      bardo-gateway calls --status error --user ada@example.com
    """
    from gateway.client.endpoint import Endpoint
    from gateway.tools.http_client import fetch

    query = {**filters, "status": status, "order": order, "limit": limit, "cursor": cursor}
    page = json.loads(fetch(Endpoint.of(http, key), "/v1/analytics/calls", query))
    if as_json:
        print(json.dumps(page, indent=2))
    elif not page["calls"]:
        print("No call matches.")
    else:
        print("\n".join(_table(page["calls"], filters.get("tz", "UTC"))))
        if page["next_cursor"]:
            print(f"\nThere are more: add --cursor {page['next_cursor']}")


def _table(found: list[dict[str, Any]], tz: str) -> list[str]:
    names = [name for name in _NAMES if any(call.get(name) for call in found)]
    texts = (f"time ({tz})", "status", *(name.removesuffix("_id") for name in names))
    rows = [
        (
            local_time(parse_rfc3339(call["timestamp"]), parse_zone(tz)).isoformat(" ")[:19],
            " ".join(
                filter(
                    None,
                    (
                        call["status"],
                        call.get("error_type"),
                        _DOUBTS.get(call.get("cost_source", "")),
                    ),
                )
            ),
            *(call.get(name) or "-" for name in names),
            *(
                f"{call[n]:,.0f}" if n in call else "-"
                for n in ("input_tokens", "output_tokens", "latency_ms")
            ),
            usd(call["cost_usd"]) if "cost_usd" in call else "-",
        )
        for call in found
    ]
    return aligned([(*texts, "input", "output", "ms", "cost"), *rows], len(texts))
