"""`bardo-gateway budgets`."""

import json
from collections.abc import Iterator
from typing import Annotated, Any

from typer import Option, Typer

from gateway._support.address import DEFAULT_HTTP
from gateway._support.text import counted, printable
from gateway.cli.options import HttpTarget, KeyOption
from gateway.tools.table import aligned, usd

budgets = Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="""Show budgets; suspend and resume callers.

    \b
    Examples:
      bardo-gateway budgets list
      bardo-gateway budgets suspend --golem ember
      bardo-gateway budgets resume --golem ember
    """,
)
_LISTED_MEMBERS = 5
_Name = Annotated[str | None, Option(metavar="NAME")]


@budgets.command("list")
def list_budgets(
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Show each budget's spend and status, and who is suspended."""
    _show(_call_api(http, key, ""), as_json=as_json)


@budgets.command()
def suspend(
    tenant: _Name = None,
    golem: _Name = None,
    feature: _Name = None,
    user: _Name = None,
    session: _Name = None,
    reason: Annotated[str | None, Option(help="Shown to the callers.")] = None,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Stop the calls that match all that you name, until you resume them.

    \b
    Example:
      bardo-gateway budgets suspend --tenant acme --golem ember --reason "stuck in a loop"
    """
    body = _named(tenant, golem, feature, user, session) | {"reason": reason}
    _show(_call_api(http, key, "/suspend", body), done="Suspended.")


@budgets.command()
def resume(
    tenant: _Name = None,
    golem: _Name = None,
    feature: _Name = None,
    user: _Name = None,
    session: _Name = None,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Lift a suspension or a hard stop. Pass exactly the ids that it has."""
    body = _named(tenant, golem, feature, user, session)
    _show(_call_api(http, key, "/resume", body), done="Resumed.")


def _named(*ids: str | None) -> dict[str, str | None]:
    names = ("tenant_id", "golem_id", "feature_id", "user_id", "session_id")
    return {name: value for name, value in zip(names, ids, strict=True) if value}


def _call_api(http: str, key: str | None, action: str, body: object = None) -> bytes:
    from gateway.client.endpoint import Endpoint
    from gateway.tools.http_client import fetch

    return fetch(Endpoint.of(http, key), f"/v1/budgets{action}", {}, body)


def _show(reply: bytes, *, as_json: bool = False, done: str = "") -> None:
    overview = json.loads(reply)
    if as_json:
        print(json.dumps(overview, indent=2))
        return
    rows = [row for budget in overview["budgets"] for row in _rows(budget)]
    header = ("budget", "status", "spend", "limit", "used")
    lines = [done] if done else []
    if rows:
        lines += aligned([header, *rows], 2)
    print("\n".join(lines) or "No budgets are configured.")
    for budget in overview["budgets"]:
        for note in _notes(budget):
            print(printable(f"{budget['name']}: {note}"))
    for suspension in overview["suspensions"]:
        named = " ".join(f"{k.removesuffix('_id')}={v}" for k, v in suspension.items() if v)
        print(f"Suspended by an admin: {printable(named)}")


def _rows(budget: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    """Yield the budget's row, then one for each member who is stopped or among the largest."""

    def row(name: str, status: str, spend: float) -> tuple[str, ...]:
        limit = budget["limit_usd"]
        return name, status, usd(spend), usd(limit), f"{spend / limit:.0%}"

    if not budget.get("per"):
        yield row(budget["name"], budget["status"], budget["spend_usd"])
        return
    yield budget["name"], "", "", usd(budget["limit_usd"]), ""
    for place, member in enumerate(budget["members"]):
        if place < _LISTED_MEMBERS or member["status"] != "active":
            name = f"  tenant={member['tenant_id']}"
            if budget["per"] != "tenant":
                name += f" {budget['per']}={member['id']}"
            yield row(name, member["status"], member["spend_usd"])


def _notes(budget: dict[str, Any]) -> Iterator[str]:
    if budget.get("unpriced_requests"):
        calls = counted(budget["unpriced_requests"], "call is", "calls are")
        yield f"{calls} unpriced, and counted as free."
    if budget.get("unnamed_spend_usd"):
        amount = usd(budget["unnamed_spend_usd"])
        yield f"{amount} was spent by calls that name no {budget['per']}, which it does not limit."
