"""Arize Phoenix beside the gateway: the same OTLP spans, timed until a query counts them all."""

import json
import os
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from benchmarks import servers, table
from benchmarks.ingest import CONNECTIONS, SPAN_BATCH, take
from benchmarks.load import EXPORT_TRACES, closed_loop
from benchmarks.workload import trace_requests

_VERSION = "20.26.1"
_PACKAGES = (
    f"arize-phoenix=={_VERSION}",
    "opentelemetry-sdk==1.44.*",
    "opentelemetry-instrumentation>=0.60b0",
    "setuptools<80",
)
# Phoenix has no setting for the address of its gRPC port, and would listen on every interface.
_ON_LOOPBACK = """
from grpc.aio._server import Server
listen = Server.add_insecure_port
Server.add_insecure_port = lambda server, address: listen(server, address.replace("[::]", "127.0.0.1"))
from phoenix.server.main import main
main()
"""
_TIMED_BATCHES = 30  # within the 20,000 spans that Phoenix queues before it refuses
_PATIENCE_SECONDS = 600


def measure() -> None:
    requests = take(trace_requests(SPAN_BATCH, 0), 1 + _TIMED_BATCHES)
    with _phoenix() as (grpc, http):
        theirs = _queryable_rate(grpc, requests, partial(_spans_in_phoenix, http), poll_seconds=0.5)
    with servers.new_gateway() as gateway:
        ours = _queryable_rate(gateway.grpc, requests, gateway.requests_stored, poll_seconds=0.01)
    result = f"{ours / theirs:.0f} times ({ours:,.0f} and {theirs:,.0f} a second)"
    table.row(f"OTLP spans until they can be queried, over Phoenix {_VERSION}", result)


def _queryable_rate(
    grpc: str, requests: Sequence[bytes], count: Callable[[], int], poll_seconds: float
) -> float:
    """The first request is a warm-up."""
    closed_loop(grpc, requests[:1], 1, EXPORT_TRACES)
    _wait_for(lambda: count() == SPAN_BATCH, poll_seconds)
    began = time.perf_counter()
    closed_loop(grpc, requests[1:], CONNECTIONS, EXPORT_TRACES)
    _wait_for(lambda: count() == len(requests) * SPAN_BATCH, poll_seconds)
    return (len(requests) - 1) * SPAN_BATCH / (time.perf_counter() - began)


@contextmanager
def _phoenix() -> Iterator[tuple[str, str]]:
    command, grpc, http = (
        [str(_own_python()), "-c", _ON_LOOPBACK, "serve"],
        _free_port(),
        _free_port(),
    )
    with servers.scratch() as folder:
        settings = {
            "PHOENIX_HOST": "127.0.0.1",
            "PHOENIX_PORT": str(http),
            "PHOENIX_GRPC_PORT": str(grpc),
            "PHOENIX_WORKING_DIR": str(folder.resolve()),
            "PHOENIX_TELEMETRY_ENABLED": "false",
            "PHOENIX_ALLOW_EXTERNAL_RESOURCES": "false",
            "PHOENIX_DISABLE_AGENT_ASSISTANT": "true",
        }
        with subprocess.Popen(
            command, env=os.environ | settings, stdout=subprocess.DEVNULL
        ) as child:
            try:
                _wait_for(lambda: _has_started(child, f"127.0.0.1:{http}"), 1)
                yield f"127.0.0.1:{grpc}", f"127.0.0.1:{http}"
            finally:
                child.terminate()


def _own_python() -> Path:
    """Phoenix needs other versions of the gateway's libraries."""
    folder = Path(sys.prefix, f"phoenix-{_VERSION}")
    if not (installed := folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "--quiet", *_PACKAGES], check=True)
        installed.touch()
    return folder / "bin/python"


def _has_started(child: "subprocess.Popen[bytes]", http: str) -> bool:
    if child.poll() is not None:
        raise RuntimeError("Phoenix did not start")
    with suppress(OSError):
        return _spans_in_phoenix(http) == 0
    return False


def _spans_in_phoenix(http: str) -> int:
    query = json.dumps({"query": "{ projects { edges { node { recordCount } } } }"}).encode()
    headers = {"Content-Type": "application/json"}
    with urllib.request.urlopen(
        urllib.request.Request(f"http://{http}/graphql", query, headers)
    ) as reply:
        return sum(
            edge["node"]["recordCount"] for edge in json.load(reply)["data"]["projects"]["edges"]
        )


def _wait_for(condition: Callable[[], bool], poll_seconds: float) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"still waiting after {_PATIENCE_SECONDS} s")
        time.sleep(poll_seconds)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])
