from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class PublishRequest(_message.Message):
    __slots__ = ("events", "from_instrumentation")
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    FROM_INSTRUMENTATION_FIELD_NUMBER: _ClassVar[int]
    events: _containers.RepeatedCompositeFieldContainer[GolemEvent]
    from_instrumentation: bool
    def __init__(self, events: _Optional[_Iterable[_Union[GolemEvent, _Mapping]]] = ..., from_instrumentation: _Optional[bool] = ...) -> None: ...

class PublishAnalyticsRequest(_message.Message):
    __slots__ = ("events",)
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    events: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, events: _Optional[_Iterable[str]] = ...) -> None: ...

class PublishResponse(_message.Message):
    __slots__ = ("accepted", "duplicates", "ignored", "rejected", "stopped")
    ACCEPTED_FIELD_NUMBER: _ClassVar[int]
    DUPLICATES_FIELD_NUMBER: _ClassVar[int]
    IGNORED_FIELD_NUMBER: _ClassVar[int]
    REJECTED_FIELD_NUMBER: _ClassVar[int]
    STOPPED_FIELD_NUMBER: _ClassVar[int]
    accepted: int
    duplicates: int
    ignored: int
    rejected: _containers.RepeatedCompositeFieldContainer[Rejection]
    stopped: _containers.RepeatedCompositeFieldContainer[Stopped]
    def __init__(self, accepted: _Optional[int] = ..., duplicates: _Optional[int] = ..., ignored: _Optional[int] = ..., rejected: _Optional[_Iterable[_Union[Rejection, _Mapping]]] = ..., stopped: _Optional[_Iterable[_Union[Stopped, _Mapping]]] = ...) -> None: ...

