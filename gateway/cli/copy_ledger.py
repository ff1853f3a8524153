"""`bardo-gateway copy-ledger`."""

import sys
from contextlib import closing
from typing import Annotated, get_args

from typer import Option

from gateway._support.text import counted
from gateway.cli.options import ConfigFile, DataDir


def copy_ledger(
    data_dir: DataDir = None,
    from_database: Annotated[
        str | None,
        Option(metavar="NAME", help="Copy this database of the same server, and not a folder."),
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Copy a ledger to ClickHouse.

    The events, keys and suspensions go to `ledger.url`. It is safe to repeat, and the old ledger's
    gateways may be running.

    \b
    Example:
      BARDO_LEDGER__URL=clickhouse://db:8123/bardo bardo-gateway copy-ledger --data-dir bardo-data
    """
    from gateway.config import LedgerConfig, load_config
    from gateway.config.stores import (
        KeyValueKind,
        clickhouse_url,
        open_key_value_store,
        open_shared_ledger,
    )
    from gateway.errors import BadRequestError
    from gateway.ledger.embedded.backup import opened_copy

    shared = load_config(config, data_dir=data_dir)
    if from_database is not None:
        if data_dir:
            raise BadRequestError("give --data-dir or --from-database, not both")
        url = clickhouse_url(shared)
        from gateway.ledger.clickhouse.move import copy_database

        old, new = copy_database(from_database, url, shared.ledger.dedup)
        print(f"{from_database} has {counted(old, 'event')}, and the new ledger has {new:,}")
        return
    local = shared.model_copy(update={"ledger": LedgerConfig()})
    with closing(open_shared_ledger(shared)) as target, opened_copy(local.data_dir) as source:
        from gateway.ledger.clickhouse import copy

        # Keys go first, so that the events are never there without them.
        for kind in get_args(KeyValueKind):
            records, copied_records = open_key_value_store(shared, kind), {}
            for name, value in open_key_value_store(local, kind).read().items():
                is_revoked = kind == "keys" and value["revoked"]
                if name not in records.read() or is_revoked:
                    copied_records[name] = value
                elif kind == "secrets" and records.read()[name] != value:
                    print(
                        "warning: ClickHouse has a key of its own for hashing e-mail addresses, so "
                        "a user's copied calls and new calls will have different ids",
                        file=sys.stderr,
                    )
            if copied_records:
                records.put_all(copied_records)
        counts = [(0, 0), *copy.copy_ledger(source, target)]
    copied, known = map(sum, zip(*counts, strict=True))
    events, others = counted(copied, "event was", "events were"), counted(known, "was", "were")
    print(f"{events} copied, and {others} there already")
