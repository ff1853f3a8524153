"""The schema migrations that lead from an empty file to the current format.

A new column needs no migration of its own, since each start adds those that the file lacks. A release
that has new columns still needs a new format, so that older ones refuse its files. Never edit a
migration that has been released.
"""

import logging
from collections.abc import Callable

import duckdb
import pyarrow as pa

from gateway._support.logs import fields
from gateway.errors import StartupError
from gateway.ledger.embedded.progress import Progress
from gateway.ledger.tables import ALL_TABLES

log = logging.getLogger(__name__)

NUMBERING_STEP_ROWS = 1_000_000
_SQL_TYPES = {
    pa.string(): "VARCHAR",
    pa.int64(): "BIGINT",
    pa.float64(): "DOUBLE",
    pa.float32(): "FLOAT",
    pa.bool_(): "BOOLEAN",
}
_FORMAT_3_TEXTS = """
    user_id session_id import_id response_id reported_by parent_span_id merged_reports region
    priced_as unpriced_usage"""
_FORMAT_3_INTEGERS = """
    entry received_at sent_amounts request_count input_audio_tokens output_audio_tokens
    cache_audio_read_tokens input_image_tokens output_image_tokens cache_image_read_tokens
    input_video_tokens output_video_tokens cache_video_read_tokens output_citation_tokens
    web_searches social_searches storage_searches rerank_searches code_executions generated_images
    input_characters input_text_messages input_document_pages input_annotated_document_pages
    input_pixels"""


def _add_columns(table: str, kind: str, names: str) -> str:
    return "".join(f"ALTER TABLE {table} ADD COLUMN {name} {kind};" for name in names.split())


MIGRATIONS = (
    """
    CREATE TABLE ledger_state (format_version INTEGER NOT NULL, loaded_segment BIGINT NOT NULL);
    INSERT INTO ledger_state VALUES (0, 0);
    CREATE TABLE events (
        timestamp BIGINT NOT NULL, type VARCHAR NOT NULL, tenant_id VARCHAR NOT NULL,
        event_id VARCHAR, source VARCHAR, golem_id VARCHAR, request_id VARCHAR,
        strategy_id VARCHAR, subsystem VARCHAR, feature_id VARCHAR, traceparent VARCHAR,
        model VARCHAR, provider VARCHAR, tier VARCHAR, purpose VARCHAR, cost_source VARCHAR,
        pipeline_profile VARCHAR, cache_layer VARCHAR, failed_provider VARCHAR,
        fallback_provider VARCHAR, error VARCHAR, error_type VARCHAR, reason VARCHAR,
        strategy VARCHAR,
        tick BIGINT, sequence BIGINT, input_tokens BIGINT, output_tokens BIGINT,
        cache_read_tokens BIGINT, cache_write_tokens BIGINT, cache_write_1h_tokens BIGINT,
        reasoning_tokens BIGINT, estimated_input_tokens BIGINT, tokens_saved_by_routing BIGINT,
        tokens_saved_by_compression BIGINT, tokens_saved_by_tool_pruning BIGINT,
        tokens_before BIGINT, tokens_after BIGINT, entries BIGINT, max_entries BIGINT,
        count BIGINT, cost_nanos BIGINT, spread_nanos BIGINT, naive_cost_nanos BIGINT,
        savings_prefix_cache_nanos BIGINT, savings_tool_pruning_nanos BIGINT,
        savings_history_compression_nanos BIGINT, batch_savings_nanos BIGINT,
        diem_credits DOUBLE,
        latency_ms FLOAT, time_to_first_token_ms FLOAT, pipeline_ms FLOAT, l1_ms FLOAT,
        l2_ms FLOAT, l3_ms FLOAT, l4_ms FLOAT, l5_ms FLOAT, l6_ms FLOAT, l7_ms FLOAT, l8_ms FLOAT,
        similarity FLOAT,
        estimated BOOLEAN, stale BOOLEAN
    );
    """,
    """
    ALTER TABLE events ADD COLUMN service_tier VARCHAR;
    CREATE TABLE analytics (
        timestamp BIGINT NOT NULL, tenant_id VARCHAR NOT NULL, event_id VARCHAR NOT NULL,
        event_name VARCHAR, installation_id VARCHAR, instance_id VARCHAR, deployment_mode VARCHAR,
        session_id VARCHAR, commit_hash VARCHAR, app_version VARCHAR, platform VARCHAR,
        module VARCHAR, owner_module VARCHAR, execution_kind VARCHAR, loop_stage VARCHAR,
        outcome VARCHAR, error_category VARCHAR, phase VARCHAR, provider VARCHAR, model VARCHAR,
        provider_base_url VARCHAR, code VARCHAR, failed_provider VARCHAR,
        fallback_provider VARCHAR, properties VARCHAR,
        is_failure BOOLEAN, is_fallback BOOLEAN
    );
    """,
    _add_columns("events", "VARCHAR", _FORMAT_3_TEXTS)
    + _add_columns("events", "BIGINT", _FORMAT_3_INTEGERS)
    + _add_columns("events", "DOUBLE", "input_audio_seconds output_audio_seconds")
    + "CREATE TABLE corrections AS FROM events LIMIT 0;"
    + _add_columns("corrections", "VARCHAR", "correction_id correction_kind corrected_by")
    + _add_columns("corrections", "VARCHAR", "correction_reason")
    + _add_columns("corrections", "BIGINT", "corrected_at spend_change_nanos"),
    "",  # format 4 has new columns, the tables of derived.py, and a new form of journal record
)
FORMAT_VERSION = len(MIGRATIONS)


