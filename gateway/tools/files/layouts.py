"""The files of other tools that `send` knows, and the plain column names that map themselves."""

import re
from collections.abc import Mapping, Set
from typing import NamedTuple

from gateway.events.timestamps import parse_timestamp
from gateway.tools.files import langfuse
from gateway.tools.files.amounts import OPENAI_USAGE_PARTS, OPENROUTER_COST_PARTS
from gateway.tools.files.record import Record, Source, Sum
from gateway.tools.files.rows import squash

_END, _ERROR = "InferenceEnd", "InferenceError"
_TRUE = ("true", "t", "1")
_CURSOR_UNPAID = re.compile("included|free|not charged|no charge")


class FileLayout(NamedTuple):
    """One kind of file: the columns that mark it, and where its fields come from.

    A column that is named as a field needs no entry.
    """

    name: str
    marks: str
    """The columns that such a file always has, separated by spaces."""
    fields: Mapping[str, Source] = {}
    zero_is_unpriced: bool = False
    """Whether the tool writes a cost of zero for a model that it has no price for."""
    refusal: str | None = None
    """Why such a file is not sent."""
    is_bill: bool = False
    """Whether the refusal is lifted for a user who maps the cost."""
    repeats: str = ""
    """Its columns of tokens or money that are parts or sums of those that are read."""
    id_fields: str = ""
    """The fields that tell a row from others, if the rest may differ in the next download."""


def _always(value: object) -> Source:
    return lambda _: value


def _first(*expressions: str) -> Source:
    return lambda row: row.get(*expressions)


def _prefixed(prefix: str, column: str) -> Source:
    return lambda row: row.get(column) and f"{prefix}:{row.get(column)}"


def _litellm_type(row: Record) -> str:
    if row.text("status", "metadata.status") == "failure":
        return _ERROR
    return "CacheHit" if row.text("cache_hit") in _TRUE else _END


def _between(start: str, end: str, seconds: str = "") -> Source:
    """Return the source of the time between two columns, or else of a column in seconds."""

    def millis(row: Record) -> object:
        try:
            return max(parse_timestamp(row.get(end)) - parse_timestamp(row.get(start)), 0)
        except ValueError:
            return Sum([row.get(seconds)], 1000) if seconds and row.get(seconds) else None

    return millis


def _langfuse_type(row: Record) -> object:
    if row.text("type") not in ("generation", "embedding"):
        return row.get("type")
    has_failed = row.text("level") == "error" and not any(langfuse.usage(row).values())
    return _ERROR if has_failed else _END


def _cursor_cost(row: Record) -> object:
    """Return what was paid. A row that a plan covers may still show a figure."""
    columns = ("Cost to you", "Cost")
    cost, word = row.get(*columns), row.text(*columns)
    if _CURSOR_UNPAID.search(f"{row.text('Kind')} {word}"):
        return 0
    return None if word.replace(" ", "").isalpha() else cost


def _helicone_type(row: Record) -> str:
    return _ERROR if row.text("response_status").startswith(("4", "5", "-")) else _END


def _anthropic_tier(row: Record) -> object:
    return "fast" if row.text("speed") == "fast" else row.get("service_tier", "usage_type")


def _anthropic_long_context(row: Record) -> str | None:
    """Return a gap for a total of long-context calls, since a total is priced at the base rate."""
    return "long_context" if row.text("context_window").endswith("1m") else None


