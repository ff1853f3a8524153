"""What is measured runs in a process of its own; the benchmark's process makes the load."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple


class Server(NamedTuple):
    grpc: str
    http: str
    pid: int
    seconds_to_ready: float

    def spend(self, query: str = "from=2000-01-01") -> dict[str, Any]:
        with urllib.request.urlopen(f"http://{self.http}/v1/analytics/spend?{query}") as response:
            return dict(json.load(response))

    def requests_stored(self) -> int:
        return int(self.spend()["total_requests"])

    def expect_stored(self, requests: int) -> None:
        if (stored := self.requests_stored()) != requests:
            raise RuntimeError(f"{requests:,} events should be stored, and {stored:,} are")

    def cpu_seconds(self) -> float:
        """Needs Linux."""
        user, system = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def own_mb(self) -> float:
        """What is resident now, without the system's file cache. Needs Linux."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("RssAnon:")[2].split()[0]) * 1024 / 1e6

    def peak_mb(self) -> float:
        """The most that was resident since the last call, or the start. Needs Linux."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        Path(f"/proc/{self.pid}/clear_refs").write_text("5")
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


@contextmanager
def scratch(copy_of: Path | None = None) -> Iterator[Path]:
    """Beside the checkout: the system's temporary folder may be in memory, where a sync is free."""
    with tempfile.TemporaryDirectory(dir=".", prefix="bardo-data-") as folder:
        if copy_of:
            shutil.copytree(copy_of, folder, dirs_exist_ok=True)
        os.sync()
        yield Path(folder)


@contextmanager
def new_gateway(variables: Mapping[str, str] | None = None) -> Iterator[Server]:
    with scratch() as folder, gateway(folder, variables) as server:
        yield server


def gateway(
    data_dir: Path, variables: Mapping[str, str] | None = None
) -> AbstractContextManager[Server]:
    flags = ["--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0", "--log-level", "warning"]
    return running(["gateway", "serve", "--data-dir", str(data_dir), *flags], variables)


def idle(kind: Literal["grpc", "provider"]) -> AbstractContextManager[Server]:
    return running(["benchmarks.idle", kind])


@contextmanager
def running(module: Sequence[str], variables: Mapping[str, str] | None = None) -> Iterator[Server]:
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", *module],
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, **(variables or {})},
    ) as child:
        try:
            line = child.stdout.readline() if child.stdout else ""
            if not (ready := re.search(r"gRPC on (\S+), HTTP on (\S+)", line)):
                raise RuntimeError(f"{module[0]} did not start")
            yield Server(ready[1], ready[2], child.pid, time.perf_counter() - began)
        finally:
            child.terminate()
