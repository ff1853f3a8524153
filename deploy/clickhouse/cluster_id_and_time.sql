-- The tables for dedup = "id_and_time".
-- Run it in the ledger's database before the first gateway starts. Every server needs the
-- macros {cluster}, {shard} and {replica}, and each shard internal_replication = true.

CREATE TABLE IF NOT EXISTS events_local ON CLUSTER '{cluster}' (
    tenant_id LowCardinality(String),
    identity FixedString(16) CODEC(NONE) SETTINGS (min_compress_block_size = 4096),
    precedence UInt64 DEFAULT bitNot(toUInt64(toUnixTimestamp64Micro(now64(6)))) CODEC(T64, ZSTD),
    timestamp Int64 CODEC(T64, ZSTD),
    state LowCardinality(String) DEFAULT '',
    written_by Int64 DEFAULT 0 CODEC(ZSTD),
    written_at Int64 DEFAULT 0 CODEC(T64, ZSTD),
    type LowCardinality(Nullable(String)) CODEC(ZSTD),
    event_id Nullable(String) CODEC(ZSTD),
    source LowCardinality(Nullable(String)) CODEC(ZSTD),
    golem_id LowCardinality(Nullable(String)) CODEC(ZSTD),
    request_id Nullable(String) CODEC(ZSTD),
    strategy_id LowCardinality(Nullable(String)) CODEC(ZSTD),
    subsystem LowCardinality(Nullable(String)) CODEC(ZSTD),
    feature_id LowCardinality(Nullable(String)) CODEC(ZSTD),
    traceparent Nullable(String) CODEC(ZSTD),
    model LowCardinality(Nullable(String)) CODEC(ZSTD),
    provider LowCardinality(Nullable(String)) CODEC(ZSTD),
    tier LowCardinality(Nullable(String)) CODEC(ZSTD),
    purpose LowCardinality(Nullable(String)) CODEC(ZSTD),
    cost_source LowCardinality(Nullable(String)) CODEC(ZSTD),
    pipeline_profile LowCardinality(Nullable(String)) CODEC(ZSTD),
    cache_layer LowCardinality(Nullable(String)) CODEC(ZSTD),
    failed_provider LowCardinality(Nullable(String)) CODEC(ZSTD),
    fallback_provider LowCardinality(Nullable(String)) CODEC(ZSTD),
    error Nullable(String) CODEC(ZSTD),
    error_type LowCardinality(Nullable(String)) CODEC(ZSTD),
    reason LowCardinality(Nullable(String)) CODEC(ZSTD),
    strategy LowCardinality(Nullable(String)) CODEC(ZSTD),
    service_tier LowCardinality(Nullable(String)) CODEC(ZSTD),
    user_id Nullable(String) CODEC(ZSTD),
    session_id Nullable(String) CODEC(ZSTD),
    import_id LowCardinality(Nullable(String)) CODEC(ZSTD),
    response_id Nullable(String) CODEC(ZSTD),
    reported_by LowCardinality(Nullable(String)) CODEC(ZSTD),
    parent_span_id Nullable(String) CODEC(ZSTD),
    merged_reports Nullable(String) CODEC(ZSTD),
    region LowCardinality(Nullable(String)) CODEC(ZSTD),
    priced_as LowCardinality(Nullable(String)) CODEC(ZSTD),
    unpriced_usage LowCardinality(Nullable(String)) CODEC(ZSTD),
    tick Nullable(Int64) CODEC(ZSTD),
    sequence Nullable(Int64) CODEC(ZSTD),
    input_tokens Nullable(Int64) CODEC(ZSTD),
    output_tokens Nullable(Int64) CODEC(ZSTD),
    cache_read_tokens Nullable(Int64) CODEC(ZSTD),
    cache_write_tokens Nullable(Int64) CODEC(ZSTD),
    cache_write_1h_tokens Nullable(Int64) CODEC(ZSTD),
    reasoning_tokens Nullable(Int64) CODEC(ZSTD),
    estimated_input_tokens Nullable(Int64) CODEC(ZSTD),
    tokens_saved_by_routing Nullable(Int64) CODEC(ZSTD),
    tokens_saved_by_compression Nullable(Int64) CODEC(ZSTD),
    tokens_saved_by_tool_pruning Nullable(Int64) CODEC(ZSTD),
    tokens_before Nullable(Int64) CODEC(ZSTD),
    tokens_after Nullable(Int64) CODEC(ZSTD),
    entries Nullable(Int64) CODEC(ZSTD),
    max_entries Nullable(Int64) CODEC(ZSTD),
    count Nullable(Int64) CODEC(ZSTD),
    cost_nanos Nullable(Int64) CODEC(ZSTD),
    spread_nanos Nullable(Int64) CODEC(ZSTD),
    naive_cost_nanos Nullable(Int64) CODEC(ZSTD),
    savings_prefix_cache_nanos Nullable(Int64) CODEC(ZSTD),
    savings_tool_pruning_nanos Nullable(Int64) CODEC(ZSTD),
    savings_history_compression_nanos Nullable(Int64) CODEC(ZSTD),
    batch_savings_nanos Nullable(Int64) CODEC(ZSTD),
    received_at Nullable(Int64) CODEC(ZSTD),
    sent_amounts Nullable(Int64) CODEC(ZSTD),
    request_count Nullable(Int64) CODEC(ZSTD),
    input_audio_tokens Nullable(Int64) CODEC(ZSTD),
    output_audio_tokens Nullable(Int64) CODEC(ZSTD),
    cache_audio_read_tokens Nullable(Int64) CODEC(ZSTD),
    input_image_tokens Nullable(Int64) CODEC(ZSTD),
    output_image_tokens Nullable(Int64) CODEC(ZSTD),
    cache_image_read_tokens Nullable(Int64) CODEC(ZSTD),
    input_video_tokens Nullable(Int64) CODEC(ZSTD),
    output_video_tokens Nullable(Int64) CODEC(ZSTD),
    cache_video_read_tokens Nullable(Int64) CODEC(ZSTD),
    output_citation_tokens Nullable(Int64) CODEC(ZSTD),
    web_searches Nullable(Int64) CODEC(ZSTD),
    social_searches Nullable(Int64) CODEC(ZSTD),
    storage_searches Nullable(Int64) CODEC(ZSTD),
    rerank_searches Nullable(Int64) CODEC(ZSTD),
    code_executions Nullable(Int64) CODEC(ZSTD),
    generated_images Nullable(Int64) CODEC(ZSTD),
    input_characters Nullable(Int64) CODEC(ZSTD),
    input_text_messages Nullable(Int64) CODEC(ZSTD),
    input_document_pages Nullable(Int64) CODEC(ZSTD),
    input_annotated_document_pages Nullable(Int64) CODEC(ZSTD),
    input_pixels Nullable(Int64) CODEC(ZSTD),
    diem_credits Nullable(Float64) CODEC(ZSTD),
    input_audio_seconds Nullable(Float64) CODEC(ZSTD),
    output_audio_seconds Nullable(Float64) CODEC(ZSTD),
    latency_ms Nullable(Float32) CODEC(ZSTD),
    time_to_first_token_ms Nullable(Float32) CODEC(ZSTD),
    pipeline_ms Nullable(Float32) CODEC(ZSTD),
    l1_ms Nullable(Float32) CODEC(ZSTD),
    l2_ms Nullable(Float32) CODEC(ZSTD),
    l3_ms Nullable(Float32) CODEC(ZSTD),
    l4_ms Nullable(Float32) CODEC(ZSTD),
    l5_ms Nullable(Float32) CODEC(ZSTD),
    l6_ms Nullable(Float32) CODEC(ZSTD),
    l7_ms Nullable(Float32) CODEC(ZSTD),
    l8_ms Nullable(Float32) CODEC(ZSTD),
    similarity Nullable(Float32) CODEC(ZSTD),
    estimated Nullable(Bool) CODEC(ZSTD),
    stale Nullable(Bool) CODEC(ZSTD),
    thread_id Nullable(String) CODEC(ZSTD),
    cache_miss LowCardinality(Nullable(String)) CODEC(ZSTD),
    cache_miss_evidence LowCardinality(Nullable(String)) CODEC(ZSTD),
    cache_miss_at LowCardinality(Nullable(String)) CODEC(ZSTD),
    cache_missed_tokens Nullable(Int64) CODEC(ZSTD),
    cache_waste_nanos Nullable(Int64) CODEC(ZSTD),
    cache_idle_ms Nullable(Int64) CODEC(ZSTD),
    provider_cache_miss LowCardinality(Nullable(String)) CODEC(ZSTD),
    tools_hash Nullable(String) CODEC(ZSTD),
    system_hash Nullable(String) CODEC(ZSTD),
    settings_hash Nullable(String) CODEC(ZSTD),
    cache_breakpoints Nullable(String) CODEC(ZSTD),
    preamble_share Nullable(Float32) CODEC(ZSTD),
    history_digest Nullable(String) CODEC(ZSTD),
    diagnosed_at Nullable(Int64) CODEC(ZSTD),
    tags Nullable(String) CODEC(ZSTD),
    tags_left_out Nullable(String) CODEC(ZSTD),
    error_message Nullable(String) CODEC(ZSTD),
    correction_id Nullable(String) CODEC(ZSTD),
    correction_kind LowCardinality(Nullable(String)) CODEC(ZSTD),
    corrected_by LowCardinality(Nullable(String)) CODEC(ZSTD),
    correction_reason LowCardinality(Nullable(String)) CODEC(ZSTD),
    corrected_at Nullable(Int64) CODEC(ZSTD),
    spend_change_nanos Nullable(Int64) CODEC(ZSTD),
    correction_tags LowCardinality(Nullable(String)) CODEC(ZSTD),
    INDEX arrivals received_at TYPE minmax GRANULARITY 64,
    INDEX diagnoses diagnosed_at TYPE minmax GRANULARITY 64,
    INDEX writes written_at TYPE minmax GRANULARITY 64
)
ENGINE = ReplicatedReplacingMergeTree('/clickhouse/tables/{shard}/{database}/{table}', '{replica}', precedence)
PARTITION BY greatest(intDiv(timestamp, 86400000), 18262)
ORDER BY (tenant_id, timestamp, identity)
SETTINGS index_granularity = 512, fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1
COMMENT 'bardo-gateway format 3';

