"""`bardo-gateway keys`. It works on the store itself, whether or not a gateway is running."""

import json
import sys
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from gateway._support.key_value import KeyValueStore
from gateway.access import Role
from gateway.access.keys import create_key, decode_keys, revoke_key
from gateway.cli.options import ConfigFile, DataDir
from gateway.events.tags import from_pairs
from gateway.tools.table import aligned

keys = Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="""Create, list and revoke keys. The first key closes the gateway to callers without one.

    \b
    Examples:
      bardo-gateway keys create --tenant acme
      bardo-gateway keys list
      bardo-gateway keys revoke KEY
    """,
)


@keys.command()
def create(
    tenant: Annotated[str | None, Option(help="Whose events it may write and read.")] = None,
    role: Annotated[
        Role,
        Option(help="ingest writes; tenant also reads; metrics reads /metrics; admin does all."),
    ] = "tenant",
    user: Annotated[
        str | None, Option(help="Whose calls these are, whatever the caller says.")
    ] = None,
    tag: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Put on every call, whatever it says. Repeatable."),
    ] = None,
    all_tenants: Annotated[
        bool, Option("--all-tenants", help="With --role ingest: it may write for any tenant.")
    ] = False,
    name: Annotated[str | None, Option(help="A reminder of who holds it.")] = None,
    rate: Annotated[
        float | None,
        Option(min=0.01, max=1e9, metavar="N", help="Events a second. [default: as configured]"),
    ] = None,
    data_dir: DataDir = None,
    config: ConfigFile = None,
) -> None:
    """Make a key and print it. It cannot be shown again.

    \b
    Examples:
      bardo-gateway keys create --tenant acme --role ingest
      bardo-gateway keys create --tenant acme --user ann@example.com --tag team=search
      bardo-gateway keys create --role metrics --name prometheus
    """
    store = _open_key_store(config, data_dir)
    is_first = not store.read()
    tags, now = from_pairs(tag or ()), time.time()
    print(
        create_key(
            store, role, tenant, now, name, rate, user=user, tags=tags, all_tenants=all_tenants
        )
    )
    if is_first:
        print(
            f"The first key in {store}: a gateway that uses it now needs one from every caller.\n"
            "For a gateway that keeps its data elsewhere, pass its --data-dir or --config.",
            file=sys.stderr,
        )


@keys.command("list")
def list_keys(
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    data_dir: DataDir = None,
    config: ConfigFile = None,
) -> None:
    """Show each key's id, role, tenant, user and tags."""
    columns = ("role", "tenant", "name", "events_per_second", "created", "revoked", "user", "tags")
    rows: list[dict[str, Any]] = [
        {"id": key_id}
        | {column: getattr(key, column) for column in columns}
        | {"all_tenants": key.all_tenants}
        for key_id, key in decode_keys(_open_key_store(config, data_dir).read()).items()
    ]
    if as_json:
        print(json.dumps(rows, indent=2))
        return
    for row in rows:
        row["tags"] = ",".join(map("=".join, row["tags"].items()))
        if row.pop("all_tenants"):
            row["tenant"] = "(all)"
    cells = [[str(value or "-") for value in row.values()] for row in rows]
    print("\n".join(aligned([("id", *columns), *cells], len(columns) + 1)))


@keys.command()
def revoke(
    key: Annotated[str, Argument(metavar="ID", help="As `keys list` shows it, or the key itself.")],
    data_dir: DataDir = None,
    config: ConfigFile = None,
) -> None:
    """Revoke a key. Its open streams end too."""
    print(f"revoked {revoke_key(_open_key_store(config, data_dir), key, time.time())}")


def _open_key_store(config: Path | None, data_dir: Path | None) -> KeyValueStore:
    from gateway.config import load_config
    from gateway.config.stores import open_key_value_store

    return open_key_value_store(load_config(config, data_dir=data_dir), "keys")
