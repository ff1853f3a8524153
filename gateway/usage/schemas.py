"""The table of providers' usage objects: how to tell them apart, and what each count means.

A count is named by its path, with dots. An item of a list is named by its modality, type or
lifetime in lower case, and items of the same name are added up.
"""

from collections.abc import Mapping
from typing import NamedTuple


class UsageSchema(NamedTuple):
    """One form of usage object."""

    markers: str
    """The members of which any one shows that an object has this schema."""
    fields: Mapping[str, str]
    """Each field's counts: `+` adds them, and of the sums between `|` the first present holds."""
    free: str = ""
    """The counts, or objects of counts, that cost nothing or that repeat other counts."""
    zeros: str = "output_tokens"
    """The fields that are zero when the provider leaves them out."""
    input_excludes_cache: bool = False
    total: str = ""
    """The count of all tokens, if it may hold reasoning that no other count shows."""


def _either(parents: str, name: str) -> str:
    return " | ".join(f"{parent}.{name}" for parent in parents.split())


def _with_compaction(name: str) -> str:
    return f"{name} + iterations.compaction.{name}"


def _by_modality(inputs: str, outputs: str, cached: str, count: str) -> dict[str, str]:
    """Return the fields for Gemini's lists by modality. It charges a document as images."""
    modalities = {"audio": ["audio"], "image": ["image", "document"], "video": ["video"]}
    sides = {"input_{}_tokens": inputs, "output_{}_tokens": outputs, "cache_{}_read_tokens": cached}
    return {
        field.format(media): " + ".join(
            f"{parent}.{name}.{count}" for parent in parents.split() for name in names
        )
        for field, parents in sides.items()
        for media, names in modalities.items()
    }


_IN = "prompt_tokens_details input_tokens_details input_token_details"
_OUT = "completion_tokens_details output_tokens_details output_token_details"
_XAI_TOOLS = "server_side_tool_usage_details"
_NO_TOKENS = "input_tokens output_tokens"

_OPENAI = UsageSchema(
    "prompt_tokens completion_tokens",
    {
        "input_tokens": "prompt_tokens | input_tokens",
        "output_tokens": "completion_tokens | output_tokens",
        "cache_read_tokens": f"""prompt_cache_hit_tokens | num_cached_tokens
            | {_either(_IN, "cached_tokens")} | cached_tokens | cache_read_input_tokens
            | {_either(_IN, "cache_read_input_tokens")}""",
        "cache_write_tokens": f"""{_either(_IN, "cache_write_tokens")} | cache_creation_input_tokens
            | {_either(_IN, "cache_creation_input_tokens")}""",
        # A long-lived write lasts an hour at Anthropic, and twelve at OpenAI.
        "cache_write_1h_tokens": _either(_IN, "cache_write_tokens_details.ttl_12h_tokens"),
        "reasoning_tokens": f"{_either(_OUT, 'reasoning_tokens')} | reasoning_tokens",
        "input_audio_tokens": _either(_IN, "audio_tokens"),
        "input_image_tokens": _either(_IN, "image_tokens"),
        "input_video_tokens": _either(_IN, "video_tokens"),
        "output_audio_tokens": _either(_OUT, "audio_tokens"),
        "output_image_tokens": _either(_OUT, "image_tokens"),
        "cache_audio_read_tokens": _either(_IN, "cached_tokens_details.audio_tokens"),
        "cache_image_read_tokens": _either(_IN, "cached_tokens_details.image_tokens"),
        "input_audio_seconds": "prompt_audio_seconds",
        "web_searches": f"""{_XAI_TOOLS}.web_search_calls | tool_calls_details.search_web.invocation
            | {_either("server_tool_use server_tool_use_details", "web_search_requests")}""",
        "social_searches": f"{_XAI_TOOLS}.x_search_calls",
        "storage_searches": f"{_XAI_TOOLS}.file_search_calls + {_XAI_TOOLS}.document_search_calls",
        "code_executions": f"{_XAI_TOOLS}.code_interpreter_calls",
        "generated_images": f"{_XAI_TOOLS}.image_generation_calls",
    },
    free=f"""prompt_cache_miss_tokens num_server_side_tools_used context_details
        {_XAI_TOOLS}.mcp_calls server_tool_use_details.tool_calls_requested
        server_tool_use_details.tool_calls_executed
        input_tokens_details.cache_write_tokens_details.ttl_30m_tokens
        prompt_tokens_details.cache_write_tokens_details.ttl_30m_tokens
        completion_tokens_details.accepted_prediction_tokens
        completion_tokens_details.rejected_prediction_tokens""",
    total="total_tokens",
)
_ANTHROPIC = UsageSchema(
    "cache_read_input_tokens cache_creation_input_tokens cache_creation",
    {
        "input_tokens": f"{_with_compaction('input_tokens')} + input_token_count",
        "output_tokens": f"{_with_compaction('output_tokens')} + output_token_count",
        "cache_read_tokens": _with_compaction("cache_read_input_tokens"),
        "cache_write_tokens": f"""{_with_compaction("cache_creation_input_tokens")}
            | {_with_compaction("cache_creation.ephemeral_1h_input_tokens")}
            + {_with_compaction("cache_creation.ephemeral_5m_input_tokens")}""",
        "cache_write_1h_tokens": _with_compaction("cache_creation.ephemeral_1h_input_tokens"),
        "reasoning_tokens": _with_compaction("output_tokens_details.thinking_tokens"),
        "web_searches": "server_tool_use.web_search_requests",
        "code_executions": "server_tool_use.code_execution_requests",
    },
    # An advisor, or an attempt that was declined, is an event of its own.
    free="""iterations.message iterations.advisor_message iterations.fallback_message total_tokens
        server_tool_use.web_fetch_requests server_tool_use.tool_search_requests""",
    zeros="",
    input_excludes_cache=True,
)

