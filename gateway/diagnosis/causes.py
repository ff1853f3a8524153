"""Says why a call did not read what an earlier one left in the cache."""

import re
from enum import StrEnum
from typing import NamedTuple

from gateway.diagnosis.calls import Call, Request

NOTICEABLE_TOKENS = 2048
"""From usage alone, a smaller loss is no miss: agents rewrite the end of their history all the time."""
SHORTENED = 0.8
"""A history that falls below this share of its length was shortened on purpose."""
_LOOK_BACK_BLOCKS = 20
_SURELY_KEPT_MILLIS = 300_000  # by a provider that states no lifetime
_KEY_ID = re.compile(r"\w{1,16}:")


class Cause(StrEnum):
    """Why a call missed the cache."""

    EXPIRED = "expired"
    MODEL_CHANGED = "model_changed"
    TOOLS_CHANGED = "tools_changed"
    SYSTEM_CHANGED = "system_changed"
    HISTORY_CHANGED = "history_changed"
    SETTINGS_CHANGED = "settings_changed"
    PREFIX_CHANGED = "prefix_changed"
    NOT_CACHED = "not_cached"
    BREAKPOINT = "breakpoint"
    PARALLEL = "parallel"
    PROVIDER = "provider"
    COMPACTED = "compacted"
    UNKNOWN = "unknown"


PROVIDERS_REASONS = {
    "model_changed": Cause.MODEL_CHANGED,
    "tools_changed": Cause.TOOLS_CHANGED,
    "system_changed": Cause.SYSTEM_CHANGED,
    "messages_changed": Cause.HISTORY_CHANGED,
    "input_changed": Cause.HISTORY_CHANGED,
    "context_compacted": Cause.COMPACTED,
    "prompt_cache_key_changed": Cause.SETTINGS_CHANGED,
    "text_format_changed": Cause.SETTINGS_CHANGED,
    "reasoning_effort_changed": Cause.SETTINGS_CHANGED,
    "verbosity_changed": Cause.SETTINGS_CHANGED,
    "service_tier_changed": Cause.SETTINGS_CHANGED,
}
"""The reasons of Anthropic and OpenAI that name a change. Any other says nothing of the cause."""


class Finding(NamedTuple):
    """A cause, the evidence for it, and where in the request it lies."""

    cause: Cause
    evidence: str = "usage"
    at: str | None = None


class Miss(NamedTuple):
    """The verdict on a call that lost tokens."""

    finding: Finding
    tokens: int
    idle_millis: int


class Entry:
    """A prefix in a provider's cache, as the calls that used it show it."""

    __slots__ = ("is_hourly", "last", "readable_at")

    def __init__(self, call: Call) -> None:
        self.last = call
        self.is_hourly = call.written_for_an_hour > 0
        self.readable_at = call.answered

    def use(self, call: Call) -> None:
        """Note that a call has read or rewritten the entry."""
        self.last = call
        if call.written > 0:
            self.is_hourly = call.written_for_an_hour > 0

    def has_expired(self, call: Call) -> bool:
        """Return whether the entry had outlived its lifetime when the call began."""
        rule = self.last.cache.rule
        if rule.lifetime_seconds is None:
            return False
        seconds = rule.long_lifetime_seconds if self.is_hourly else rule.lifetime_seconds
        return call.start - self.last.start > seconds * 1000

    def explain(self, call: Call, tokens: int, *, is_conversation: bool) -> Miss:
        """Return the verdict on a call that should have read `tokens` more of this entry."""
        finding = changed_part(self.last, call, is_conversation=is_conversation)
        finding = finding or self._cause_of_loss(call, is_conversation=is_conversation)
        return Miss(finding, tokens, max(call.start - self.last.start, 0))

    def uncached(self, call: Call, tokens: int) -> Miss:
        """Return the verdict on a call that sent `tokens` again which nobody had asked to cache."""
        is_same = _is_same_prefix(self.last.request, call.request, is_conversation=True)
        finding = Finding(Cause.NOT_CACHED, "hashes" if is_same else "usage")
        return Miss(finding, tokens, max(call.start - self.last.start, 0))

    def _cause_of_loss(self, call: Call, *, is_conversation: bool) -> Finding:
        rule, earlier = call.cache.rule, self.last
        is_same = _is_same_prefix(earlier.request, call.request, is_conversation=is_conversation)
        evidence = "hashes" if is_same else "usage"
        if call.written == 0 and call.left == 0:
            return Finding(Cause.NOT_CACHED, evidence)
        if self.has_expired(call):
            return Finding(Cause.EXPIRED, evidence)
        if call.start < self.readable_at:
            return Finding(Cause.PARALLEL, evidence)
        if not is_same:
            is_certain = not rule.evicts_early and (call.written >= 0 or earlier.read > 0)
            return Finding(Cause.PREFIX_CHANGED if is_certain else Cause.UNKNOWN)
        if not rule.automatic and _has_lost_breakpoint(earlier, call, is_conversation):
            return Finding(Cause.BREAKPOINT, evidence)
        if rule.lifetime_seconds is None and call.start - earlier.start > _SURELY_KEPT_MILLIS:
            return Finding(Cause.UNKNOWN, evidence)
        return Finding(Cause.PROVIDER, evidence)


