"""Finds days on which a file's totals would come on top of calls that the gateway has already."""

import json
from collections.abc import Iterable, Iterator
from datetime import date, timedelta

from gateway._support.address import DEFAULT_GRPC, DEFAULT_HTTP
from gateway._support.text import counted
from gateway.client.endpoint import Endpoint
from gateway.errors import GatewayError
from gateway.events import InferenceEnd
from gateway.events.timestamps import from_millis
from gateway.events.types import DEFAULT_TENANT
from gateway.tools.http_client import fetch

_MAX_TENANTS = 100
_SHOWN_DAYS = 5
_LAST_MILLIS = 10**14  # the year 5138
_UNCHECKED = (
    "warning: it has totals, and whether their days have calls already could not be checked"
)


def http_beside(grpc: str) -> str | None:
    """Return the HTTP address of a gateway whose gRPC port is the default one, or else None."""
    host, _, port = grpc.rstrip("/").rpartition(":")
    is_default = port == DEFAULT_GRPC.rpartition(":")[2]
    return f"{host}:{DEFAULT_HTTP.rpartition(':')[2]}" if is_default else None


def overlap_warnings(events: Iterable[object], endpoint: Endpoint | None) -> Iterator[str]:
    """Yield a warning for each tenant that has calls on a UTC day of the totals among `events`."""
    days: dict[str | None, set[date]] = {}
    for event in events:
        if not isinstance(event, InferenceEnd) or event.request_count in (None, 1):
            continue
        if event.timestamp and 0 < event.timestamp < _LAST_MILLIS:
            days.setdefault(event.tenant_id, set()).add(from_millis(event.timestamp).date())
        if len(days) > _MAX_TENANTS:
            yield f"{_UNCHECKED}: it has over {_MAX_TENANTS} tenants"
            return
    for tenant, covered in days.items():
        if endpoint is None:
            yield f"{_UNCHECKED}: name the gateway's HTTP address with --http"
            return
        try:
            both = sorted(_days_with_calls(endpoint, tenant, covered) & set(map(str, covered)))
        except GatewayError as error:
            yield f"{_UNCHECKED}: {error}"
            return
        if both:
            more = (
                f" and {counted(len(both) - _SHOWN_DAYS, 'more day')}" if both[_SHOWN_DAYS:] else ""
            )
            yield (
                f"warning: {tenant or 'the tenant'} has calls already on "
                f"{', '.join(both[:_SHOWN_DAYS])}{more}; if these totals include them, and they "
                "are not this file's own rows, they count twice"
            )


def _days_with_calls(endpoint: Endpoint, tenant: str | None, days: set[date]) -> set[str]:
    query = {"group_by": "day", "from": min(days), "to": max(days) + timedelta(days=1)}
    path = "/v1/analytics/spend"
    try:
        reply = fetch(endpoint, path, {**query, "tenant": tenant or DEFAULT_TENANT})
    except GatewayError:
        if tenant or not endpoint.key:
            raise
        reply = fetch(endpoint, path, query)  # the key has a tenant of its own, which the rows get
    try:
        return {group["key"] for group in json.loads(reply)["groups"]}
    except (ValueError, KeyError, TypeError):
        raise GatewayError(f"{endpoint.url} gave no spend report") from None