_ANTHROPIC_TOTAL: Mapping[str, Source] = {
    "type": _always(_END),
    "provider": _always("anthropic"),
    "request_count": _always(0),
    "input_excludes_cache": _always(True),
    "service_tier": _anthropic_tier,
    "region": lambda row: "us" if row.text("inference_geo") == "us" else None,
    "unpriced_usage": _anthropic_long_context,
}
_OPENROUTER: Mapping[str, Source] = {"type": _always(_END), "provider": _always("openrouter")}
_OPENROUTER_CALLS = FileLayout(
    "OpenRouter's calls",
    "generation_id created_at cost_total",
    {
        **_OPENROUTER,
        "event_id": _prefixed("openrouter", "generation_id"),
        "response_id": "generation_id",
        "timestamp": "created_at",
        "model": "model_permaslug",
        "input_tokens": "tokens_prompt",
        "output_tokens": "tokens_completion",
        "reasoning_tokens": "tokens_reasoning",
        "cache_read_tokens": "tokens_cached",
        "cost_usd": "cost_total+byok_usage_inference",
        "latency_ms": "generation_time_ms",
        "user_id": "user",
    },
    repeats=OPENROUTER_COST_PARTS,
)
_LANGFUSE = FileLayout(
    "Langfuse's observations",
    "id type start_time usage_details",
    {
        "type": _langfuse_type,
        "event_id": _prefixed("langfuse", "id"),
        "timestamp": "start_time",
        "model": _first("provided_model_name", "model"),
        "input_tokens": langfuse.tokens("input"),
        "output_tokens": langfuse.tokens("output"),
        "cache_read_tokens": langfuse.part("cached", "cacheread", without=("uncached",)),
        "cache_write_tokens": langfuse.part("cachecreation", "cachewrite"),
        "reasoning_tokens": langfuse.part("reasoning", "thought", "thinking"),
        "unpriced_usage": langfuse.unknown_kinds,
        "cost_usd": _first("total_cost", "cost_details.total", "calculated_total_cost"),
        # Its `latency` is in milliseconds in some versions, and in seconds in others.
        "latency_ms": _between("start_time", "end_time", "latency"),
        "time_to_first_token_ms": _between("start_time", "completion_start_time"),
    },
    zero_is_unpriced=True,
    repeats="""usage input output input_usage output_usage total_usage prompt_tokens
        completion_tokens provided_usage_details cost_details provided_cost_details input_cost
        output_cost calculated_input_cost calculated_output_cost calculated_total_cost input_price
        output_price total_price""",
)
_BILL = "it has charges and no calls: compare it with the ledger with `bardo-gateway reconcile`"

