"""The ledger's side: the calls of a range of time, from a running gateway's export."""

import json
import tempfile
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from gateway.client.endpoint import Endpoint
from gateway.errors import GatewayError
from gateway.events.timestamps import from_millis
from gateway.prices.sellers import OPENROUTER_ID_PREFIX
from gateway.tools.http_client import stream
from gateway.tools.reconcile.charges import Period

_BATCH_ROWS = 8192


class Call(NamedTuple):
    """The columns of an exported InferenceEnd that a comparison needs."""

    timestamp: int
    provider: str | None
    model: str | None
    cost_usd: Decimal | None
    cost_source: str | None
    estimated: bool | None
    request_count: int | None
    input_tokens: int | None
    output_tokens: int | None
    cache_read_tokens: int | None
    web_searches: int | None
    storage_searches: int | None
    response_id: str | None
    request_id: str | None
    event_id: str | None
    merged_reports: str | None

    def ids(self) -> list[str]:
        """Return every id under which a provider may know the call."""
        merged = json.loads(self.merged_reports) if self.merged_reports else ()
        return [
            name for name in (self.response_id, self.request_id, self.event_id, *merged) if name
        ]

    @property
    def has_openrouter_id(self) -> bool:
        """Whether the response came from OpenRouter, whichever provider the sender named."""
        return (self.response_id or "").startswith(OPENROUTER_ID_PREFIX)


def recorded_calls(endpoint: Endpoint, period: Period, tenant: str | None) -> Iterator[Call]:
    """Yield the calls of a period, with a batch of them in memory at a time."""
    start, end = (from_millis(millis).isoformat() for millis in period)
    query = {"format": "parquet", "from": start, "to": end, "tenant": tenant}
    try:
        # Parquet is much quicker to make than JSON Lines, but is read from its end.
        with tempfile.TemporaryFile() as copy:
            copy.writelines(stream(endpoint, "/v1/analytics/export", query))
            file = parquet.ParquetFile(copy)
            for rows in file.iter_batches(_BATCH_ROWS, columns=["type", *Call._fields]):
                calls = rows.filter(pc.equal(rows["type"], "InferenceEnd"))
                times = calls["timestamp"].cast(pa.int64()).to_pylist()
                yield from map(Call, times, *(calls[name].to_pylist() for name in Call._fields[1:]))
    except (OSError, KeyError, pa.ArrowException) as error:
        raise GatewayError(f"cannot read the gateway's export: {error}") from None
