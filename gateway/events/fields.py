"""Every field of an event and every column of the ledger, each declared once.

The limits, the columns of both stores and their migrations, the filters, groupings and flags, the
headers and attributes, and the exports all follow from `TABLE`. The proto file says which events
carry a field. A row that is in no event is a column that the gateway fills in.
"""

from typing import Literal, NamedTuple


class Range(NamedTuple):
    """The inclusive limits of a number.

    A value outside them is the sender's mistake. Values inside them cannot overflow a sum.
    """

    low: float
    high: float


class Values(NamedTuple):
    """What a field may hold: a Python type, the type of its column, and a number's limits."""

    kind: type
    stored_as: Literal["few_texts", "text", "int64", "nanos", "float64", "float32", "bool"]
    range: Range | None = None


NAME = Values(str, "few_texts")
ID = Values(str, "text")
TEXTS = Values(list, "text")
TAGS = Values(dict, "text")  # in a batch too, as `tags.pack` writes them
FLAG = Values(bool, "bool")
INTEGER = Values(int, "int64")
TOKENS = Values(int, "int64", Range(0, 10**10))
COUNT = Values(int, "int64", Range(0, 10**12))
ORDINAL = Values(int, "int64", Range(0, 2**63 - 1))
USD = Values(float, "nanos", Range(0, 10**6))
SPREAD_USD = Values(float, "nanos", Range(0, 10**7))  # `spread_pct` can be up to 1,000
SIGNED_USD = Values(float, "nanos", Range(-(10**6), 10**6))
DECIMAL = Values(float, "float64", Range(0, 10**9))
# Seven digits are plenty for a duration, at half the disk.
MILLIS = Values(float, "float32", Range(0, 7 * 86_400_000))
# A cosine computed in single precision can come out slightly over one.
FRACTION = Values(float, "float32", Range(0, 1.001))


class Field(NamedTuple):
    """One row of the table. A name means the same in every event type, so they share a column."""

    name: str
    values: Values
    dimension: str | None = None
    """Its name as a filter, a flag and a grouping."""
    groups: bool = True
    """Whether the dimension is a grouping as well as a filter."""
    is_owner: bool = False
    """Whether it says whose call it was, so that a header, a parameter or an attribute may give it."""
    is_personal: bool = False
    """Whether an e-mail address or an overlong value is hashed. No value gets its event rejected."""
    is_stored: bool = True
    is_exported: bool = True

    @property
    def kind(self) -> type:
        """The Python type of its values."""
        return self.values.kind

    @property
    def range(self) -> Range | None:
        """The limits of its values, if they are numbers that have any."""
        return self.values.range

    @property
    def column(self) -> str:
        """The name of its column. Dollars are stored as whole nano-dollars."""
        is_money = self.values.stored_as == "nanos"
        return self.name.replace("_usd", "_nanos") if is_money else self.name