EXPORT = FileLayout("a gateway's export", "")
BATCH_RESULTS = FileLayout("a provider's batch results", "")
FILE_LAYOUTS = (
    FileLayout(
        "an export of corrections",
        "correction_kind corrected_at",
        refusal="its entries were voided or replaced, and would count again",
    ),
    FileLayout(
        "an export of analytics.v2 events",
        "tenant_id event_id event_name is_failure",
        refusal="it holds only a part of each event; `copy-ledger` and `backup` move them whole",
    ),
    FileLayout(
        "a FOCUS file",
        "BilledCost ChargePeriodStart",
        refusal="it sums calls, which would count twice: read it with `bardo-gateway reconcile`",
    ),
    FileLayout("OpenAI's costs", "start_time amount_value", refusal=_BILL, is_bill=True),
    FileLayout("OpenAI's costs", "start_time amount line_item", refusal=_BILL, is_bill=True),
    FileLayout(
        "Anthropic's costs", "usage_date_utc token_type cost_usd", refusal=_BILL, is_bill=True
    ),
    FileLayout("Anthropic's costs", "starting_at amount currency", refusal=_BILL, is_bill=True),
    FileLayout(
        "LiteLLM's spend logs",
        "request_id call_type spend startTime",
        {
            "type": _litellm_type,
            "event_id": _prefixed("litellm", "request_id"),
            "timestamp": "startTime",
            "provider": "custom_llm_provider",
            "input_tokens": "prompt_tokens",
            "output_tokens": "completion_tokens",
            "cache_read_tokens": _first(
                "metadata.usage_object.prompt_tokens_details.cached_tokens",
                "metadata.usage_object.cache_read_input_tokens",
            ),
            "cache_write_tokens": "metadata.usage_object.cache_creation_input_tokens",
            "reasoning_tokens": "metadata.usage_object.completion_tokens_details.reasoning_tokens",
            "cost_usd": "spend",
            "latency_ms": _between("startTime", "endTime"),
            "error_type": "metadata.error_information.error_class",
            "user_id": _first("end_user", "user"),
        },
        zero_is_unpriced=True,
    ),
    _LANGFUSE,
    _LANGFUSE._replace(marks="id type start_time trace_id parent_observation_id usage"),
    FileLayout(
        "Helicone's requests",
        "request_id request_created_at",
        {
            "type": _helicone_type,
            "event_id": _prefixed("helicone", "request_id"),
            "timestamp": "request_created_at",
            "model": _first("response_model", "request_model", "model"),
            "provider": lambda row: row.text("provider") or None,
            # Its counts do not overlap.
            "input_excludes_cache": _always(True),
            "input_tokens": "prompt_tokens+prompt_audio_tokens",
            "output_tokens": "completion_tokens+reasoning_tokens+completion_audio_tokens",
            "input_audio_tokens": "prompt_audio_tokens",
            "output_audio_tokens": "completion_audio_tokens",
            "cache_read_tokens": "prompt_cache_read_tokens",
            "cache_write_tokens": "prompt_cache_write_tokens",
            "latency_ms": "delay_ms",
            "error_type": lambda row: row.text("response_status") or None,
            "response_id": _always(None),  # its column of that name is Helicone's own id
            "user_id": "request_user_id",
            "session_id": _first(
                "request_properties.Helicone-Session-Id", "properties.Helicone-Session-Id"
            ),
        },
        zero_is_unpriced=True,
    ),
    _OPENROUTER_CALLS,
    # With some of its columns taken out.
    _OPENROUTER_CALLS._replace(marks="created_at tokens_prompt model_permaslug"),
    FileLayout(
        "Cursor's usage",
        "Date Model Input_(w/_Cache_Write) Input_(w/o_Cache_Write)",
        {
            "type": lambda row: _END if row.get("Date") else "a row without a date",
            "golem_id": _always("cursor"),
            "provider": _always("cursor"),
            "timestamp": "Date",
            "input_tokens": "Input (w/ Cache Write)+Input (w/o Cache Write)+Cache Read",
            "cache_write_tokens": "Input (w/ Cache Write)",
            "cache_read_tokens": "Cache Read",
            "output_tokens": _first("Output Tokens", "Output"),
            "cost_usd": _cursor_cost,
            "request_count": _always(1),  # A row can be many calls, and so is no long context.
            "user_id": "User",
        },
        repeats="Cost",
        id_fields="timestamp model input_tokens cache_read_tokens cache_write_tokens output_tokens",
    ),
    FileLayout(
        "OpenRouter's daily activity",
        "date model_permaslug usage requests",
        {
            **_OPENROUTER,
            "timestamp": "date",
            "model": "model_permaslug",
            "input_tokens": "prompt_tokens",
            "output_tokens": "completion_tokens",
            "cache_read_tokens": "cached_tokens",
            "cost_usd": "usage+byok_usage_inference",
            "request_count": "requests",
        },
    ),
    FileLayout(
        "OpenAI's usage totals",
        "start_time num_model_requests",
        {
            "type": lambda row: _END if row.text("num_model_requests") else "an idle period",
            "provider": _always("openai"),
            "timestamp": "start_time",
            "cache_read_tokens": "input_cached_tokens",
            "cache_write_tokens": "input_cache_write_tokens",
            "service_tier": lambda row: (
                "batch" if row.text("batch") in _TRUE else row.get("service_tier")
            ),
            "request_count": "num_model_requests",
        },
        repeats=OPENAI_USAGE_PARTS,
    ),
    FileLayout(
        "Anthropic's usage totals",
        "usage_date_utc usage_input_tokens_no_cache",
        {
            **_ANTHROPIC_TOTAL,
            "timestamp": "usage_date_utc",
            "model": "model_version",
            "input_tokens": "usage_input_tokens_no_cache",
            "output_tokens": "usage_output_tokens",
            "cache_read_tokens": "usage_input_tokens_cache_read",
            "cache_write_tokens": (
                "usage_input_tokens_cache_write_5m+usage_input_tokens_cache_write_1h"
            ),
            "cache_write_1h_tokens": "usage_input_tokens_cache_write_1h",
            "web_searches": "web_search_count",
        },
    ),
    FileLayout(
        "Anthropic's usage totals",
        "starting_at uncached_input_tokens",
        {
            **_ANTHROPIC_TOTAL,
            "timestamp": "starting_at",
            "input_tokens": "uncached_input_tokens",
            "cache_read_tokens": "cache_read_input_tokens",
            "cache_write_tokens": (
                "cache_creation.ephemeral_5m_input_tokens+cache_creation.ephemeral_1h_input_tokens"
            ),
            "cache_write_1h_tokens": "cache_creation.ephemeral_1h_input_tokens",
            "web_searches": "server_tool_use.web_search_requests",
        },
    ),
)
"""A row has the first layout whose marks it has."""

PLAIN_NAMES = {
    "timestamp": "created_at created datetime date_time start_time started_at date day time ts",
    "model": "model_name model_id model_permaslug",
    "input_tokens": "prompt_tokens tokens_prompt tokens_in tokens_input prompt_token_count",
    "output_tokens": "completion_tokens tokens_completion tokens_out tokens_output",
    "cache_read_tokens": "cached_tokens cached_input_tokens input_cached_tokens tokens_cached",
    "reasoning_tokens": "tokens_reasoning",
    "cost_usd": "total_cost_usd total_cost cost spend_usd spend amount_usd cost_total",
    "latency_ms": "duration_ms response_time_ms",
    "request_count": "requests num_requests",
    "user_id": "user end_user_id end_user user_email",
    "session_id": "session conversation_id thread_id",
    "thread_id": "thread",
}
"""For each field, the columns that stand in for it in a file of no known layout, best first."""


def layout_of(names: Set[str]) -> FileLayout | None:
    """Return the known layout of a row with these columns, which `squash` has normalised."""
    return next(
        (layout for layout in FILE_LAYOUTS if set(map(squash, layout.marks.split())) <= names), None
    )
