"""What a full ledger costs, at one million events and at ten."""

import time
from pathlib import Path
from statistics import median

from benchmarks import servers, table
from benchmarks.ingest import (
    BATCH,
    CONNECTIONS,
    TIMED_BATCHES,
    WARM_UP_BATCHES,
    rate_after_warm_up,
    steady_rate,
    stored_rate,
    take,
)
from benchmarks.load import closed_loop
from benchmarks.workload import TENANTS, publish_requests
from gateway.ledger.embedded.folder import folder_size

_SEED = 1


def measure() -> None:
    requests, stored = publish_requests(BATCH, _SEED), 0
    with servers.scratch() as folder:
        for millions in (1, 10):
            with servers.gateway(folder) as gateway:
                while (missing := millions * 10**6 - stored) > 0:
                    stored_rate(gateway, take(requests, min(1000, missing // BATCH)), BATCH)
                    stored = gateway.requests_stored()
            _measure_at(millions, folder)


def _measure_at(millions: int, folder: Path) -> None:
    at, disk = f"{millions} million stored", folder_size(folder) / (millions * 10**6)
    rounds = []
    for _ in range(3):
        with servers.new_gateway() as gateway:
            empty = steady_rate(gateway, publish_requests(BATCH, 0))
        with servers.scratch(copy_of=folder) as copy, servers.gateway(copy) as gateway:
            month = median(month_millis(gateway) for _ in range(5))
            copies = take(publish_requests(BATCH, _SEED), TIMED_BATCHES)
            again = closed_loop(gateway.grpc, copies, CONNECTIONS) * BATCH
            gateway.expect_stored(millions * 10**6)
            time.sleep(2)  # the gateway drops what the reports cached
            with_reports, new = gateway.peak_mb(), publish_requests(BATCH, 0)
            full, memory = rate_after_warm_up(gateway, new), gateway.peak_mb()
            gateway.expect_stored(millions * 10**6 + (WARM_UP_BATCHES + TIMED_BATCHES) * BATCH)
            with_reports = max(with_reports, memory, gateway.peak_mb())
            rounds.append(
                (empty, full, again, month, gateway.seconds_to_ready, memory, with_reports)
            )
    empty, full, again, month, ready, memory, with_reports = map(median, zip(*rounds, strict=True))
    table.share(f"{at}: ingest, over an empty ledger", full, empty, 0.8)
    table.share(f"{at}: duplicates only, over new events", again, full, 0.5)
    table.under(f"{at}: peak memory while ingesting", memory, 600, "MB")
    table.row(f"{at}: the same, with reports over all of it", f"{with_reports:.0f} MB")
    table.under(f"{at}: disk for each event", disk, 100, "bytes")
    table.under(f"{at}: one tenant's month", month, 200, "ms")
    table.under(f"{at}: time to ready", ready, 5, "s")


def month_millis(gateway: servers.Server) -> float:
    began = time.perf_counter()
    gateway.spend(f"tenant={TENANTS[0]}&period=month")
    return (time.perf_counter() - began) * 1000
