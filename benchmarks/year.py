"""What history costs: a year of a hundred million calls, over the same year with ten million.

`BENCH_YEAR_MILLIONS=1,10` compares other sizes.
"""

import json
import os
import time
import urllib.request
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from statistics import median

import duckdb

from benchmarks import servers, table
from benchmarks.ingest import BATCH, CONNECTIONS, TIMED_BATCHES, WARM_UP_BATCHES, take
from benchmarks.load import closed_loop
from benchmarks.workload import publish_requests
from benchmarks.year_data import DAY_MILLIS, END, START, write_year
from gateway import InferenceEnd
from gateway.events.protobuf import to_message
from gateway.events.timestamps import from_millis
from gateway.ledger.embedded import EmbeddedLedger
from gateway.ledger.embedded.folder import DATABASE_FILE, INDEX_FOLDER, folder_size
from gateway.proto import telemetry_pb2 as pb


def _days(start: int, end: int) -> str:
    return f"from={from_millis(start).date()}&to={from_millis(end).date()}"


_YEAR, _MONTH = _days(START, END), _days(END - 30 * DAY_MILLIS, END)
_CHART = f"spend?{_YEAR}&group_by=day&then_by=model&limit=8"
_QUESTIONS = {
    "The year's totals": (f"spend?{_YEAR}", 1.5),
    "Its chart by day and model, in New York": (f"{_CHART}&tz=America/New_York", 1.5),
    "The same, in Kathmandu": (f"{_CHART}&tz=Asia/Kathmandu", 1.5),
    "The same, of one tenant": (f"{_CHART}&tz=Asia/Kathmandu&tenant=tenant-7", None),
    "A month's top users": (f"spend?{_MONTH}&group_by=user&limit=10", None),
    "A month's dearest calls": (f"calls?{_MONTH}&order=cost", None),
    "A month's calls by cache waste": (f"calls?{_MONTH}&order=waste", None),
    "A month's cache waste by cause": (f"spend?{_MONTH}&group_by=cache_miss", None),
    "A month's whole cache report": (f"cache?{_MONTH}", None),
}
"""The path of each, and the target for its growth."""
_ROUNDS = 3

_Times = tuple[float, float]
"""Seconds by the clock, and of the gateway's processor time."""


def measure() -> None:
    small, large = map(int, os.environ.get("BENCH_YEAR_MILLIONS", "10,100").split(","))
    with servers.scratch() as first, servers.scratch() as second:
        folders = {small: first, large: second}
        for millions, folder in folders.items():
            write_year(folder, millions * 10**6)
            derive(folder, millions)
        compare(folders)
        measure_ingest(second, large)


def derive(folder: Path, millions: int) -> None:
    began = time.process_time()
    with closing(EmbeddedLedger(folder)) as ledger:
        indexed = time.process_time()
        ledger.summarise()
    seconds = f"{indexed - began:.0f} and {time.process_time() - indexed:.0f} s of processor time"
    table.row(f"{millions} million: building the index, and the summaries", seconds)
    disk = folder_size(folder) / millions / 1e6
    table.under(f"{millions} million: disk for each event", disk, 100, "bytes")


def compare(folders: dict[int, Path]) -> None:
    """Start a gateway on each ledger in turn, so that a slow minute of the machine favours none."""
    times: dict[str, dict[int, list[_Times]]] = defaultdict(lambda: defaultdict(list))
    memory: dict[int, list[float]] = defaultdict(list)
    for _ in range(_ROUNDS):
        for millions, folder in folders.items():
            with servers.gateway(folder) as gateway:
                times["ready"][millions].append((gateway.seconds_to_ready, gateway.cpu_seconds()))
                time.sleep(3)
                memory[millions].append(gateway.own_mb())
                gateway.spend("period=day")  # the first report loads libraries
                for name, (path, _) in _QUESTIONS.items():
                    times[name][millions].append(_ask(gateway, path))
    over = "{1} million over {0}".format(*folders)
    few, many = map(median, memory.values())
    result = f"{many / few:.2f} times ({few:.0f}, then {many:.0f} MB)"
    table.row(f"Memory at rest, {over}", result, "1.2 times", many / few <= 1.2)
    result, growth, _ = _growth(times["ready"])
    table.row("Time to ready", result, "1.2 times", growth <= 1.2)
    for name, (_, target) in _QUESTIONS.items():
        result, growth, seconds = _growth(times[name])
        wanted = f"{target} times, and under 1 s" if target else "under 1 s"
        table.row(name, result, wanted, seconds < 1 and growth <= (target or growth))


def measure_ingest(folder: Path, millions: int) -> None:
    retries = _retries(folder)
    with servers.gateway(folder) as gateway:
        for path in (folder / INDEX_FOLDER).iterdir():
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        before = gateway.requests_stored()
        closed_loop(gateway.grpc, take(publish_requests(1, 0), 1), 1)  # it loads libraries
        cold, warm = (1000 / closed_loop(gateway.grpc, [retries], 1) for _ in range(2))
        gateway.expect_stored(before + 1)
        result = f"{cold:.0f} ms, and {warm:.0f} ms the next time"
        table.row(f"{millions} million: {BATCH:,} retries, with the file cache cold", result)
        full, full_micros = _ingest(gateway)
    with servers.new_gateway() as gateway:
        empty, empty_micros = _ingest(gateway)
    table.share(f"{millions} million: ingest, over an empty ledger", full, empty, 0.8)
    table.row("The same: processor time", f"{full_micros:.1f} over {empty_micros:.1f} µs an event")


def _ingest(gateway: servers.Server) -> tuple[float, float]:
    """Return the events a second, and the microseconds of processor time for each."""
    requests, stored = publish_requests(BATCH, 1), gateway.requests_stored()
    closed_loop(gateway.grpc, take(requests, WARM_UP_BATCHES), CONNECTIONS)
    timed, before = take(requests, TIMED_BATCHES), gateway.cpu_seconds()
    rate = closed_loop(gateway.grpc, timed, CONNECTIONS) * BATCH
    micros = (gateway.cpu_seconds() - before) / (TIMED_BATCHES * BATCH) * 1e6
    gateway.expect_stored(stored + (WARM_UP_BATCHES + TIMED_BATCHES) * BATCH)
    return rate, micros


def _retries(folder: Path) -> bytes:
    with duckdb.connect(folder / DATABASE_FILE, read_only=True) as database:
        ids = database.execute(f"SELECT tenant_id, event_id FROM events LIMIT {BATCH}").fetchall()
    events = [to_message(InferenceEnd(tenant_id=tenant, event_id=name)) for tenant, name in ids]
    return bytes(pb.PublishRequest(events=events).SerializeToString())


def _ask(gateway: servers.Server, path: str) -> _Times:
    began, used = time.perf_counter(), gateway.cpu_seconds()
    with urllib.request.urlopen(f"http://{gateway.http}/v1/analytics/{path}") as reply:
        json.load(reply)
    return time.perf_counter() - began, gateway.cpu_seconds() - used


def _growth(rounds: dict[int, list[_Times]]) -> tuple[str, float, float]:
    """Return the medians in words, how the time by the clock grew, and what it grew to."""
    (few, few_used), (many, many_used) = (
        [median(column) for column in zip(*times, strict=True)] for times in rounds.values()
    )
    used = f"processor time {few_used:.2f}, then {many_used:.2f} s"
    return f"{many / few:.2f} times ({few:.2f}, then {many:.2f} s; {used})", many / few, many
