"""A year of calls, written in bulk into a data folder as the loader would have left them.

It has 365 days, 50 tenants, 20 models, 20,000 users, sessions of eight calls and random ids.
"""

import time
from contextlib import closing
from pathlib import Path

import duckdb

from gateway.ledger.embedded import EmbeddedLedger
from gateway.ledger.embedded.folder import DATABASE_FILE
from gateway.ledger.embedded.store import SEGMENT_ROWS

DAY_MILLIS = 86_400_000
END = int(time.time() * 1000) // DAY_MILLIS * DAY_MILLIS - DAY_MILLIS
START = END - 365 * DAY_MILLIS
TENANTS, MODELS, USERS = 50, 20, 20_000
_STEP_ROWS = 16 * SEGMENT_ROWS

# Each row group covers a stretch of time, and is sorted by tenant. A session keeps its user, its
# feature and its model; the first models are the most used. One call in 50 fails, and one in 20
# misses the prompt cache.
_CALLS = f"""
WITH drawn AS (
    SELECT range AS n, hash(n // 8) >> 1 AS s, hash(n, 1) >> 1 AS r,
        n % {SEGMENT_ROWS} // 8 * 8 * {TENANTS} // {SEGMENT_ROWS} AS tenant,
        CAST(floor({MODELS} * pow(s % 1009 / 1009, 2)) AS INTEGER) AS m,
        n // {SEGMENT_ROWS} * {SEGMENT_ROWS} AS first,
        first + s % 100003 / 100003 * least({SEGMENT_ROWS}, $calls - first) AS place,
        {START} + CAST(place / $calls * {END - START - 160_000} AS BIGINT) + n % 8 * 20000 AS at_,
        r % 50 != 0 AS ok, ok AND r % 2003 < 100 AS missed,
        CASE WHEN ok THEN CAST(200 + r % 19801 AS BIGINT) END AS inputs,
        CASE WHEN ok THEN CAST(10 + r % 1993 AS BIGINT) END AS outputs,
        CASE WHEN missed THEN 0 ELSE inputs * CAST(r % 89 AS BIGINT) // 100 END AS reads,
        3000 * inputs + 15000 * outputs AS naive
    FROM range($first, $end)
)
SELECT n + 1 AS entry, at_ AS "timestamp", at_ + 50 AS received_at,
    CASE WHEN ok THEN 'InferenceEnd' ELSE 'InferenceError' END AS "type",
    'tenant-' || tenant AS tenant_id, CAST(uuid() AS VARCHAR) AS event_id, 'grpc' AS source,
    'user-' || (tenant * {USERS // TENANTS} + s % 100019 % {USERS // TENANTS}) AS user_id,
    'session-' || n // 8 AS session_id, 'golem-' || s % 7 AS golem_id,
    ['chat', 'search', 'review', 'summary', 'agent'][CAST(s % 5 AS INTEGER) + 1] AS feature_id,
    'model-' || m AS model, ['anthropic', 'openai', 'google'][m % 3 + 1] AS provider,
    inputs AS input_tokens, outputs AS output_tokens, reads AS cache_read_tokens,
    naive - 2700 * reads AS cost_nanos, naive AS naive_cost_nanos, 0 * naive AS spread_nanos,
    2700 * reads AS savings_prefix_cache_nanos, CASE WHEN ok THEN 'priced' END AS cost_source,
    300 + r % 30011 / 7 AS latency_ms, CASE WHEN ok THEN at_ * 1000 END AS diagnosed_at,
    CASE WHEN missed THEN ['expired', 'system_changed', 'provider'][CAST(r % 3 AS INTEGER) + 1] END
        AS cache_miss,
    CASE WHEN missed THEN inputs END AS cache_missed_tokens,
    CASE WHEN missed THEN 2700 * inputs END AS cache_waste_nanos,
    CASE WHEN missed THEN r % 7200000 END AS cache_idle_ms
FROM drawn"""


def write_year(folder: Path, calls: int) -> None:
    """Write the rows alone. The next start finds its index and summaries stale, and makes them."""
    with closing(EmbeddedLedger(folder)):
        pass
    with duckdb.connect(folder / DATABASE_FILE, config={"max_vacuum_tasks": 0}) as database:
        database.execute("SET enable_progress_bar = false")
        for first in range(0, calls, _STEP_ROWS):
            step = {"calls": calls, "first": first, "end": min(first + _STEP_ROWS, calls)}
            database.execute(f"INSERT INTO events BY NAME {_CALLS}", step)
