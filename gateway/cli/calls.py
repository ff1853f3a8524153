"""`bardo-gateway calls`."""

import json
from typing import Annotated, Any, Literal

from typer import Option

from gateway._support.address import DEFAULT_HTTP
from gateway.cli.filters import Filters, with_filters
from gateway.cli.options import HttpTarget, KeyOption
from gateway.events.timestamps import parse_rfc3339
from gateway.reports.periods import local_time, parse_zone
from gateway.tools.table import aligned, usd

_NAMES = ("model", "tenant_id", "golem_id", "user_id", "session_id", "event_id", "cache_miss")
_DOUBTS = {"unpriced": "unpriced", "partial": "partly priced"}


@with_filters
def calls(
    filters: Filters,
    status: Annotated[
        Literal["ok", "error", "cache_hit"] | None, Option(help="[default: all]")
    ] = None,
    order: Annotated[
        Literal["time", "cost", "latency", "waste"], Option(help="Largest first.")
    ] = "time",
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
    has_misses = "cache_miss" in names
    rows = [
        (
            time_of(call, tz),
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
            *([waste_of(call) or "-"] if has_misses else []),
        )
        for call in found
    ]
    header = (*texts, "input", "output", "ms", "cost", *(["waste"] if has_misses else []))
    return aligned([header, *rows], len(texts))


def time_of(call: dict[str, Any], tz: str) -> str:
    """Return a call's local time, to the second."""
    return local_time(parse_rfc3339(call["timestamp"]), parse_zone(tz)).isoformat(" ")[:19]


def waste_of(call: dict[str, Any]) -> str:
    """Return what a call's cache miss cost, or an empty text if it had none."""
    if "cache_waste_usd" in call:
        return usd(call["cache_waste_usd"])
    return "unpriced" if "cache_miss" in call else ""
