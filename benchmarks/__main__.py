import tempfile
from pathlib import Path

from benchmarks import baselines, servers, table
from benchmarks.ingest import ingest_rate, span_rate

table.start()
sdk = baselines.sdk_instruments()
table.row("Baseline: OpenTelemetry SDK instruments", f"{sdk:,.0f} events a second")
with (
    tempfile.TemporaryDirectory(dir=".", prefix="bardo-data-") as folder,
    servers.gateway(Path(folder)) as gateway,
):
    rate = ingest_rate(gateway, 1)
    table.times("Durable gRPC ingest, over the SDK baseline", rate, sdk, 8)
    table.share(
        "Events to price, over events with a cost", ingest_rate(gateway, 2, False), rate, 0.7
    )
    table.times("OTLP spans, over the SDK baseline", span_rate(gateway, 3), sdk, 4)
