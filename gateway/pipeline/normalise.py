"""Fills in defaults, and gives token counts one meaning."""

import logging
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway._support.logs import fields
from gateway.events import CacheInvalidation
from gateway.events.batch import Column, EventBatch, repeated, text_lengths, to_column
from gateway.events.types import DEFAULT_TENANT, HASH_CACHE, SEMANTIC_CACHE
from gateway.pipeline.derived_ids import derive_ids
from gateway.pipeline.times import times_of

log = logging.getLogger(__name__)

MAX_ERROR_CHARACTERS = 200
_SECRET = "|".join(
    (
        r"(?i:bearer|basic)\s+\S+",
        r"""(?i:[\w-]*(?:key|token|secret|password|authorization))["']?\s*[:=]\s*"""
        r"""(?i:(?:bearer|basic)\s+)?["']?[^\s"'&,]+""",
        r"\b(?:sk|pk|gsk|xai|hf|bardo)[-_][\w*-]{6,}",
        r"\b(?:AIza|AKIA|ASIA|eyJ)[\w.-]{12,}",
        r"://[^/\s@]+@",
        r"[A-Za-z0-9+_=]{32,}",
    )
)
_LAYER_SPELLINGS = {
    SEMANTIC_CACHE: r"(?i)^((l|layer.?)?2(.?semantic)?|semantic)(.?cache)?$",
    HASH_CACHE: r"(?i)^((l|layer.?)?3(.?hash)?|hash)(.?cache)?$",
}
_PARTS = {
    "cache_read_tokens": (
        "cache_audio_read_tokens",
        "cache_image_read_tokens",
        "cache_video_read_tokens",
    ),
    "input_audio_tokens": ("cache_audio_read_tokens",),
    "input_image_tokens": ("cache_image_read_tokens",),
    "input_video_tokens": ("cache_video_read_tokens",),
    "input_tokens": ("input_audio_tokens", "input_image_tokens", "input_video_tokens"),
    "output_tokens": (
        "output_audio_tokens",
        "output_image_tokens",
        "output_video_tokens",
        "output_citation_tokens",
    ),
    "input_document_pages": ("input_annotated_document_pages",),
}
"""Each count that includes others, with parts that do not overlap. A part comes before its whole."""


class Normalised(NamedTuple):
    """A normalised batch, and the number of its events whose token counts were corrected."""

    batch: EventBatch
    token_corrections: int
    """The number of events whose input tokens evidently left out the cache without saying so."""


def normalise(batch: EventBatch, now_millis: int) -> Normalised:
    """Fill in ids, tenants and times, redact errors, and make input tokens include the cache."""
    columns = {
        "event_id": _event_ids(batch),
        "tenant_id": _tenants(batch),
        "timestamp": to_column(times_of(batch, now_millis)),
    }
    for name in ("pipeline_profile", "service_tier", "region"):
        if name in batch:
            columns[name] = pc.ascii_lower(batch.column(name))
    if "cache_layer" in batch:
        columns["cache_layer"] = _cache_layers(batch.column("cache_layer"))
    for name in ("error", "error_message"):
        if name in batch:
            columns[name] = _scrub(batch.column(name))
    invalidations = batch.is_type(CacheInvalidation)
    if invalidations.any():
        columns["count"] = to_column(batch.numbers("count", 1), invalidations)
    token_columns, corrections = _cache_inclusive_tokens(batch)
    return Normalised(_with_wholes(batch.with_columns(**columns, **token_columns)), corrections)


def _with_wholes(batch: EventBatch) -> EventBatch:
    """Return the batch with each count raised to the sum of its parts, where it is less."""
    for whole, parts in _PARTS.items():
        if batch.columns.keys().isdisjoint(parts):
            continue
        least = np.sum([batch.numbers(part) for part in parts], axis=0)
        counts = np.maximum(batch.numbers(whole), least)
        batch = batch.with_columns(**{whole: to_column(counts, batch.has(whole) | (least > 0))})
    return batch


def _cache_layers(layers: Column) -> Column:
    if set(pc.unique(layers).to_pylist()) <= {None, *_LAYER_SPELLINGS}:
        return layers
    for layer, spellings in _LAYER_SPELLINGS.items():
        layers = pc.replace_substring_regex(layers, spellings, layer)
    return layers


def _tenants(batch: EventBatch) -> Column:
    if "tenant_id" not in batch:
        return repeated(DEFAULT_TENANT, len(batch))
    tenants = without_blanks(batch.column("tenant_id"))
    return tenants.fill_null(DEFAULT_TENANT) if tenants.null_count else tenants


def without_blanks(column: Column) -> Column:
    """Return the column with each empty string replaced by null.

    An empty id would otherwise make all of a careless sender's events duplicates of one another.
    """
    if column.null_count == len(column) or text_lengths(column).all():
        return column
    return pc.if_else(pc.equal(column, ""), None, column)


def _event_ids(batch: EventBatch) -> Column:
    ids = without_blanks(batch.column("event_id"))
    if not ids.null_count or not all(name in batch for name in ("sequence", "timestamp")):
        return ids
    golems = without_blanks(batch.column("golem_id"))
    return pc.coalesce(ids, derive_ids(golems, batch.column("sequence"), batch.column("timestamp")))


def _scrub(errors: Column) -> Column:
    # Scrub before the final cut, which could leave a key too short to recognise.
    scrubbed = pc.replace_substring_regex(
        pc.utf8_slice_codeunits(errors, 0, 20 * MAX_ERROR_CHARACTERS), _SECRET, "[redacted]"
    )
    return pc.utf8_slice_codeunits(scrubbed, 0, MAX_ERROR_CHARACTERS)


def _cache_inclusive_tokens(batch: EventBatch) -> tuple[dict[str, Column], int]:
    columns = {}
    inputs, reads = batch.numbers("input_tokens"), batch.numbers("cache_read_tokens")
    writes = batch.numbers("cache_write_tokens")
    if "cache_write_1h_tokens" in batch:
        writes = np.maximum(writes, batch.numbers("cache_write_1h_tokens"))
        written = batch.has("cache_write_tokens") | batch.has("cache_write_1h_tokens")
        columns["cache_write_tokens"] = to_column(writes, written)

    declared = batch.flags("input_excludes_cache")
    undeclared = (reads > inputs) & ~declared
    excluded = declared | undeclared
    if excluded.any():
        inputs = np.where(excluded, inputs + (reads + writes), inputs)
        columns["input_tokens"] = to_column(inputs, batch.has("input_tokens") | excluded)
        # Left set, the flag would make a reader of the event add the cache a second time.
        columns["input_excludes_cache"] = pa.nulls(len(batch), pa.bool_())
    corrections = int(undeclared.sum())
    if corrections:
        log.warning(
            "cache_read_tokens exceeds input_tokens, so cache tokens were added to the input; "
            "the sender should set input_excludes_cache",
            extra=fields(events=corrections),
        )
    return columns, corrections
