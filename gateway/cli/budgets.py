"""`bardo-gateway budgets`."""

import json
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from typer import Option, Typer

from gateway._support.address import DEFAULT_HTTP
from gateway._support.text import counted, printable
from gateway.cli.options import From, HttpTarget, KeyOption, To
from gateway.events.tags import from_pairs
from gateway.reports.periods import local_time, parse_zone
from gateway.tools.table import aligned, usd

budgets = Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="""Show budgets and refused calls; suspend and resume callers.

    \b
    Examples:
      bardo-gateway budgets list
      bardo-gateway budgets refusals --period day
      bardo-gateway budgets suspend --golem ember
      bardo-gateway budgets resume --golem ember
    """,
)
_LISTED_MEMBERS = 5
_Name = Annotated[str | None, Option(metavar="NAME")]
_Tags = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Repeatable.")]


@budgets.command("list")
def list_budgets(
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Show each budget's spend, forecast and status, and who is suspended."""
    _show(_call_api(http, key, ""), as_json=as_json)


@budgets.command()
def refusals(
    tenant: _Name = None,
    budget: _Name = None,
    user: _Name = None,
    golem: _Name = None,
    period: Annotated[
        Literal["day", "week", "month"] | None, Option(help="The current one.")
    ] = None,
    start: From = None,
    end: To = None,
    tz: Annotated[str, Option(help="A time zone, such as Asia/Kolkata.")] = "UTC",
    limit: Annotated[int, Option(min=1, max=10_000, help="How many rows to show.")] = 20,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Count the calls that were refused, by caller and budget. Without a range, it is this month."""
    query = {"tenant": tenant, "budget": budget, "user": user, "golem": golem, "limit": limit}
    query |= {"period": period, "from": start, "to": end, "tz": tz}
    report = json.loads(_call_api(http, key, "/refusals", query=query))
    print(json.dumps(report, indent=2) if as_json else "\n".join(_refusal_lines(report, tz)))


@budgets.command()
def suspend(
    tenant: _Name = None,
    golem: _Name = None,
    feature: _Name = None,
    user: _Name = None,
    session: _Name = None,
    model: _Name = None,
    tag: _Tags = None,
    reason: Annotated[str | None, Option(help="Shown to the callers.")] = None,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Stop the calls that match all that you name, until you resume them.

    \b
    Example:
      bardo-gateway budgets suspend --tenant acme --golem ember --reason "stuck in a loop"
    """
    body = _named(tag, tenant, golem, feature, user, session, model) | {"reason": reason}
    _show(_call_api(http, key, "/suspend", body), done="Suspended.")


@budgets.command()
def resume(
    tenant: _Name = None,
    golem: _Name = None,
    feature: _Name = None,
    user: _Name = None,
    session: _Name = None,
    model: _Name = None,
    tag: _Tags = None,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Lift a suspension or a hard stop. Pass exactly what it names."""
    body = _named(tag, tenant, golem, feature, user, session, model)
    _show(_call_api(http, key, "/resume", body), done="Resumed.")


def _named(tags: list[str] | None, *ids: str | None) -> dict[str, object]:
    names = ("tenant_id", "golem_id", "feature_id", "user_id", "session_id", "model", "tags")
    values = (*ids, from_pairs(tags or ()))
    return {name: value for name, value in zip(names, values, strict=True) if value}


def _call_api(
    http: str,
    key: str | None,
    action: str,
    body: object = None,
    query: dict[str, Any] | None = None,
) -> bytes:
    from gateway.client.endpoint import Endpoint
    from gateway.tools.http_client import fetch

    return fetch(Endpoint.of(http, key), f"/v1/budgets{action}", query or {}, body)


def _time(seconds: int, tz: str = "UTC") -> str:
    return local_time(seconds * 1000, parse_zone(tz)).isoformat(" ", "minutes")[:16]


def _refusal_lines(report: dict[str, Any], tz: str) -> Iterator[str]:
    found = [
        row | {"user_id": "(others)"} if row["is_remainder"] else row for row in report["refusals"]
    ]
    names = ("tenant_id", "user_id", "golem_id", "key_id", "budget", "member", "cause", "via")
    shown = [name for name in names if any(row[name] for row in found)]
    header = (*(name.removesuffix("_id") for name in shown), f"last ({tz})", "calls")
    rows = [
        (*(row[name] or "-" for name in shown), _time(row["last_at"], tz), f"{row['calls']:,}")
        for row in found
    ]
    if rows:
        yield from (*aligned([header, *rows], len(shown) + 1), "")
    yield f"{counted(report['total_calls'], 'call was', 'calls were')} refused."
    if report["unlisted_calls"]:
        yield f"The list leaves out {report['unlisted_calls']:,} of them: raise --limit."
    if report["complete_since"] > report["period_start"]:
        yield f"Refusals from before {_time(report['complete_since'], tz)} are no longer kept."


def _show(reply: bytes, *, as_json: bool = False, done: str = "") -> None:
    overview = json.loads(reply)
    if as_json:
        print(json.dumps(overview, indent=2))
        return
    rows = [row for budget in overview["budgets"] for row in _rows(budget)]
    header = ("budget", "status", "spend", "limit", "used", "forecast", "runs out (UTC)")
    lines = [done] if done else []
    if rows:
        lines += aligned([header, *rows], 2)
    print("\n".join(lines) or "No budgets are configured.")
    for budget in overview["budgets"]:
        for note in _notes(budget):
            print(printable(f"{budget['name']}: {note}"))
    for suspension in overview["suspensions"]:
        suspension.pop("since", None)
        tags = {f"tag:{name}": value for name, value in (suspension.pop("tags", 0) or {}).items()}
        given = {name.removesuffix("_id"): value for name, value in suspension.items()} | tags
        named = " ".join(f"{name}={value}" for name, value in given.items() if value)
        print(f"Suspended by an admin: {printable(named)}")


def _rows(budget: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    """Yield the budget's row, then one for each member who is stopped or among the largest."""

    def row(name: str, state: dict[str, Any]) -> tuple[str, ...]:
        spend, limit = state["spend_usd"], budget["limit_usd"]
        likely, runs_out_at = state.get("forecast_spend_usd"), state.get("runs_out_at")
        ahead = "" if likely is None else usd(likely), _time(runs_out_at) if runs_out_at else ""
        return name, state["status"], usd(spend), usd(limit), f"{spend / limit:.0%}", *ahead

    if not budget.get("per"):
        yield row(budget["name"], budget)
        return
    yield budget["name"], "", "", usd(budget["limit_usd"]), "", "", ""
    for place, member in enumerate(budget["members"]):
        if place < _LISTED_MEMBERS or member["status"] != "active":
            name = f"  tenant={member['tenant_id']}"
            if budget["per"] != "tenant":
                name += f" {budget['per']}={member['id']}"
            yield row(name, member)


def _notes(budget: dict[str, Any]) -> Iterator[str]:
    if budget.get("reserved_usd"):
        yield f"calls in flight hold {usd(budget['reserved_usd'])}."
    if budget.get("unpriced_requests"):
        calls = counted(budget["unpriced_requests"], "call is", "calls are")
        yield f"{calls} unpriced, and counted as free."
    if budget.get("unnamed_spend_usd"):
        amount = usd(budget["unnamed_spend_usd"])
        yield f"{amount} was spent by calls that name no {budget['per']}, which it does not limit."