# The first row that fits is used.
USAGE_SCHEMAS = (
    # Perplexity leaves reasoning and citations out of the completion and of the total.
    _OPENAI._replace(
        markers="citation_tokens num_search_queries search_context_size",
        fields={
            **_OPENAI.fields,
            "output_tokens": "completion_tokens + reasoning_tokens + citation_tokens",
            "output_citation_tokens": "citation_tokens",
            "web_searches": "num_search_queries",
        },
    ),
    # OpenAI's chat and embeddings, and their imitators.
    _OPENAI,
    # Gemini's Interactions.
    UsageSchema(
        "total_input_tokens total_output_tokens",
        {
            "input_tokens": "total_input_tokens + total_tool_use_tokens",
            "output_tokens": "total_output_tokens + total_thought_tokens + total_reasoning_tokens",
            "cache_read_tokens": "total_cached_tokens",
            "reasoning_tokens": "total_thought_tokens + total_reasoning_tokens",
            "web_searches": "grounding_tool_count.google_search.count",
            **_by_modality(
                "input_tokens_by_modality tool_use_tokens_by_modality",
                "output_tokens_by_modality",
                "cached_tokens_by_modality",
                "tokens",
            ),
        },
        free="total_tokens initial_input_tokens",
    ),
    _ANTHROPIC,
    # Cohere, whose `tokens` include a preamble that it does not charge for.
    UsageSchema(
        "billed_units",
        {
            "input_tokens": "billed_units.input_tokens + billed_units.image_tokens",
            "output_tokens": "billed_units.output_tokens",
            "input_image_tokens": "billed_units.image_tokens",
            "rerank_searches": "billed_units.search_units",
        },
        free="tokens cached_tokens api_version",
        zeros=_NO_TOKENS,
    ),
    # OpenAI's Responses, images, and transcriptions by the token.
    _OPENAI._replace(markers="total_tokens input_tokens_details cost cost_in_usd_ticks"),
    _ANTHROPIC._replace(markers="input_tokens output_tokens input_token_count output_token_count"),
    # Gemini and Vertex. Embeddings spell the details without the plural.
    UsageSchema(
        "promptTokenCount candidatesTokenCount totalTokenCount",
        {
            "input_tokens": "promptTokenCount + toolUsePromptTokenCount",
            "output_tokens": "candidatesTokenCount + thoughtsTokenCount",
            "cache_read_tokens": "cachedContentTokenCount",
            "reasoning_tokens": "thoughtsTokenCount",
            **_by_modality(
                "promptTokensDetails promptTokenDetails toolUsePromptTokensDetails",
                "candidatesTokensDetails",
                "cacheTokensDetails",
                "tokenCount",
            ),
        },
        free="totalTokenCount",
        zeros="input_tokens output_tokens cache_read_tokens reasoning_tokens",
    ),
    # Bedrock's Converse, and the metrics of its InvokeModel.
    UsageSchema(
        "inputTokens outputTokens inputTokenCount outputTokenCount",
        {
            "input_tokens": "inputTokens | inputTokenCount",
            "output_tokens": "outputTokens | outputTokenCount",
            "cache_read_tokens": "cacheReadInputTokens | cacheReadInputTokenCount",
            "cache_write_tokens": "cacheWriteInputTokens | cacheWriteInputTokenCount",
            "cache_write_1h_tokens": "cacheDetails.1h.inputTokens",
        },
        free="totalTokens cacheDetails.5m",
        input_excludes_cache=True,
    ),
    # Transcriptions by the second.
    UsageSchema("seconds", {"input_audio_seconds": "seconds"}, zeros=_NO_TOKENS),
    # Mistral's OCR.
    UsageSchema(
        "pages_processed",
        {"input_document_pages": "pages_processed"},
        free="doc_size_bytes",
        zeros=_NO_TOKENS,
    ),
)

INLINE = UsageSchema(
    """prompt_eval_count eval_count inputTextTokenCount totalOutputTextTokenCount results
    prompt_token_count generation_token_count predictions""",
    {
        "input_tokens": """prompt_eval_count | inputTextTokenCount | prompt_token_count
            | predictions.embeddings.statistics.token_count""",
        "output_tokens": """eval_count | totalOutputTextTokenCount | results.tokenCount
            | generation_token_count""",
    },
)
"""The counts that Ollama, Titan, Llama and Vertex's embeddings put in the response itself."""