class Stopped(_message.Message):
    __slots__ = ("tenant_id", "golem_id", "reason")
    TENANT_ID_FIELD_NUMBER: _ClassVar[int]
    GOLEM_ID_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    tenant_id: str
    golem_id: str
    reason: str
    def __init__(self, tenant_id: _Optional[str] = ..., golem_id: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...

class GateRequest(_message.Message):
    __slots__ = ("tenant_id", "golem_id", "feature_id", "user_id", "session_id", "provider", "models", "tags")
    class TagsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    TENANT_ID_FIELD_NUMBER: _ClassVar[int]
    GOLEM_ID_FIELD_NUMBER: _ClassVar[int]
    FEATURE_ID_FIELD_NUMBER: _ClassVar[int]
    USER_ID_FIELD_NUMBER: _ClassVar[int]
    SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    PROVIDER_FIELD_NUMBER: _ClassVar[int]
    MODELS_FIELD_NUMBER: _ClassVar[int]
    TAGS_FIELD_NUMBER: _ClassVar[int]
    tenant_id: str
    golem_id: str
    feature_id: str
    user_id: str
    session_id: str
    provider: str
    models: _containers.RepeatedScalarFieldContainer[str]
    tags: _containers.ScalarMap[str, str]
    def __init__(self, tenant_id: _Optional[str] = ..., golem_id: _Optional[str] = ..., feature_id: _Optional[str] = ..., user_id: _Optional[str] = ..., session_id: _Optional[str] = ..., provider: _Optional[str] = ..., models: _Optional[_Iterable[str]] = ..., tags: _Optional[_Mapping[str, str]] = ...) -> None: ...

class GateResponse(_message.Message):
    __slots__ = ("blocked", "status", "reason", "retry_after_seconds")
    BLOCKED_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    RETRY_AFTER_SECONDS_FIELD_NUMBER: _ClassVar[int]
    blocked: bool
    status: str
    reason: str
    retry_after_seconds: int
    def __init__(self, blocked: _Optional[bool] = ..., status: _Optional[str] = ..., reason: _Optional[str] = ..., retry_after_seconds: _Optional[int] = ...) -> None: ...

class Rejection(_message.Message):
    __slots__ = ("index", "reason")
    INDEX_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    index: int
    reason: str
    def __init__(self, index: _Optional[int] = ..., reason: _Optional[str] = ...) -> None: ...

class SubscribeRequest(_message.Message):
    __slots__ = ("types", "tenant_ids", "golem_ids", "cursor", "batched")
    TYPES_FIELD_NUMBER: _ClassVar[int]
    TENANT_IDS_FIELD_NUMBER: _ClassVar[int]
    GOLEM_IDS_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    BATCHED_FIELD_NUMBER: _ClassVar[int]
    types: _containers.RepeatedScalarFieldContainer[str]
    tenant_ids: _containers.RepeatedScalarFieldContainer[str]
    golem_ids: _containers.RepeatedScalarFieldContainer[str]
    cursor: str
    batched: bool
    def __init__(self, types: _Optional[_Iterable[str]] = ..., tenant_ids: _Optional[_Iterable[str]] = ..., golem_ids: _Optional[_Iterable[str]] = ..., cursor: _Optional[str] = ..., batched: _Optional[bool] = ...) -> None: ...

class SubscribeResponse(_message.Message):
    __slots__ = ("cursor", "event", "lagged", "batch")
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    EVENT_FIELD_NUMBER: _ClassVar[int]
    LAGGED_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    cursor: str
    event: GolemEvent
    lagged: Lagged
    batch: _containers.RepeatedCompositeFieldContainer[SubscribeResponse]
    def __init__(self, cursor: _Optional[str] = ..., event: _Optional[_Union[GolemEvent, _Mapping]] = ..., lagged: _Optional[_Union[Lagged, _Mapping]] = ..., batch: _Optional[_Iterable[_Union[SubscribeResponse, _Mapping]]] = ...) -> None: ...

class Lagged(_message.Message):
    __slots__ = ("skipped", "restarted")
    SKIPPED_FIELD_NUMBER: _ClassVar[int]
    RESTARTED_FIELD_NUMBER: _ClassVar[int]
    skipped: int
    restarted: bool
    def __init__(self, skipped: _Optional[int] = ..., restarted: _Optional[bool] = ...) -> None: ...

class GolemEvent(_message.Message):
    __slots__ = ("event_id", "timestamp", "tenant_id", "golem_id", "tick", "sequence", "request_id", "strategy_id", "subsystem", "feature_id", "traceparent", "import_id", "user_id", "session_id", "thread_id", "tags", "inference_start", "inference_token", "inference_end", "cache_hit", "provider_fallback", "inference_error", "cache_stats", "cache_invalidation", "compaction_triggered", "other_event", "golem_stopped")
    class TagsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    EVENT_ID_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_FIELD_NUMBER: _ClassVar[int]
    TENANT_ID_FIELD_NUMBER: _ClassVar[int]
    GOLEM_ID_FIELD_NUMBER: _ClassVar[int]
    TICK_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    STRATEGY_ID_FIELD_NUMBER: _ClassVar[int]
    SUBSYSTEM_FIELD_NUMBER: _ClassVar[int]
    FEATURE_ID_FIELD_NUMBER: _ClassVar[int]
    TRACEPARENT_FIELD_NUMBER: _ClassVar[int]
    IMPORT_ID_FIELD_NUMBER: _ClassVar[int]
    USER_ID_FIELD_NUMBER: _ClassVar[int]
    SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    THREAD_ID_FIELD_NUMBER: _ClassVar[int]
    TAGS_FIELD_NUMBER: _ClassVar[int]
    INFERENCE_START_FIELD_NUMBER: _ClassVar[int]
    INFERENCE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    INFERENCE_END_FIELD_NUMBER: _ClassVar[int]
    CACHE_HIT_FIELD_NUMBER: _ClassVar[int]
    PROVIDER_FALLBACK_FIELD_NUMBER: _ClassVar[int]
    INFERENCE_ERROR_FIELD_NUMBER: _ClassVar[int]
    CACHE_STATS_FIELD_NUMBER: _ClassVar[int]
    CACHE_INVALIDATION_FIELD_NUMBER: _ClassVar[int]
    COMPACTION_TRIGGERED_FIELD_NUMBER: _ClassVar[int]
    OTHER_EVENT_FIELD_NUMBER: _ClassVar[int]
    GOLEM_STOPPED_FIELD_NUMBER: _ClassVar[int]
    event_id: str
    timestamp: int
    tenant_id: str
    golem_id: str
    tick: int
    sequence: int
    request_id: str
    strategy_id: str
    subsystem: str
    feature_id: str
    traceparent: str
    import_id: str
    user_id: str
    session_id: str
    thread_id: str
    tags: _containers.ScalarMap[str, str]
    inference_start: InferenceStart
    inference_token: InferenceToken
    inference_end: InferenceEnd
    cache_hit: CacheHit
    provider_fallback: ProviderFallback
    inference_error: InferenceError
    cache_stats: CacheStats
    cache_invalidation: CacheInvalidation
    compaction_triggered: CompactionTriggered
    other_event: OtherEvent
    golem_stopped: GolemStopped
    def __init__(self, event_id: _Optional[str] = ..., timestamp: _Optional[int] = ..., tenant_id: _Optional[str] = ..., golem_id: _Optional[str] = ..., tick: _Optional[int] = ..., sequence: _Optional[int] = ..., request_id: _Optional[str] = ..., strategy_id: _Optional[str] = ..., subsystem: _Optional[str] = ..., feature_id: _Optional[str] = ..., traceparent: _Optional[str] = ..., import_id: _Optional[str] = ..., user_id: _Optional[str] = ..., session_id: _Optional[str] = ..., thread_id: _Optional[str] = ..., tags: _Optional[_Mapping[str, str]] = ..., inference_start: _Optional[_Union[InferenceStart, _Mapping]] = ..., inference_token: _Optional[_Union[InferenceToken, _Mapping]] = ..., inference_end: _Optional[_Union[InferenceEnd, _Mapping]] = ..., cache_hit: _Optional[_Union[CacheHit, _Mapping]] = ..., provider_fallback: _Optional[_Union[ProviderFallback, _Mapping]] = ..., inference_error: _Optional[_Union[InferenceError, _Mapping]] = ..., cache_stats: _Optional[_Union[CacheStats, _Mapping]] = ..., cache_invalidation: _Optional[_Union[CacheInvalidation, _Mapping]] = ..., compaction_triggered: _Optional[_Union[CompactionTriggered, _Mapping]] = ..., other_event: _Optional[_Union[OtherEvent, _Mapping]] = ..., golem_stopped: _Optional[_Union[GolemStopped, _Mapping]] = ...) -> None: ...

class InferenceStart(_message.Message):
    __slots__ = ("model", "tier", "estimated_input_tokens", "pipeline_profile")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    TIER_FIELD_NUMBER: _ClassVar[int]
    ESTIMATED_INPUT_TOKENS_FIELD_NUMBER: _ClassVar[int]
    PIPELINE_PROFILE_FIELD_NUMBER: _ClassVar[int]
    model: str
    tier: str
    estimated_input_tokens: int
    pipeline_profile: str
    def __init__(self, model: _Optional[str] = ..., tier: _Optional[str] = ..., estimated_input_tokens: _Optional[int] = ..., pipeline_profile: _Optional[str] = ...) -> None: ...

class InferenceToken(_message.Message):
    __slots__ = ("model", "tier", "token_count")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    TIER_FIELD_NUMBER: _ClassVar[int]
    TOKEN_COUNT_FIELD_NUMBER: _ClassVar[int]
    model: str
    tier: str
    token_count: int
    def __init__(self, model: _Optional[str] = ..., tier: _Optional[str] = ..., token_count: _Optional[int] = ...) -> None: ...

class InferenceEnd(_message.Message):
    __slots__ = ("model", "tier", "input_tokens", "output_tokens", "cache_read_tokens", "cost_usd", "latency_ms", "provider", "purpose", "cache_write_tokens", "cache_write_1h_tokens", "reasoning_tokens", "input_excludes_cache", "estimated", "time_to_first_token_ms", "spread_usd", "naive_cost_usd", "tokens_saved_by_routing", "tokens_saved_by_compression", "tokens_saved_by_tool_pruning", "savings_prefix_cache_usd", "savings_tool_pruning_usd", "savings_history_compression_usd", "batch_savings_usd", "diem_credits", "service_tier", "response_id", "reported_by", "parent_span_id", "pipeline_profile", "l1_ms", "l2_ms", "l3_ms", "l4_ms", "l5_ms", "l6_ms", "l7_ms", "l8_ms", "pipeline_ms", "region", "unpriced_usage", "input_audio_tokens", "output_audio_tokens", "cache_audio_read_tokens", "input_image_tokens", "output_image_tokens", "cache_image_read_tokens", "input_video_tokens", "output_video_tokens", "cache_video_read_tokens", "output_citation_tokens", "web_searches", "social_searches", "storage_searches", "rerank_searches", "code_executions", "generated_images", "input_characters", "input_text_messages", "input_document_pages", "input_annotated_document_pages", "input_pixels", "input_audio_seconds", "output_audio_seconds", "request_count", "tools_hash", "system_hash", "settings_hash", "message_hashes", "provider_cache_miss", "cache_breakpoints", "preamble_share", "error_message")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    TIER_FIELD_NUMBER: _ClassVar[int]
    INPUT_TOKENS_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_TOKENS_FIELD_NUMBER: _ClassVar[int]
    CACHE_READ_TOKENS_FIELD_NUMBER: _ClassVar[int]
    COST_USD_FIELD_NUMBER: _ClassVar[int]
    LATENCY_MS_FIELD_NUMBER: _ClassVar[int]
    PROVIDER_FIELD_NUMBER: _ClassVar[int]
    PURPOSE_FIELD_NUMBER: _ClassVar[int]
    CACHE_WRITE_TOKENS_FIELD_NUMBER: _ClassVar[int]
    CACHE_WRITE_1H_TOKENS_FIELD_NUMBER: _ClassVar[int]
    REASONING_TOKENS_FIELD_NUMBER: _ClassVar[int]
    INPUT_EXCLUDES_CACHE_FIELD_NUMBER: _ClassVar[int]
    ESTIMATED_FIELD_NUMBER: _ClassVar[int]
    TIME_TO_FIRST_TOKEN_MS_FIELD_NUMBER: _ClassVar[int]
    SPREAD_USD_FIELD_NUMBER: _ClassVar[int]
    NAIVE_COST_USD_FIELD_NUMBER: _ClassVar[int]
    TOKENS_SAVED_BY_ROUTING_FIELD_NUMBER: _ClassVar[int]
    TOKENS_SAVED_BY_COMPRESSION_FIELD_NUMBER: _ClassVar[int]
    TOKENS_SAVED_BY_TOOL_PRUNING_FIELD_NUMBER: _ClassVar[int]
    SAVINGS_PREFIX_CACHE_USD_FIELD_NUMBER: _ClassVar[int]
    SAVINGS_TOOL_PRUNING_USD_FIELD_NUMBER: _ClassVar[int]
    SAVINGS_HISTORY_COMPRESSION_USD_FIELD_NUMBER: _ClassVar[int]
    BATCH_SAVINGS_USD_FIELD_NUMBER: _ClassVar[int]
    DIEM_CREDITS_FIELD_NUMBER: _ClassVar[int]
    SERVICE_TIER_FIELD_NUMBER: _ClassVar[int]
    RESPONSE_ID_FIELD_NUMBER: _ClassVar[int]
    REPORTED_BY_FIELD_NUMBER: _ClassVar[int]
    PARENT_SPAN_ID_FIELD_NUMBER: _ClassVar[int]
    PIPELINE_PROFILE_FIELD_NUMBER: _ClassVar[int]
    L1_MS_FIELD_NUMBER: _ClassVar[int]
    L2_MS_FIELD_NUMBER: _ClassVar[int]
    L3_MS_FIELD_NUMBER: _ClassVar[int]
    L4_MS_FIELD_NUMBER: _ClassVar[int]
    L5_MS_FIELD_NUMBER: _ClassVar[int]
    L6_MS_FIELD_NUMBER: _ClassVar[int]
    L7_MS_FIELD_NUMBER: _ClassVar[int]
    L8_MS_FIELD_NUMBER: _ClassVar[int]
    PIPELINE_MS_FIELD_NUMBER: _ClassVar[int]
    REGION_FIELD_NUMBER: _ClassVar[int]
    UNPRICED_USAGE_FIELD_NUMBER: _ClassVar[int]
    INPUT_AUDIO_TOKENS_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_AUDIO_TOKENS_FIELD_NUMBER: _ClassVar[int]
    CACHE_AUDIO_READ_TOKENS_FIELD_NUMBER: _ClassVar[int]
    INPUT_IMAGE_TOKENS_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_IMAGE_TOKENS_FIELD_NUMBER: _ClassVar[int]
    CACHE_IMAGE_READ_TOKENS_FIELD_NUMBER: _ClassVar[int]
    INPUT_VIDEO_TOKENS_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_VIDEO_TOKENS_FIELD_NUMBER: _ClassVar[int]
    CACHE_VIDEO_READ_TOKENS_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_CITATION_TOKENS_FIELD_NUMBER: _ClassVar[int]
    WEB_SEARCHES_FIELD_NUMBER: _ClassVar[int]
    SOCIAL_SEARCHES_FIELD_NUMBER: _ClassVar[int]
    STORAGE_SEARCHES_FIELD_NUMBER: _ClassVar[int]
    RERANK_SEARCHES_FIELD_NUMBER: _ClassVar[int]
    CODE_EXECUTIONS_FIELD_NUMBER: _ClassVar[int]
    GENERATED_IMAGES_FIELD_NUMBER: _ClassVar[int]
    INPUT_CHARACTERS_FIELD_NUMBER: _ClassVar[int]
    INPUT_TEXT_MESSAGES_FIELD_NUMBER: _ClassVar[int]
    INPUT_DOCUMENT_PAGES_FIELD_NUMBER: _ClassVar[int]
    INPUT_ANNOTATED_DOCUMENT_PAGES_FIELD_NUMBER: _ClassVar[int]
    INPUT_PIXELS_FIELD_NUMBER: _ClassVar[int]
    INPUT_AUDIO_SECONDS_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_AUDIO_SECONDS_FIELD_NUMBER: _ClassVar[int]
    REQUEST_COUNT_FIELD_NUMBER: _ClassVar[int]
    TOOLS_HASH_FIELD_NUMBER: _ClassVar[int]
    SYSTEM_HASH_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_HASH_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_HASHES_FIELD_NUMBER: _ClassVar[int]
    PROVIDER_CACHE_MISS_FIELD_NUMBER: _ClassVar[int]
    CACHE_BREAKPOINTS_FIELD_NUMBER: _ClassVar[int]
    PREAMBLE_SHARE_FIELD_NUMBER: _ClassVar[int]
    ERROR_MESSAGE_FIELD_NUMBER: _ClassVar[int]
    model: str
    tier: str
    input_tokens: int
    output_tokens: int
    cache_read_tokens: int
    cost_usd: float
    latency_ms: float
    provider: str
    purpose: str
    cache_write_tokens: int
    cache_write_1h_tokens: int
    reasoning_tokens: int
    input_excludes_cache: bool
    estimated: bool
    time_to_first_token_ms: float
    spread_usd: float
    naive_cost_usd: float
    tokens_saved_by_routing: int
    tokens_saved_by_compression: int
    tokens_saved_by_tool_pruning: int
    savings_prefix_cache_usd: float
    savings_tool_pruning_usd: float
    savings_history_compression_usd: float
    batch_savings_usd: float
    diem_credits: float
    service_tier: str
    response_id: str
    reported_by: str
    parent_span_id: str
    pipeline_profile: str
    l1_ms: float
    l2_ms: float
    l3_ms: float
    l4_ms: float
    l5_ms: float
    l6_ms: float
    l7_ms: float
    l8_ms: float
    pipeline_ms: float
    region: str
    unpriced_usage: str
    input_audio_tokens: int
    output_audio_tokens: int
    cache_audio_read_tokens: int
    input_image_tokens: int
    output_image_tokens: int
    cache_image_read_tokens: int
    input_video_tokens: int
    output_video_tokens: int
    cache_video_read_tokens: int
    output_citation_tokens: int
    web_searches: int
    social_searches: int
    storage_searches: int
    rerank_searches: int
    code_executions: int
    generated_images: int
    input_characters: int
    input_text_messages: int
    input_document_pages: int
    input_annotated_document_pages: int
    input_pixels: int
    input_audio_seconds: float
    output_audio_seconds: float
    request_count: int
    tools_hash: str
    system_hash: str
    settings_hash: str
    message_hashes: _containers.RepeatedScalarFieldContainer[str]
    provider_cache_miss: str
    cache_breakpoints: str
    preamble_share: float
    error_message: str
    def __init__(self, model: _Optional[str] = ..., tier: _Optional[str] = ..., input_tokens: _Optional[int] = ..., output_tokens: _Optional[int] = ..., cache_read_tokens: _Optional[int] = ..., cost_usd: _Optional[float] = ..., latency_ms: _Optional[float] = ..., provider: _Optional[str] = ..., purpose: _Optional[str] = ..., cache_write_tokens: _Optional[int] = ..., cache_write_1h_tokens: _Optional[int] = ..., reasoning_tokens: _Optional[int] = ..., input_excludes_cache: _Optional[bool] = ..., estimated: _Optional[bool] = ..., time_to_first_token_ms: _Optional[float] = ..., spread_usd: _Optional[float] = ..., naive_cost_usd: _Optional[float] = ..., tokens_saved_by_routing: _Optional[int] = ..., tokens_saved_by_compression: _Optional[int] = ..., tokens_saved_by_tool_pruning: _Optional[int] = ..., savings_prefix_cache_usd: _Optional[float] = ..., savings_tool_pruning_usd: _Optional[float] = ..., savings_history_compression_usd: _Optional[float] = ..., batch_savings_usd: _Optional[float] = ..., diem_credits: _Optional[float] = ..., service_tier: _Optional[str] = ..., response_id: _Optional[str] = ..., reported_by: _Optional[str] = ..., parent_span_id: _Optional[str] = ..., pipeline_profile: _Optional[str] = ..., l1_ms: _Optional[float] = ..., l2_ms: _Optional[float] = ..., l3_ms: _Optional[float] = ..., l4_ms: _Optional[float] = ..., l5_ms: _Optional[float] = ..., l6_ms: _Optional[float] = ..., l7_ms: _Optional[float] = ..., l8_ms: _Optional[float] = ..., pipeline_ms: _Optional[float] = ..., region: _Optional[str] = ..., unpriced_usage: _Optional[str] = ..., input_audio_tokens: _Optional[int] = ..., output_audio_tokens: _Optional[int] = ..., cache_audio_read_tokens: _Optional[int] = ..., input_image_tokens: _Optional[int] = ..., output_image_tokens: _Optional[int] = ..., cache_image_read_tokens: _Optional[int] = ..., input_video_tokens: _Optional[int] = ..., output_video_tokens: _Optional[int] = ..., cache_video_read_tokens: _Optional[int] = ..., output_citation_tokens: _Optional[int] = ..., web_searches: _Optional[int] = ..., social_searches: _Optional[int] = ..., storage_searches: _Optional[int] = ..., rerank_searches: _Optional[int] = ..., code_executions: _Optional[int] = ..., generated_images: _Optional[int] = ..., input_characters: _Optional[int] = ..., input_text_messages: _Optional[int] = ..., input_document_pages: _Optional[int] = ..., input_annotated_document_pages: _Optional[int] = ..., input_pixels: _Optional[int] = ..., input_audio_seconds: _Optional[float] = ..., output_audio_seconds: _Optional[float] = ..., request_count: _Optional[int] = ..., tools_hash: _Optional[str] = ..., system_hash: _Optional[str] = ..., settings_hash: _Optional[str] = ..., message_hashes: _Optional[_Iterable[str]] = ..., provider_cache_miss: _Optional[str] = ..., cache_breakpoints: _Optional[str] = ..., preamble_share: _Optional[float] = ..., error_message: _Optional[str] = ...) -> None: ...

class CacheHit(_message.Message):
    __slots__ = ("cache_layer", "similarity", "savings_usd", "model", "stale", "pipeline_profile", "l1_ms", "l2_ms", "l3_ms", "l4_ms", "l5_ms", "l6_ms", "l7_ms", "l8_ms", "pipeline_ms")
    CACHE_LAYER_FIELD_NUMBER: _ClassVar[int]
    SIMILARITY_FIELD_NUMBER: _ClassVar[int]
    SAVINGS_USD_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    PIPELINE_PROFILE_FIELD_NUMBER: _ClassVar[int]
    L1_MS_FIELD_NUMBER: _ClassVar[int]
    L2_MS_FIELD_NUMBER: _ClassVar[int]
    L3_MS_FIELD_NUMBER: _ClassVar[int]
    L4_MS_FIELD_NUMBER: _ClassVar[int]
    L5_MS_FIELD_NUMBER: _ClassVar[int]
    L6_MS_FIELD_NUMBER: _ClassVar[int]
    L7_MS_FIELD_NUMBER: _ClassVar[int]
    L8_MS_FIELD_NUMBER: _ClassVar[int]
    PIPELINE_MS_FIELD_NUMBER: _ClassVar[int]
    cache_layer: str
    similarity: float
    savings_usd: float
    model: str
    stale: bool
    pipeline_profile: str
    l1_ms: float
    l2_ms: float
    l3_ms: float
    l4_ms: float
    l5_ms: float
    l6_ms: float
    l7_ms: float
    l8_ms: float
    pipeline_ms: float
    def __init__(self, cache_layer: _Optional[str] = ..., similarity: _Optional[float] = ..., savings_usd: _Optional[float] = ..., model: _Optional[str] = ..., stale: _Optional[bool] = ..., pipeline_profile: _Optional[str] = ..., l1_ms: _Optional[float] = ..., l2_ms: _Optional[float] = ..., l3_ms: _Optional[float] = ..., l4_ms: _Optional[float] = ..., l5_ms: _Optional[float] = ..., l6_ms: _Optional[float] = ..., l7_ms: _Optional[float] = ..., l8_ms: _Optional[float] = ..., pipeline_ms: _Optional[float] = ...) -> None: ...

class ProviderFallback(_message.Message):
    __slots__ = ("failed_provider", "fallback_provider", "error")
    FAILED_PROVIDER_FIELD_NUMBER: _ClassVar[int]
    FALLBACK_PROVIDER_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    failed_provider: str
    fallback_provider: str
    error: str
    def __init__(self, failed_provider: _Optional[str] = ..., fallback_provider: _Optional[str] = ..., error: _Optional[str] = ...) -> None: ...

class InferenceError(_message.Message):
    __slots__ = ("model", "provider", "error_type", "latency_ms", "reported_by", "parent_span_id", "error_message")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    PROVIDER_FIELD_NUMBER: _ClassVar[int]
    ERROR_TYPE_FIELD_NUMBER: _ClassVar[int]
    LATENCY_MS_FIELD_NUMBER: _ClassVar[int]
    REPORTED_BY_FIELD_NUMBER: _ClassVar[int]
    PARENT_SPAN_ID_FIELD_NUMBER: _ClassVar[int]
    ERROR_MESSAGE_FIELD_NUMBER: _ClassVar[int]
    model: str
    provider: str
    error_type: str
    latency_ms: float
    reported_by: str
    parent_span_id: str
    error_message: str
    def __init__(self, model: _Optional[str] = ..., provider: _Optional[str] = ..., error_type: _Optional[str] = ..., latency_ms: _Optional[float] = ..., reported_by: _Optional[str] = ..., parent_span_id: _Optional[str] = ..., error_message: _Optional[str] = ...) -> None: ...

class CacheStats(_message.Message):
    __slots__ = ("cache_layer", "entries", "max_entries")
    CACHE_LAYER_FIELD_NUMBER: _ClassVar[int]
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    MAX_ENTRIES_FIELD_NUMBER: _ClassVar[int]
    cache_layer: str
    entries: int
    max_entries: int
    def __init__(self, cache_layer: _Optional[str] = ..., entries: _Optional[int] = ..., max_entries: _Optional[int] = ...) -> None: ...

class CacheInvalidation(_message.Message):
    __slots__ = ("cache_layer", "reason", "count")
    CACHE_LAYER_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    cache_layer: str
    reason: str
    count: int
    def __init__(self, cache_layer: _Optional[str] = ..., reason: _Optional[str] = ..., count: _Optional[int] = ...) -> None: ...

class CompactionTriggered(_message.Message):
    __slots__ = ("tokens_before", "tokens_after", "strategy")
    TOKENS_BEFORE_FIELD_NUMBER: _ClassVar[int]
    TOKENS_AFTER_FIELD_NUMBER: _ClassVar[int]
    STRATEGY_FIELD_NUMBER: _ClassVar[int]
    tokens_before: int
    tokens_after: int
    strategy: str
    def __init__(self, tokens_before: _Optional[int] = ..., tokens_after: _Optional[int] = ..., strategy: _Optional[str] = ...) -> None: ...

class GolemStopped(_message.Message):
    __slots__ = ("reason",)
    REASON_FIELD_NUMBER: _ClassVar[int]
    reason: str
    def __init__(self, reason: _Optional[str] = ...) -> None: ...

class OtherEvent(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
