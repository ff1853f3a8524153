"""Ids for rows that have none, so that a file sent twice, or again after it grew, counts once."""

import hashlib
from collections.abc import Mapping

import msgspec

from gateway._support.occurrences import OccurrenceCounter
from gateway.events import GolemEvent, Unreadable
from gateway.events.fields import TABLE

HASHED_FIELDS = frozenset(
    """type event_id timestamp tenant_id golem_id tick sequence request_id strategy_id subsystem
    feature_id traceparent model tier estimated_input_tokens pipeline_profile token_count l1_ms
    l2_ms l3_ms l4_ms l5_ms l6_ms l7_ms l8_ms pipeline_ms input_tokens output_tokens
    cache_read_tokens cost_usd latency_ms provider purpose cache_write_tokens
    cache_write_1h_tokens reasoning_tokens input_excludes_cache estimated time_to_first_token_ms
    spread_usd naive_cost_usd tokens_saved_by_routing tokens_saved_by_compression
    tokens_saved_by_tool_pruning savings_prefix_cache_usd savings_tool_pruning_usd
    savings_history_compression_usd batch_savings_usd diem_credits service_tier cache_layer
    similarity savings_usd stale failed_provider fallback_provider error error_type entries
    max_entries reason count tokens_before tokens_after strategy""".split()
)
"""The fields that events had when the recipe was fixed. Any other counts as an unused column."""
_NAMES = [field.name for field in TABLE]
NEWER_FIELDS = frozenset(_NAMES[_NAMES.index("thread_id") :])
"""The fields that release 0.2.0 lacked. Reading one must not change how a row's id is derived."""


class RowIds:
    """A source of repeatable event ids for the rows of one file.

    An id is a hash of the row's values, and its rank among the identical rows of its file.
    """

    def __init__(self) -> None:
        self._ranks = OccurrenceCounter()

    def identify(self, event: GolemEvent, unused: Mapping[str, object]) -> GolemEvent:
        """Return the event, with a derived id if nothing else identifies it.

        `unused` tells apart rows that differ only in columns that the event leaves out.
        """
        if isinstance(event, Unreadable):
            return event
        if event.event_id or (event.golem_id and None not in (event.sequence, event.timestamp)):
            return event
        # Ids that were derived once must be derived the same for ever: leave this recipe alone.
        later = dict.fromkeys(set(event.__struct_fields__) - HASHED_FIELDS)
        content = msgspec.json.encode(
            [msgspec.structs.replace(event, **later), unused], order="sorted"
        )
        digest = hashlib.blake2b(content, digest_size=16).digest()
        rank = self._ranks.next(digest)
        return msgspec.structs.replace(event, event_id=f"row:{digest.hex()}:{rank}")

    def close(self) -> None:
        """Release the storage that counts identical rows."""
        self._ranks.close()
