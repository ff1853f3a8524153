import tempfile
from pathlib import Path

from benchmarks import baselines, servers, table
from benchmarks.ingest import ingest_rate

table.start()
sdk = baselines.sdk_instruments()
table.row("Baseline: OpenTelemetry SDK instruments", f"{sdk:,.0f} events a second")
with (
    tempfile.TemporaryDirectory(dir=".", prefix="bardo-data-") as folder,
    servers.gateway(Path(folder)) as gateway,
):
    table.times("Durable gRPC ingest, over the SDK baseline", ingest_rate(gateway, 1), sdk, 8)