def least_loss(call: Call) -> int:
    """Return the fewest lost tokens that make the call a miss."""
    return NOTICEABLE_TOKENS if call.read else min(call.cache.rule.min_tokens, NOTICEABLE_TOKENS)


def changed_part(earlier: Call, call: Call, *, is_conversation: bool) -> Finding | None:
    """Return the first part of the request that is known to have changed, if any is."""
    said = PROVIDERS_REASONS.get(call.request.provider_reason or "")
    if call.cache.name != earlier.cache.name:
        evidence = "provider" if said is Cause.MODEL_CHANGED else "usage"
        return Finding(Cause.MODEL_CHANGED, evidence, "model")
    hashed = _changed_hash(earlier.request, call.request, is_conversation=is_conversation)
    is_shorter = is_conversation and call.input < earlier.input * SHORTENED
    if is_shorter and not _is_history_kept(earlier.request, call.request):
        evidence = "hashes" if hashed else "usage"
        return Finding(Cause.COMPACTED, "provider" if said is Cause.COMPACTED else evidence)
    if said:
        return Finding(said, "provider", hashed.at if hashed and hashed.cause is said else None)
    return hashed


def _changed_hash(earlier: Request, later: Request, *, is_conversation: bool) -> Finding | None:
    if not _share_a_key(earlier, later):
        return None
    if _differ(earlier.tools, later.tools):
        return Finding(Cause.TOOLS_CHANGED, "hashes", "tools")
    if _differ(earlier.system, later.system):
        return Finding(Cause.SYSTEM_CHANGED, "hashes", "system")
    before, after = earlier.history, later.history
    if is_conversation and before and after and after.marks and not before.is_extended_by(after):
        return Finding(Cause.HISTORY_CHANGED, "hashes", before.first_change(after))
    if _differ(earlier.settings, later.settings):
        return Finding(Cause.SETTINGS_CHANGED, "hashes", "settings")
    return None


def _share_a_key(earlier: Request, later: Request) -> bool:
    """Return whether two requests' hashes can be compared. One such as `ab12:…` names its key."""
    if not (earlier.tools and later.tools and earlier.system and later.system):
        return True
    hashes = (earlier.tools, earlier.system, later.tools, later.system)
    keys = [found and found[0] for found in map(_KEY_ID.match, hashes)]
    return not (keys[0] == keys[1] != keys[2] == keys[3])


def _differ(earlier: str | None, later: str | None) -> bool:
    return earlier is not None and later is not None and earlier != later


def _is_history_kept(earlier: Request, later: Request) -> bool:
    return bool(earlier.history and later.history and earlier.history.is_extended_by(later.history))


def _is_same_prefix(earlier: Request, later: Request, *, is_conversation: bool) -> bool:
    is_hashed = later.system is not None or later.tools is not None
    if not is_hashed or earlier[:3] != later[:3]:
        return False
    return not is_conversation or _is_history_kept(earlier, later)


def _has_lost_breakpoint(earlier: Call, call: Call, is_conversation: bool) -> bool:
    """Return whether none of the call's breakpoints could reach the earlier call's entry."""
    before, after = (_breakpoints(c.request) for c in (earlier, call))
    if not is_conversation:  # The entry is of use only if it ends before the calls' own messages.
        is_own = call.written >= 0 and call.left >= call.input * 0.98 and not earlier.read
        return len(after) < 2 and is_own if before == after else True
    if before and after:
        return not any(0 <= block - max(before) < _LOOK_BACK_BLOCKS for block in after)
    added = 0
    if earlier.request.history and call.request.history:
        added = call.request.history.messages - earlier.request.history.messages
    # An entry that the provider has lost is lost whole, and is then written again.
    return added >= _LOOK_BACK_BLOCKS or call.read > 0 or call.left < earlier.left


def _breakpoints(request: Request) -> list[int]:
    return [int(block) for block in re.findall(r"\d{1,9}", request.breakpoints or "")]
