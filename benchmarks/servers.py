"""What is measured runs in a process of its own; the benchmark's process makes the load."""

import json
import re
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple


class Server(NamedTuple):
    grpc: str
    http: str
    pid: int
    seconds_to_ready: float

    def spend(self, query: str = "from=2000-01-01") -> dict[str, Any]:
        with urllib.request.urlopen(f"http://{self.http}/v1/analytics/spend?{query}") as response:
            return dict(json.load(response))


def gateway(data_dir: Path, *flags: str) -> AbstractContextManager[Server]:
    addresses = ["--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0", "--log-level", "warning"]
    return running(["gateway", "serve", "--data-dir", str(data_dir), *addresses, *flags])


@contextmanager
def running(module: Sequence[str]) -> Iterator[Server]:
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", *module], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            line = child.stdout.readline() if child.stdout else ""
            if not (ready := re.search(r"gRPC on (\S+), HTTP on (\S+)", line)):
                raise RuntimeError(f"{module[0]} did not start")
            yield Server(ready[1], ready[2], child.pid, time.perf_counter() - began)
        finally:
            child.terminate()
