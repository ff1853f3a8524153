"""Compares ingest with that of the release, which is taken from the repository's history."""

import subprocess
import tempfile
from statistics import median

from benchmarks import servers, table
from benchmarks.ingest import BATCH, span_rate, steady_rate
from benchmarks.workload import publish_requests

RELEASE = "30a44d3"
_ROUNDS = 3


def measure() -> None:
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(["git", "archive", RELEASE, "gateway"])
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        # The first keeps the checkout, which is the working directory, off Python's path.
        release = {"PYTHONSAFEPATH": "1", "PYTHONPATH": source}
        rounds = [
            (_rate({}), _rate(release), span_rate(), span_rate(release)) for _ in range(_ROUNDS)
        ]
    ours, theirs, our_spans, their_spans = map(median, zip(*rounds, strict=True))
    table.share("Durable gRPC ingest, over the release's", ours, theirs, 0.95)
    table.share("OTLP spans stored, over the release's", our_spans, their_spans)


def _rate(variables: dict[str, str]) -> float:
    with servers.new_gateway(variables) as gateway:
        return steady_rate(gateway, publish_requests(BATCH, 0))