def migrate(
    connection: duckdb.DuckDBPyConnection, version: int, protect: Callable[[], None] = lambda: None
) -> None:
    """Upgrade a database from format `version` to the current one, in a transaction per step.

    `protect` is called before each step that may make a checkpoint, as a large commit does.
    """
    if version > FORMAT_VERSION:
        raise StartupError(
            f"the ledger has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade bardo-gateway"
        )
    for reached, statements in enumerate(MIGRATIONS[version:], version + 1):
        with Progress(f"upgrading the ledger to format {reached}"):
            protect()
            connection.begin()
            connection.execute(statements)
            connection.execute("UPDATE ledger_state SET format_version = ?", [reached])
            connection.commit()
            protect()
            connection.execute("CHECKPOINT")
    _add_missing_columns(connection, protect)
    _number_entries(connection, protect)


def _add_missing_columns(
    connection: duckdb.DuckDBPyConnection, protect: Callable[[], None]
) -> None:
    statements = ""
    for table in ALL_TABLES.values():
        found = connection.table(table.name).columns
        for column in table.schema:
            if column.name not in found:
                statements += _add_columns(table.name, _SQL_TYPES[column.type], column.name)
    if statements:
        with Progress("adding columns to the ledger"):
            protect()
            connection.execute(f"BEGIN; {statements} COMMIT")
            protect()
            connection.execute("CHECKPOINT")


def _number_entries(connection: duckdb.DuckDBPyConnection, protect: Callable[[], None]) -> None:
    """Give an entry number to each row from before format 3, in steps that survive a kill."""
    unnumbered = "SELECT count(*), min(rowid) FROM events WHERE entry IS NULL"
    while True:
        ((rows_left, first_row),) = connection.execute(unnumbered).fetchall()
        if not rows_left:
            return
        log.info("upgrading the ledger", extra=fields(rows_left=rows_left))
        # Not the row ids themselves, since a checkpoint may shift those between two steps.
        ((entry,),) = connection.execute(
            "SELECT coalesce(max(entry), 0) + 1 FROM events"
        ).fetchall()
        protect()
        connection.execute(
            "UPDATE events SET entry = rowid + ? WHERE entry IS NULL AND rowid < ?",
            [entry - first_row, first_row + NUMBERING_STEP_ROWS],
        )
        protect()
        connection.execute("CHECKPOINT")


def read_state(cursor: duckdb.DuckDBPyConnection, name: str) -> int:
    """Return the named column of the one-row table `ledger_state`."""
    return int(cursor.execute(f"SELECT {name} FROM ledger_state").fetchall()[0][0])
