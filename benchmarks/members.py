"""The start with budgets for each user, session and golem, over that with none."""

import json
import time
import urllib.request
from contextlib import closing
from pathlib import Path
from statistics import median

import duckdb

from benchmarks import servers, table
from gateway.ledger.embedded import EmbeddedLedger
from gateway.ledger.embedded.folder import DATABASE_FILE

_CALLS = 1_000_000
_MEMBERS = {"user": 200_000, "session": 500_000, "golem": 25_000}
_BUDGETS = [{"per": per, "period": "month", "limit_usd": 100} for per in _MEMBERS]


def measure() -> None:
    starts: dict[bool, list[tuple[float, float]]] = {False: [], True: []}
    with servers.scratch() as folder:
        _write_calls(folder)
        for has_budgets in (False, True) * 3:
            variables = {"BARDO_BUDGETS": json.dumps(_BUDGETS if has_budgets else [])}
            with servers.gateway(folder, variables) as gateway:
                starts[has_budgets].append((gateway.seconds_to_ready, gateway.cpu_seconds()))
                with urllib.request.urlopen(f"http://{gateway.http}/v1/budgets") as reply:
                    if len(json.load(reply)["budgets"]) != has_budgets * len(_BUDGETS):
                        raise RuntimeError("the gateway did not take the budgets")
    (plain, plain_used), (full, used) = (map(median, zip(*s, strict=True)) for s in starts.values())
    table.row(
        f"The start with {sum(_MEMBERS.values()):,} members of budgets, over that with none",
        f"{full / plain:.2f} times ({full:.1f} over {plain:.1f} s; "
        f"processor time {used:.1f} over {plain_used:.1f} s)",
        "1.5 times",
        full / plain <= 1.5,
    )


def _write_calls(folder: Path) -> None:
    EmbeddedLedger(folder).close()
    owners = ", ".join(f"'{kind}-' || range % {n} AS {kind}_id" for kind, n in _MEMBERS.items())
    with duckdb.connect(folder / DATABASE_FILE) as database:
        database.execute("SET enable_progress_bar = false")
        database.execute(
            f"""INSERT INTO events BY NAME SELECT range + 1 AS entry, {time.time() * 1000:.0f} AS
            timestamp, 'InferenceEnd' AS type, 'tenant-' || range % 10 AS tenant_id, {owners},
            1000 + range * 7919 % 10000000 AS cost_nanos, 0 AS spread_nanos FROM range({_CALLS})"""
        )
    with closing(EmbeddedLedger(folder)) as ledger:
        ledger.summarise()