CREATE TABLE IF NOT EXISTS events ON CLUSTER '{cluster}' AS events_local
ENGINE = Distributed('{cluster}', currentDatabase(), events_local, cityHash64(identity))
COMMENT 'bardo-gateway format 3';

CREATE TABLE IF NOT EXISTS analytics_local ON CLUSTER '{cluster}' (
    tenant_id LowCardinality(String),
    identity FixedString(16) CODEC(NONE) SETTINGS (min_compress_block_size = 4096),
    precedence UInt64 DEFAULT bitNot(toUInt64(toUnixTimestamp64Micro(now64(6)))) CODEC(T64, ZSTD),
    timestamp Int64 CODEC(T64, ZSTD),
    event_id Nullable(String) CODEC(ZSTD),
    event_name LowCardinality(Nullable(String)) CODEC(ZSTD),
    installation_id Nullable(String) CODEC(ZSTD),
    instance_id Nullable(String) CODEC(ZSTD),
    deployment_mode LowCardinality(Nullable(String)) CODEC(ZSTD),
    session_id Nullable(String) CODEC(ZSTD),
    commit_hash LowCardinality(Nullable(String)) CODEC(ZSTD),
    app_version LowCardinality(Nullable(String)) CODEC(ZSTD),
    platform LowCardinality(Nullable(String)) CODEC(ZSTD),
    module LowCardinality(Nullable(String)) CODEC(ZSTD),
    owner_module LowCardinality(Nullable(String)) CODEC(ZSTD),
    execution_kind LowCardinality(Nullable(String)) CODEC(ZSTD),
    loop_stage LowCardinality(Nullable(String)) CODEC(ZSTD),
    outcome LowCardinality(Nullable(String)) CODEC(ZSTD),
    error_category LowCardinality(Nullable(String)) CODEC(ZSTD),
    phase LowCardinality(Nullable(String)) CODEC(ZSTD),
    provider LowCardinality(Nullable(String)) CODEC(ZSTD),
    model LowCardinality(Nullable(String)) CODEC(ZSTD),
    provider_base_url LowCardinality(Nullable(String)) CODEC(ZSTD),
    code LowCardinality(Nullable(String)) CODEC(ZSTD),
    failed_provider LowCardinality(Nullable(String)) CODEC(ZSTD),
    fallback_provider LowCardinality(Nullable(String)) CODEC(ZSTD),
    properties Nullable(String) CODEC(ZSTD),
    is_failure Nullable(Bool) CODEC(ZSTD),
    is_fallback Nullable(Bool) CODEC(ZSTD)
)
ENGINE = ReplicatedReplacingMergeTree('/clickhouse/tables/{shard}/{database}/{table}', '{replica}', precedence)
PARTITION BY greatest(intDiv(timestamp, 86400000), 18262)
ORDER BY (tenant_id, timestamp, identity)
SETTINGS index_granularity = 512, fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1
COMMENT 'bardo-gateway format 3';

CREATE TABLE IF NOT EXISTS analytics ON CLUSTER '{cluster}' AS analytics_local
ENGINE = Distributed('{cluster}', currentDatabase(), analytics_local, cityHash64(identity))
COMMENT 'bardo-gateway format 3';

CREATE TABLE IF NOT EXISTS records_local ON CLUSTER '{cluster}' (
    kind String,
    name String,
    value String,
    precedence UInt64 DEFAULT toUInt64(toUnixTimestamp64Micro(now64(6)))
)
ENGINE = ReplicatedReplacingMergeTree('/clickhouse/tables/{shard}/{database}/{table}', '{replica}', precedence)
ORDER BY (kind, name)
SETTINGS index_granularity = 512, fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1
COMMENT 'bardo-gateway format 3';

CREATE TABLE IF NOT EXISTS records ON CLUSTER '{cluster}' AS records_local
ENGINE = Distributed('{cluster}', currentDatabase(), records_local, cityHash64(name))
COMMENT 'bardo-gateway format 3';
