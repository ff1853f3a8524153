"""Converts each provider's usage object to the gateway's terms, telling them apart by schema."""

import re
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple

from gateway.usage.schemas import INLINE, USAGE_SCHEMAS, UsageSchema
from gateway.usage.values import (
    Json,
    add_counts,
    as_count,
    as_number,
    as_object,
    as_objects,
    as_text,
    member,
)

BEDROCK_METRICS = "amazon-bedrock-invocationMetrics"

_USAGE_PATHS = (
    ("usage",),
    ("usageMetadata",),
    ("usage_info",),  # Mistral's OCR
    ("x_groq", "usage"),
    ("delta", "usage"),  # Cohere's stream
    ("result", "usage"),  # Cloudflare
)
_BEDROCK_HEADERS = {
    "inputTokenCount": "x-amzn-bedrock-input-token-count",
    "outputTokenCount": "x-amzn-bedrock-output-token-count",
    "cacheReadInputTokenCount": "x-amzn-bedrock-cache-read-input-token-count",
    "cacheWriteInputTokenCount": "x-amzn-bedrock-cache-write-input-token-count",
}
# In any schema, timings, speeds, amounts of money and the text part of a count are no further charge.
_NO_CHARGE = re.compile(
    r"(time|duration|latency|_ms|_at|_sec|per_second|\.text_tokens)$|^time_|cost|\.text\.",
    re.IGNORECASE,
)
_TICKS_PER_USD = 10**10
_MAX_DEPTH = 5
_MAX_NAMES_BYTES = 256


class Usage(NamedTuple):
    """The counts and the cost of a call, named as InferenceEnd's fields are.

    Input includes cached tokens, and output includes reasoning tokens.
    """

    input_tokens: int | None = None
    output_tokens: int | None = None
    cache_read_tokens: int | None = None
    cache_write_tokens: int | None = None
    cache_write_1h_tokens: int | None = None
    reasoning_tokens: int | None = None
    cost_usd: float | None = None
    input_audio_tokens: int | None = None
    output_audio_tokens: int | None = None
    cache_audio_read_tokens: int | None = None
    input_image_tokens: int | None = None
    output_image_tokens: int | None = None
    cache_image_read_tokens: int | None = None
    input_video_tokens: int | None = None
    output_video_tokens: int | None = None
    cache_video_read_tokens: int | None = None
    output_citation_tokens: int | None = None
    web_searches: int | None = None
    social_searches: int | None = None
    storage_searches: int | None = None
    rerank_searches: int | None = None
    code_executions: int | None = None
    generated_images: int | None = None
    input_characters: int | None = None
    input_document_pages: int | None = None
    input_audio_seconds: float | None = None
    unpriced_usage: str | None = None


# For these, zero differs from unknown. Any other count is left out when it is zero.
_KEEPS_ZERO = Usage._fields[: Usage._fields.index("cost_usd")]


class _Reader:
    """A row of the table of schemas, parsed once."""

    def __init__(self, schema: UsageSchema) -> None:
        self.markers = frozenset(schema.markers.split())
        self._schema = schema
        self._sums = {
            field: [[path.strip() for path in terms.split("+")] for terms in rule.split("|")]
            for field, rule in schema.fields.items()
        }
        self.fields_by_path: dict[str, list[str]] = {}
        for field, sums in self._sums.items():
            for path in chain.from_iterable(sums):
                self.fields_by_path.setdefault(path, []).append(field)
        self._free = tuple(f"{path}." for path in f"{schema.free} {schema.total}".split())

    def read(self, usage: Json) -> Usage | None:
        numbers = _numbers(usage)
        found: dict[str, Any] = {}
        for field in {field for path in numbers for field in self.fields_by_path.get(path, ())}:
            terms = next(t for t in self._sums[field] if not numbers.keys().isdisjoint(t))
            amount = sum(numbers.get(path, 0) for path in terms)
            found[field] = amount if field.endswith("_seconds") else as_count(amount)
        self._complete(found, as_count(numbers.get(self._schema.total)))
        cost = _stated_cost(usage)
        if not found and cost is None:
            return None
        found = {field: n for field, n in found.items() if n or field in _KEEPS_ZERO}
        found = dict.fromkeys(self._schema.zeros.split(), 0) | found
        unknown = (path for path, number in numbers.items() if number and self._is_unknown(path))
        # The provider's own figure covers whatever it counted.
        names = joined_names(unknown) if cost is None else None
        return Usage(**found, cost_usd=cost, unpriced_usage=names)

    def _complete(self, found: dict[str, Any], total: int | None) -> None:
        """Make the input include the cache, and the output the reasoning."""
        inputs, outputs = found.get("input_tokens"), found.get("output_tokens")
        writes = found.get("cache_write_tokens")
        if found.get("cache_write_1h_tokens"):
            # In a stream, the total may have fallen since the split.
            found["cache_write_1h_tokens"] = min(found["cache_write_1h_tokens"], writes or 0)
        if self._schema.input_excludes_cache and found:
            found["input_tokens"] = add_counts(inputs, found.get("cache_read_tokens"), writes)
        if total is None:
            return
        if inputs is None and outputs is None:
            found["input_tokens"] = total
        elif inputs is not None and total > inputs + (outputs or 0):
            # Gemini and xAI show thinking only in the total.
            unlisted = total - inputs - (outputs or 0)
            found["output_tokens"] = total - inputs
            found["reasoning_tokens"] = found.get("reasoning_tokens") or unlisted

    def _is_unknown(self, path: str) -> bool:
        is_known = path in self.fields_by_path or f"{path}.".startswith(self._free)
        return not (is_known or _NO_CHARGE.search(path))


