"""`bardo-gateway void`, `reprice`, `diagnose`, `retag` and `corrections`."""

import getpass
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Annotated, Any

from typer import Option

from gateway._support.address import DEFAULT_HTTP
from gateway._support.text import counted, printable
from gateway.cli.filters import Filters, described, with_filters
from gateway.cli.options import From, HttpTarget, KeyOption, To
from gateway.errors import BadRequestError, GatewayError
from gateway.events.tags import PREFIX, from_pairs
from gateway.events.timestamps import from_millis
from gateway.reports.filters import TIME_UNITS
from gateway.tools.table import aligned, usd

_Reason = Annotated[str | None, Option(metavar="TEXT", help="Kept with the correction.")]
_Apply = Annotated[bool, Option("--apply", help="Make the change. Without it, only show it.")]
_ALL_TIME = {"from": "1970-01-01"}
_AGAIN = "what was done stays done, and the same command finishes the rest"


def void(
    import_id: Annotated[
        str | None, Option("--import", metavar="ID", help="An import, as `send` printed it.")
    ] = None,
    event_id: Annotated[str | None, Option(metavar="ID", help="One event. Needs --tenant.")] = None,
    tenant: Annotated[str | None, Option(help="Only this tenant's.")] = None,
    reason: _Reason = None,
    apply: _Apply = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Undo an import, or void one event.

    After an import is voided, its file can be sent again. A voided event's id stays a duplicate.

    \b
    Examples:
      bardo-gateway void --import 3f9a1c0b7d2e --reason "wrong mapping" --apply
      bardo-gateway void --event-id 42 --tenant acme --apply
    """
    if bool(import_id) == bool(event_id) or (event_id and not tenant):
        raise BadRequestError("pass either --import ID, or --event-id ID with --tenant")
    request = {"import_id": import_id, "event_id": event_id, "tenant": tenant}
    result = _correct("void", request | {"reason": reason, "apply": apply}, http, key)
    if result["changed"]:
        _show(result, "voided")
    else:
        print("Nothing to void: no event that counts has that id. It may be voided already.")


def reprice(
    start: From = None,
    end: To = None,
    tenant: Annotated[str | None, Option(help="[default: all]")] = None,
    model: Annotated[str | None, Option(help="Only this model, as `spend` names it.")] = None,
    everything: Annotated[
        bool, Option("--all", help="Also the calls that the gateway has priced in full.")
    ] = False,
    reason: _Reason = None,
    apply: _Apply = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Price unpriced and partly priced calls again.

    Each gets the price of its own date, from the running gateway's prices. A cost that its sender
    reported is never changed.

    \b
    Examples:
      bardo-gateway reprice
      bardo-gateway reprice --all --model gpt-5 --from 2026-03-01 --reason "discount" --apply
    """
    request = {"from": start, "to": end, "tenant": tenant, "model": model, "all": everything}
    result = _correct("reprice", request | {"reason": reason, "apply": apply}, http, key)
    if result["changed"]:
        _show(result, "repriced")
    unchanged = result["examined"] - result["changed"]
    if unchanged:
        why = "" if everything else " The running gateway has no further price for them."
        stay = "stays as it is" if unchanged == 1 else "stay as they are"
        print(f"{unchanged:,} of {counted(result['examined'], 'call')} {stay}.{why}")
    elif not result["changed"]:
        print("Nothing to reprice: no call is selected.")


def diagnose(
    start: From = None,
    end: To = None,
    tenant: Annotated[str | None, Option(help="[default: all]")] = None,
    reason: _Reason = None,
    apply: _Apply = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Work out the cache misses of calls that are already stored.

    New calls are diagnosed as they arrive. This is for those that an earlier release stored or
    that came out of order, and for after a change to [caches]. Spend never changes.

    \b
    Example:
      bardo-gateway diagnose --from 2026-03-01 --apply
    """
    request = {"from": start, "to": end, "tenant": tenant, "reason": reason, "apply": apply}
    result = _correct("diagnose", request, http, key)
    share = f"{result['changed']:,} of {counted(result['examined'], 'call')} with cache counts"
    change = usd(result["cache_waste_change_usd"])
    if not result["changed"]:
        print(f"Nothing to change in {counted(result['examined'], 'call')} with cache counts.")
    elif apply:
        done = f"got a new verdict, as correction {result['correction_id']}"
        print(f"{share} {done}. Cache waste changed by {change}.")
    else:
        would = f"would get a new verdict, and cache waste would change by {change}"
        print(f"{share} {would}. To do it, add --apply.")


@with_filters
def retag(
    filters: Filters,
    set_tag: Annotated[
        list[str], Option(metavar="NAME=VALUE", help="NAME= takes the tag away. Repeatable.")
    ],
    reason: _Reason = None,
    apply: _Apply = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Set tags on events that are already stored. Without a range, it covers all time.

    Their other tags stay, and spend never changes.

    \b
    Examples:
      bardo-gateway retag --golem ember --month 2026-03 --set-tag team=search
      bardo-gateway retag --without tag:team --set-tag team=shared --reason "no owner" --apply
    """
    tags = from_pairs(set_tag)
    has_range = not filters.keys().isdisjoint(("period", "from", "to", *TIME_UNITS))
    if not apply:
        for name in tags:
            _show_values(name, filters if has_range else filters | _ALL_TIME, http, key)
    request = {"set_tags": tags, "reason": reason, "apply": apply}
    result = _correct("retag", request, http, key, filters)
    chosen = [filters.get("tenant", "all tenants"), *described(filters)]
    chosen += [] if has_range else ["all time"]
    examined = f"{counted(result['examined'], 'event')} ({printable(', '.join(chosen))})"
    spend = usd(sum(row["spend_before_usd"] for row in result["by_model"]))
    changed = f"{result['changed']:,} of {examined}, with {spend} of spend,"
    if not result["changed"]:
        print(f"Nothing to change in {examined}.")
    elif apply:
        print(f"{changed} retagged as correction {result['correction_id']}.")
    else:
        print(f"{changed} would be retagged. To do it, add --apply.")


def _show_values(name: str, filters: Filters, http: str, key: str | None) -> None:
    """Show the values that the chosen calls have for a tag, so that none is replaced unseen."""
    from gateway.client.endpoint import Endpoint
    from gateway.tools.http_client import fetch

    query = filters | {"group_by": PREFIX + name, "limit": 10}
    groups = json.loads(fetch(Endpoint.of(http, key), "/v1/analytics/spend", query))["groups"]
    rows = [(g["key"] or "(none)", f"{g['requests']:,}", usd(g["spend_usdc"])) for g in groups]
    if rows:
        print(*aligned([(f"{PREFIX}{name} now", "requests", "spend"), *rows]), "", sep="\n")


def corrections(
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """List who corrected what, when, why and by how much.

    \b
    Example:
      bardo-gateway corrections --json
    """
    from gateway.client.endpoint import Endpoint
    from gateway.tools.http_client import fetch

    reply = json.loads(fetch(Endpoint.of(http, key), "/v1/corrections", {}))
    rows = [
        (
            from_millis(row["at"] * 1000).strftime("%Y-%m-%d %H:%M:%SZ"),
            row["id"],
            f"{row['kind'].replace('_', ' ')} {row['target'] or ''}".strip(),
            row["tenant_id"] or "(several)",
            row["by"] or "-",
            row["reason"] or "-",
            f"{row['events']:,}",
            usd(row["spend_change_usd"]),
        )
        for row in reply["corrections"]
    ]
    header = ("when", "id", "what", "tenant", "who", "why", "events", "spend change")
    if as_json:
        print(json.dumps(reply, indent=2))
    else:
        print("\n".join(aligned([header, *rows], 6)) if rows else "Nothing has been corrected.")
        if reply.get("truncated"):
            print("Older ones are left out. `export --table corrections` has them all.")


def _correct(
    action: str,
    request: Mapping[str, object],
    http: str,
    key: str | None,
    query: Filters | None = None,
) -> Any:  # noqa: ANN401
    """Run a correction under a progress bar, and return its last step."""
    from rich.console import Console
    from rich.progress import Progress

    from gateway.client.endpoint import Endpoint
    from gateway.tools.http_client import stream

    body = {name: value for name, value in request.items() if value}
    with suppress(OSError, KeyError):  # a container's user may have no name
        body["by"] = getpass.getuser()
    reply = stream(Endpoint.of(http, key), f"/v1/corrections/{action}", query or {}, body)
    console, has_begun = Console(stderr=True), False
    try:
        with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task(action, total=None)
            for step in _json_lines(reply):
                has_begun = True
                if "error" in step:
                    raise GatewayError(step["error"]["message"])
                if step["done"]:
                    return step
                bar.update(task, total=step["selected"], completed=step["examined"])
        raise GatewayError("the gateway's reply broke off")
    except GatewayError as error:
        if has_begun and body.get("apply"):
            raise GatewayError(f"{error}; {_AGAIN}") from None
        raise


def _json_lines(pieces: Iterable[bytes]) -> Iterator[Any]:
    rest = b""
    for piece in pieces:
        *lines, rest = (rest + piece).split(b"\n")
        yield from map(json.loads, lines)


def _show(result: Mapping[str, Any], done: str) -> None:
    rows = [
        (
            row["model"] or "(none)",
            f"{row['events']:,}",
            usd(row["spend_before_usd"]),
            usd(row["spend_after_usd"]),
        )
        for row in result["by_model"]
    ]
    print("\n".join(aligned([("model", "events", "spend before", "spend after"), *rows])))
    count, change = f"{result['changed']:,}", usd(result["spend_change_usd"])
    if result["applied"]:
        print(
            f"\n{count} {done}, as correction {result['correction_id']}. Spend changed by {change}."
        )
    else:
        print(
            f"\n{count} would be {done}, and spend would change by {change}. To do it, add --apply."
        )
