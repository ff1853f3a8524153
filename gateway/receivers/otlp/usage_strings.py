"""Reads usage objects that emitters send as the text of one attribute."""

import re

import msgspec

from gateway.events.flat_json import LENIENT_JSON
from gateway.usage.formats import Usage, read_usage
from gateway.usage.values import Json, add_counts, as_count, as_number, as_object, first_count

MAX_CHARACTERS = 65_536
_PYTHON_WORDS = {"'": '"', "None": "null", "True": "true", "False": "false"}
_PYTHON_WORD = re.compile(r"'|\b(?:None|True|False)\b")
# For a call in one of these tiers, LangChain puts the tier's name before each detail's.
_TIERS = ("flex", "priority", "fast")
_TIERED_COUNT = re.compile(rf"""["'](?:input_)?({"|".join(_TIERS)})_cache_read["']: ?\d""")
_NAMED_TIER = re.compile(r'"service_?[tT]ier": ?"(\w{1,32})"')
_RESULTS_USAGE = '"usage_metadata": '


def provider_usage(text: object) -> Usage | None:
    """Read a provider's own usage object."""
    return read_usage(parse_object(text))


def usage_by_provider(text: object) -> Usage | None:
    """Read the usage in Vercel's provider metadata, which has an object for each provider."""
    for metadata in map(as_object, parse_object(text).values()):
        usage = read_usage(as_object(metadata.get("usage") or metadata.get("usageMetadata")))
        if usage:
            return usage
    return None


def langchain_usage(text: object) -> Usage | None:
    """Read LangChain's `usage_metadata`, whose totals include their details."""
    return _langchain_usage(parse_object(text))


def tiered_langchain_result(text: object) -> Usage | None:
    """Read the usage in a LangChain result if it is in a tier, whose details OpenInference drops."""
    if not isinstance(text, str) or not text.startswith('{"generations"'):
        return None
    at = text.rfind(_RESULTS_USAGE)
    rest = text[at + len(_RESULTS_USAGE) :][:MAX_CHARACTERS]
    if at < 0 or not _TIERED_COUNT.search(rest):
        return None
    try:
        return _langchain_usage(as_object(LENIENT_JSON.raw_decode(rest)[0]))
    except (ValueError, RecursionError):
        return None


def service_tier(text: object) -> str | None:
    """Return the service tier that JSON text names, without parsing it."""
    if not isinstance(text, str):
        return None
    tiers = _NAMED_TIER.findall(text) or (
        _TIERED_COUNT.findall(text) if "_cache_read" in text else ()
    )
    return tiers[-1] if tiers else None


def _langchain_usage(usage: Json) -> Usage | None:
    inputs, outputs = as_count(usage.get("input_tokens")), as_count(usage.get("output_tokens"))
    if inputs is None and outputs is None:
        return None
    cache = _langchain_cache(as_object(usage.get("input_token_details")), "")
    reasoning = _detail(as_object(usage.get("output_token_details")), "", "reasoning")
    return Usage(inputs, outputs, *cache, reasoning)


def langfuse_usage(text: object) -> Usage | None:
    """Read Langfuse's `usage_details`: a provider's object, or counts that do not overlap."""
    usage = parse_object(text)
    inputs, outputs = as_count(usage.get("input")), as_count(usage.get("output"))
    if inputs is None and outputs is None:
        return read_usage(usage)
    reads, writes, hour = _langchain_cache(usage, "input_")
    reads = first_count(reads, usage.get("input_cached_tokens"))
    reasoning = first_count(
        _detail(usage, "output_", "reasoning"), usage.get("output_reasoning_tokens")
    )
    total = as_count(usage.get("total"))
    if total != add_counts(inputs, outputs):  # If they are equal, the details are inside them.
        details = [as_count(count) for name, count in usage.items() if name.startswith("output_")]
        outputs = add_counts(outputs, *details)
        others = (as_count(usage.get(f"input_{name}")) for name in ("audio", *_TIERS))
        inputs = add_counts(inputs, reads, writes, *others)
    if "cache_read_input_tokens" in usage or "cache_creation_input_tokens" in usage:
        reads = as_count(usage.get("cache_read_input_tokens"))
        writes = as_count(usage.get("cache_creation_input_tokens"))
        hour = as_count(usage.get("cache_creation_ephemeral_1h_input_tokens"))
        inputs = add_counts(as_count(usage.get("input")), reads, writes)
    return Usage(inputs, outputs, reads, writes, hour, reasoning)


def langfuse_cost(text: object) -> float | None:
    """Read the total of Langfuse's `cost_details`, unless it is zero."""
    return as_number(parse_object(text).get("total")) or None


def _langchain_cache(details: Json, prefix: str) -> tuple[int | None, int | None, int | None]:
    """Return the cache reads, all the writes, and the one-hour writes."""
    reads, writes, minutes, hour = (
        _detail(details, prefix, name)
        for name in (
            "cache_read",
            "cache_creation",
            "ephemeral_5m_input_tokens",
            "ephemeral_1h_input_tokens",
        )
    )
    # LangChain sets `cache_creation` to zero when it lists the writes by lifetime.
    return reads, writes or add_counts(writes, minutes, hour), hour


def _detail(details: Json, prefix: str, name: str) -> int | None:
    tiered = (details.get(f"{prefix}{tier}_{name}") for tier in _TIERS)
    return first_count(*tiered, details.get(prefix + name))


def parse_object(text: object) -> Json:
    """Return the object in JSON text or in Python's `repr` of a dict, or else an empty one."""
    if not isinstance(text, str) or len(text) > MAX_CHARACTERS:
        return {}
    if text.startswith("{'"):
        text = _PYTHON_WORD.sub(lambda word: _PYTHON_WORDS[word[0]], text)
    try:
        return as_object(msgspec.json.decode(text))
    except (msgspec.DecodeError, RecursionError):
        return {}