_INLINE = _Reader(INLINE)
_READERS = (*map(_Reader, USAGE_SCHEMAS), _INLINE)


def find_usage(response: Json) -> Json:
    """Return the usage object in a response or in a message of a stream, or else an empty one."""
    for path in _USAGE_PATHS:
        usage = member(response, *path) if path[0] in response else None
        if usage and isinstance(usage, dict):
            return usage
    choices = response.get("choices")
    if isinstance(choices, list) and choices and (usage := as_object(member(choices[0], "usage"))):
        return usage  # Moonshot's stream
    if "meta" in response and member(response["meta"], "billed_units"):  # Cohere
        return as_object(response["meta"])
    if "duration" in response and "text" in response:  # a verbose transcription
        return {"seconds": response["duration"]}
    if _INLINE.markers.isdisjoint(response):
        return {}
    inline = {name: response[name] for name in response.keys() & _INLINE.markers}
    found = {path.partition(".")[0] for path in _numbers(inline) if path in _INLINE.fields_by_path}
    return {name: inline[name] for name in found}


def is_inline(usage: Json) -> bool:
    """Return whether the counts were scattered in the response, and not in a usage object."""
    return usage.keys() <= _INLINE.markers


def read_usage(usage: Json) -> Usage | None:
    """Read any provider's usage object, or return None if it holds no counts."""
    for reader in _READERS:
        if not reader.markers.isdisjoint(usage):
            found = reader.read(usage)
            # Beside inline counts are the response's other numbers, which are no usage.
            return found._replace(unpriced_usage=None) if found and reader is _INLINE else found
    return None


def usage_in_headers(headers: Mapping[str, str]) -> Usage | None:
    """Read the counts in the headers of Bedrock's InvokeModel, or return None if there are none."""
    counts = {name: headers.get(header) for name, header in _BEDROCK_HEADERS.items()}
    return read_usage(counts) if any(counts.values()) else None


def joined_names(names: Iterable[str]) -> str | None:
    """Return as many of the names as fit in `unpriced_usage`, sorted and separated by commas."""
    plain = {re.sub(r"[^\w.-]", "_", name[:100], flags=re.ASCII) for name in names if name}
    text = ",".join(sorted(plain))
    if len(text) > _MAX_NAMES_BYTES:
        text = text[: _MAX_NAMES_BYTES + 1].rpartition(",")[0]
    return text or None


def unread_counts(usage: Json) -> str | None:
    """Return the names of the possible charges in a usage object that no schema fits."""
    numbers = _numbers(usage).items()
    return joined_names(path for path, number in numbers if number and not _NO_CHARGE.search(path))


def service_tier(response: Json, usage: Json) -> str | None:
    """Return the service tier that the response names, or None for the standard price."""
    named = (
        ("fast" if usage.get("speed") == "fast" else None)
        or as_text(
            usage.get("service_tier") or usage.get("serviceTier") or usage.get("trafficType")
        )
        or as_text(response.get("service_tier") or member(response, "serviceTier", "type"))
    )
    tier = (named or "").lower().removeprefix("on_demand").lstrip("_")[:64]
    return None if tier in ("", "auto", "default", "standard") else tier


def region(usage: Json) -> str | None:
    """Return where the response says that it was served, or None if that may be anywhere."""
    named = (as_text(usage.get("inference_geo"), 64) or "").lower()
    return None if named in ("", "global", "not_available") else named


def _stated_cost(usage: Json) -> float | None:
    """Return what the provider says that it charged, in dollars."""
    ticks = as_number(usage.get("cost_in_usd_ticks"))  # xAI
    if ticks is not None:
        return ticks / _TICKS_PER_USD
    stated = usage.get("cost")
    cost = as_number(stated.get("total_cost") if isinstance(stated, dict) else stated)
    if usage.get("is_byok") is not True:
        return cost
    # With the caller's own key, `cost` is only OpenRouter's fee.
    upstream = as_number(member(usage, "cost_details", "upstream_inference_cost"))
    return None if upstream is None else upstream + (cost or 0)


def _numbers(usage: Json) -> dict[str, float]:
    """Return every number in a usage object, by the path that the table of schemas gives it."""
    numbers: dict[str, float] = {}

    def visit(parent: Json, prefix: str, depth: int) -> None:
        for name, value in parent.items():
            path = f"{prefix}{name}"[:200]
            number = as_number(value)
            if number is not None:
                numbers[path] = numbers.get(path, 0) + number
            elif depth < _MAX_DEPTH and isinstance(value, dict):
                visit(value, f"{path}.", depth + 1)
            elif depth < _MAX_DEPTH:
                for item in as_objects(value):
                    tag = as_text(item.get("modality") or item.get("type") or item.get("ttl"))
                    visit(item, f"{path}.{tag.lower()}." if tag else f"{path}.", depth + 1)

    visit(usage, "", 0)
    return numbers
