"""Decides whether facts describe a model call, and turns them into an event in the gateway's terms."""

from functools import lru_cache
from typing import NamedTuple

from gateway.events import InferenceEnd, InferenceError
from gateway.events.schema import EventType
from gateway.receivers.otlp import names
from gateway.receivers.otlp.attributes import Facts, Role, role_in_name
from gateway.receivers.otlp.emitters import EMITTERS, Emitter
from gateway.usage.formats import Usage

_STANDARD_TIERS = ("auto", "default", "standard", "normal", "on_demand")
_CHARGED = ("input_tokens", "output_tokens", "cost_usd")
_ERROR_FIELDS = frozenset(InferenceError.__struct_fields__)
_COUNTS = tuple(name for name in Usage._fields if name not in ("cost_usd", "unpriced_usage"))


class Quirks(NamedTuple):
    """How one scope departs from the conventions. Emitter's fields of these names explain each."""

    input_excludes_cache: bool
    output_excludes_reasoning: bool
    renames: bool
    repeats: bool
    usage_on_agent: bool
    cost_ignores_cache: bool
    session_is_thread: bool


@lru_cache(1024)
def quirks_of_scope(scope: str) -> Quirks:
    """Return the quirks that the table of emitters lists for a scope."""
    return Quirks(
        *(
            any(scope.startswith(getattr(emitter, quirk)) for emitter in EMITTERS)
            for quirk in Quirks._fields
        )
    )


def quirks_of_emitter(emitter: Emitter) -> Quirks:
    """Return the quirks that an emitter has in any of its scopes."""
    return Quirks(*(bool(getattr(emitter, quirk)) for quirk in Quirks._fields))


def has_usage(facts: Facts) -> bool:
    """Return whether the facts include input tokens, output tokens or a cost."""
    return (
        "input_tokens" in facts
        or "output_tokens" in facts
        or "usage" in facts
        or "cost_usd" in facts
    )


def is_call(facts: Facts, quirks: Quirks, name: str) -> bool:
    """Return whether a span or log record looks like a model call, with or without usage.

    An agent's or a workflow's span is not one, since it repeats its children's usage.
    """
    if not facts or quirks.repeats:
        return False
    role = facts.get("role")
    if quirks.usage_on_agent:
        return role is Role.AGENT
    if role is None or name.startswith("ai."):
        role = role_in_name(name) or role
    if role is None:
        return "model" in facts or has_usage(facts)
    return bool(role < Role.OTHER_STEP)


def to_event(facts: Facts, quirks: Quirks, *, failed: bool) -> tuple[EventType, Facts]:
    """Return the type and the fields of a call's event. This uses up `facts`.

    A call that failed after it had used tokens becomes an InferenceEnd, so that it is charged.
    """
    if "usage" in facts:
        _take_usage_object(facts)
    else:
        _complete_counts(facts, quirks)
    if facts.get("provider") == "":
        facts["provider"] = names.maker_of(facts.get("model", ""))
    if quirks.session_is_thread and "session_id" in facts:
        facts.setdefault("thread_id", facts["session_id"])
    if quirks.renames:
        _undo_renaming(facts)
    if quirks.cost_ignores_cache and _is_cached(facts) and names.maker_of(facts.get("model", "")):
        facts.pop("cost_usd", None)
    if failed and not any(map(facts.get, _CHARGED)):
        return InferenceError, {name: facts[name] for name in facts.keys() & _ERROR_FIELDS}
    if failed:
        facts.setdefault("error_message", facts.get("error_type") or "The call failed.")
    if facts.pop("role", None) is Role.EMBEDDING:
        facts["purpose"] = "embeddings"
    if facts.get("service_tier") in _STANDARD_TIERS:
        del facts["service_tier"]
    for name in ("total_tokens", "error_type", "event_name"):
        if name in facts:
            del facts[name]
    return InferenceEnd, facts


def _is_cached(facts: Facts) -> bool:
    return bool(facts.get("cache_read_tokens") or facts.get("cache_write_tokens"))


def _take_usage_object(facts: Facts) -> None:
    """Raise each count to that in the usage object. Either of the two may be the incomplete one."""
    usage: Usage = facts.pop("usage")
    for name in _COUNTS:
        count = getattr(usage, name)
        if count is not None:
            facts[name] = max(count, facts.get(name, count))
    if usage.unpriced_usage:
        facts["unpriced_usage"] = usage.unpriced_usage
    if usage.cost_usd:
        facts.setdefault("cost_usd", usage.cost_usd)


def _complete_counts(facts: Facts, quirks: Quirks) -> None:
    """Make the input include the cache and the output the reasoning, wherever they do not."""
    inputs, outputs = facts.get("input_tokens", 0), facts.get("output_tokens", 0)
    cached = facts.get("cache_read_tokens", 0) + facts.get("cache_write_tokens", 0)
    reasoning = facts.get("reasoning_tokens", 0)
    unlisted = facts["total_tokens"] - inputs - outputs if "total_tokens" in facts else 0
    if cached and (quirks.input_excludes_cache or cached > inputs or cached == unlisted):
        facts["input_excludes_cache"] = True
        unlisted -= cached
    if reasoning:
        if quirks.output_excludes_reasoning or reasoning > outputs or reasoning == unlisted:
            facts["output_tokens"] = outputs + reasoning
    elif unlisted > 0 and (quirks.output_excludes_reasoning or facts.get("provider") == "google"):
        facts["output_tokens"] = outputs + unlisted
        facts["reasoning_tokens"] = unlisted


def _undo_renaming(facts: Facts) -> None:
    if "model" in facts:
        facts["model"] = names.without_provider(facts["model"], facts.get("provider"))
    if names.is_uuid(facts.get("response_id", "")):
        del facts["response_id"]
