"""`bardo-gateway keys`. It works on the store itself, whether or not a gateway is running."""

import json
import sys
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from gateway._support.key_value import KeyValueStore
from gateway.access import Role
from gateway.access.keys import create_key, decode_keys, revoke_key
from gateway.cli.options import ConfigFile, DataDir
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
      bardo-gateway keys create --role metrics --name prometheus
    """
    store = _open_key_store(config, data_dir)
    is_first = not store.read()
    print(create_key(store, role, tenant, time.time(), name, rate))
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
    """Show each key's id, role and tenant."""
    columns = ("role", "tenant", "name", "events_per_second", "created", "revoked")
    rows = [
        {"id": key_id} | {column: getattr(key, column) for column in columns}
        for key_id, key in decode_keys(_open_key_store(config, data_dir).read()).items()
    ]
    cells = [[str(value or "-") for value in row.values()] for row in rows]
    print(
        json.dumps(rows, indent=2) if as_json else "\n".join(aligned([("id", *columns), *cells], 9))
    )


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