# The order is that of the exports' columns, so a new row goes last.
TABLE = (
    Field("token_count", TOKENS, is_stored=False),
    Field("input_excludes_cache", FLAG, is_stored=False),
    Field("savings_usd", USD, is_stored=False),
    Field("problem", NAME, is_stored=False),
    Field("timestamp", INTEGER),
    Field("type", NAME),
    Field("tenant_id", NAME),
    Field("event_id", ID, dimension="event_id", groups=False),
    Field("source", NAME, dimension="source"),
    Field("golem_id", NAME, dimension="golem", is_owner=True),
    Field("request_id", ID),
    Field("strategy_id", NAME, dimension="strategy", is_owner=True),
    Field("subsystem", NAME, dimension="subsystem", is_owner=True),
    Field("feature_id", NAME, dimension="feature", is_owner=True),
    Field("traceparent", ID),
    Field("model", NAME, dimension="model"),
    Field("provider", NAME, dimension="provider"),
    Field("tier", NAME, dimension="tier"),
    Field("purpose", NAME, dimension="purpose"),
    Field("cost_source", NAME, dimension="cost_source"),
    Field("pipeline_profile", NAME),
    Field("cache_layer", NAME),
    Field("failed_provider", NAME),
    Field("fallback_provider", NAME),
    Field("error", ID),
    Field("error_type", NAME, dimension="error_type", groups=False),
    Field("reason", NAME),
    Field("strategy", NAME),
    Field("service_tier", NAME, dimension="service_tier"),
    Field("user_id", ID, dimension="user", is_owner=True, is_personal=True),
    Field("session_id", ID, dimension="session", is_owner=True, is_personal=True),
    Field("import_id", NAME),
    Field("response_id", ID),
    Field("reported_by", NAME),
    Field("parent_span_id", ID),
    Field("merged_reports", ID),
    Field("region", NAME),
    Field("priced_as", NAME),
    Field("unpriced_usage", NAME),
    Field("tick", ORDINAL),
    Field("sequence", ORDINAL),
    Field("input_tokens", TOKENS),
    Field("output_tokens", TOKENS),
    Field("cache_read_tokens", TOKENS),
    Field("cache_write_tokens", TOKENS),
    Field("cache_write_1h_tokens", TOKENS),
    Field("reasoning_tokens", TOKENS),
    Field("estimated_input_tokens", TOKENS),
    Field("tokens_saved_by_routing", TOKENS),
    Field("tokens_saved_by_compression", TOKENS),
    Field("tokens_saved_by_tool_pruning", TOKENS),
    Field("tokens_before", TOKENS),
    Field("tokens_after", TOKENS),
    Field("entries", COUNT),
    Field("max_entries", COUNT),
    Field("count", COUNT),
    Field("cost_usd", USD),
    Field("spread_usd", SPREAD_USD),
    Field("naive_cost_usd", USD),
    Field("savings_prefix_cache_usd", SIGNED_USD),
    Field("savings_tool_pruning_usd", USD),
    Field("savings_history_compression_usd", USD),
    Field("batch_savings_usd", USD),
    Field("received_at", INTEGER, is_exported=False),
    Field("sent_amounts", INTEGER, is_exported=False),
    Field("request_count", COUNT),
    Field("input_audio_tokens", TOKENS),
    Field("output_audio_tokens", TOKENS),
    Field("cache_audio_read_tokens", TOKENS),
    Field("input_image_tokens", TOKENS),
    Field("output_image_tokens", TOKENS),
    Field("cache_image_read_tokens", TOKENS),
    Field("input_video_tokens", TOKENS),
    Field("output_video_tokens", TOKENS),
    Field("cache_video_read_tokens", TOKENS),
    Field("output_citation_tokens", TOKENS),
    Field("web_searches", TOKENS),
    Field("social_searches", TOKENS),
    Field("storage_searches", TOKENS),
    Field("rerank_searches", TOKENS),
    Field("code_executions", TOKENS),
    Field("generated_images", TOKENS),
    Field("input_characters", TOKENS),
    Field("input_text_messages", TOKENS),
    Field("input_document_pages", TOKENS),
    Field("input_annotated_document_pages", TOKENS),
    Field("input_pixels", COUNT),
    Field("diem_credits", DECIMAL),
    Field("input_audio_seconds", DECIMAL),
    Field("output_audio_seconds", DECIMAL),
    Field("latency_ms", MILLIS),
    Field("time_to_first_token_ms", MILLIS),
    Field("pipeline_ms", MILLIS),
    Field("l1_ms", MILLIS),
    Field("l2_ms", MILLIS),
    Field("l3_ms", MILLIS),
    Field("l4_ms", MILLIS),
    Field("l5_ms", MILLIS),
    Field("l6_ms", MILLIS),
    Field("l7_ms", MILLIS),
    Field("l8_ms", MILLIS),
    Field("similarity", FRACTION),
    Field("estimated", FLAG),
    Field("stale", FLAG),
    Field("thread_id", ID, dimension="thread", is_owner=True, is_personal=True),
    Field("cache_miss", NAME, dimension="cache_miss"),
    Field("cache_miss_evidence", NAME),
    Field("cache_miss_at", NAME),
    Field("cache_missed_tokens", TOKENS),
    Field("cache_waste_usd", USD),
    Field("cache_idle_ms", INTEGER),
    Field("provider_cache_miss", NAME, is_personal=True),
    Field("tools_hash", ID, is_personal=True),
    Field("system_hash", ID, is_personal=True),
    Field("settings_hash", ID, is_personal=True),
    Field("cache_breakpoints", ID, is_personal=True),
    Field("preamble_share", FRACTION),
    Field("message_hashes", TEXTS, is_stored=False),
    Field("history_digest", ID, is_exported=False),
    Field("diagnosed_at", INTEGER, is_exported=False),
    Field("tags", TAGS),
    Field("tags_left_out", ID),
    Field("error_message", ID),
)

DIMENSIONS = {field.dimension: field for field in TABLE if field.dimension}
OWNERS = {name: field for name, field in DIMENSIONS.items() if field.is_owner}
PERSONAL_IDS = tuple(field.name for field in TABLE if field.is_personal)
