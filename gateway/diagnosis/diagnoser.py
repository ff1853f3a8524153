"""Gives each call of a batch its verdict, from what it remembers of earlier calls."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway._support.fair_cache import FairCache
from gateway.diagnosis.calls import OWNER_COLUMNS, Call, read_calls
from gateway.diagnosis.causes import Entry, Miss
from gateway.diagnosis.conversation import Conversation
from gateway.diagnosis.endings import Endings
from gateway.diagnosis.prefixes import SharedPrefixes
from gateway.diagnosis.rules import Cache, CacheRules
from gateway.events.batch import Column, EventBatch, Mask, Numbers, named, text_lengths

VERDICT_COLUMNS = {
    "cache_miss": pa.string(),
    "cache_miss_evidence": pa.string(),
    "cache_miss_at": pa.string(),
    "cache_missed_tokens": pa.int64(),
    "cache_idle_ms": pa.int64(),
}
_MARK_BYTES_PER_ENTRY = 512
_FEWEST_TO_REOPEN = 3  # messages: the first, and two to know the conversation by
_TIE_BREAKERS = ("sequence", "input_tokens", "cache_read_tokens", "output_tokens")
_OF_THREAD, _OF_SESSION, _OF_OWNER = "t", "s", "o"
_SEPARATOR = "\x1f"
_OWNER_KIND, _BLANK, _BETWEEN = map(pa.scalar, (_OF_OWNER, "", _SEPARATOR))
_NULLS_AS_BLANKS = pc.JoinOptions("replace")
_Memory = Conversation | SharedPrefixes


class Diagnoser:
    """The memory of recent threads and prefixes. Only one thread may use it."""

    def __init__(self, rules: CacheRules, max_entries: int) -> None:
        self.rules = rules
        self.memory: FairCache[Any] = FairCache(max_entries)

    def diagnose(self, calls: EventBatch, order: Numbers) -> dict[int, Miss]:
        """Follow diagnosable calls in the given order of rows, and return the misses by row."""
        models, codes = calls.groups("provider", "model")
        caches = [self.rules.cache_of(*model) for model in models]
        found, keys = read_calls(calls, caches, codes), _keys(calls, caches, codes)
        rows = list(zip(range(len(calls)), found, _tenants(calls), keys, strict=True))
        misses, recall = {}, self.memory.get
        for row, call, tenant, key in map(rows.__getitem__, order.tolist()):
            known = recall(tenant, key)
            if known is not None and known.take_if_plain(call):
                continue
            if miss := self._follow(call, tenant, key, known):
                misses[row] = miss
        return misses

    def _follow(self, call: Call, tenant: str, key: str, known: _Memory | None) -> Miss | None:
        history, reopened = call.request.history, None
        if key[0] != _OF_OWNER:
            known = known or Conversation(is_named=key[0] == _OF_THREAD)
        elif history:
            # Without a session, a conversation is known by its owner and its first message.
            owner = key.rpartition(_SEPARATOR)[0]
            opening = owner, history.first
            recalled = self.memory.get(tenant, opening)
            conversation = recalled if isinstance(recalled, Conversation) else Conversation()
            carries_on, miss = conversation.carry_on(call)
            self.memory.put(tenant, opening, conversation, _weight(conversation.entries))
            if history.messages >= _FEWEST_TO_REOPEN:
                endings = self.memory.get(tenant, (owner, Endings)) or Endings()
                reopened = None if carries_on else endings.missed_by(call)
                endings.note(call)
                self.memory.put(tenant, (owner, Endings), endings, len(endings.calls))
            if carries_on:
                return miss
        known = known or SharedPrefixes()
        miss = known.follow(call)
        self.memory.put(tenant, key, known, _weight(known.entries))
        return reopened or miss


def _tenants(calls: EventBatch) -> Iterator[str]:
    keys, codes = calls.groups("tenant_id")
    return map([tenant for (tenant,) in keys].__getitem__, codes.tolist())


def _keys(calls: EventBatch, caches: Sequence[Cache], codes: Numbers) -> list[str]:
    """Return what each call is remembered under: its thread, its session, or its owner and model."""
    is_named, is_in_session = _has_text(calls, "thread_id"), _has_text(calls, "session_id")
    is_placed = is_named | is_in_session
    keys: Column = None
    if is_placed.any():
        kinds = named((_OF_SESSION, _OF_THREAD), is_named.astype(np.int64))
        keys = _joined(kinds, *_columns(calls, ("golem_id", "session_id", "thread_id")))
    if not is_placed.all():
        names = named([cache.name for cache in caches], codes)
        owners = _joined(_OWNER_KIND, *_columns(calls, OWNER_COLUMNS), names)
        keys = owners if keys is None else pc.if_else(is_placed, keys, owners)
    listed: list[str] = keys.to_numpy(zero_copy_only=False).tolist()
    return listed


def _has_text(calls: EventBatch, name: str) -> Mask:
    return text_lengths(calls.columns[name]) > 0 if name in calls else np.zeros(len(calls), bool)


def _columns(calls: EventBatch, names: Sequence[str]) -> list[Column]:
    return [calls.columns.get(name, _BLANK) for name in names]


def _joined(*columns: Column) -> Column:
    return pc.call_function("binary_join_element_wise", [*columns, _BETWEEN], _NULLS_AS_BLANKS)


def time_order(calls: EventBatch, now_millis: int) -> Numbers:
    """Return the rows in the order that the calls ended, however the batch was shuffled."""
    ends = calls.numbers("timestamp")
    order = np.argsort(ends, kind="stable")
    if np.diff(ends[order]).all():
        return order
    # Calls without a time of their own all have the batch's, so only their places order them.
    places = np.where(ends == now_millis, np.arange(len(calls)), 0)
    ties = [calls.numbers(name) for name in _TIE_BREAKERS if name in calls]
    return np.lexsort([*reversed(ties), places, ends])


def verdict_columns(misses: dict[int, Miss], size: int) -> dict[str, Column]:
    """Return the columns that hold the verdicts, for a batch of `size` rows."""
    places = np.full(size, -1)
    places[list(misses)] = np.arange(len(misses))
    taken = pa.array(places, mask=places < 0)
    rows = [(*miss.finding, miss.tokens, miss.idle_millis) for miss in misses.values()]
    return {
        name: pa.array([row[place] for row in rows], kind).take(taken)
        for place, (name, kind) in enumerate(VERDICT_COLUMNS.items())
    }


def _weight(entries: Sequence[Entry]) -> int:
    marks = 0
    for entry in entries:
        if history := entry.last.request.history:
            marks += len(history.marks)
    return max(len(entries), 1) + marks // _MARK_BYTES_PER_ENTRY
