"""Compares observations. The rules rest on what they say, never on who made them."""

import re
from collections.abc import Sequence

from gateway.pipeline.matching.observation import Observation

_INSTANT_MILLIS = 2
INSTANT_SLACK_MILLIS = 250  # a log record has one time, which is close to the end of its call
ROUNDING_MILLIS = 5  # Node's spans are timed so that a child can end after its parent
_UUID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_MADE_UP_IDS = {
    "langchain": r"(?:lc_)?run-",
    "vercel": r"ai(?:txt|obj)-",
    "litellm": rf"chatcmpl-{_UUID}$",
}
"""How the response ids begin that frameworks put in place of the provider's."""
_MADE_UP = re.compile("|".join(f"(?P<{name}>{start})" for name, start in _MADE_UP_IDS.items()))


def are_twins(a: Observation, b: Observation) -> bool:
    """Return whether two spans of one response differ in nothing but their span ids."""
    return bool(a.response_id and a.span and b.span) and _content(a) == _content(b)


def _content(o: Observation) -> tuple[object, ...]:
    place = (o.reporter, o.service, o.trace, o.parent, o.start, o.end)
    return (*place, o.response_id, o.model, o.failed, o.inputs, o.outputs, o.cached)


def share_a_response(a: Observation, b: Observation) -> bool:
    """Return whether two observations with the same, unique, response id agree enough to be one."""
    if a.reporter == b.reporter:
        return False
    if has_counts(a) and count_distance(a, b) <= 1:
        return True
    return not models_differ(a, b) and (counts_agree(a, b) or overlap(a, b))


def repeats(outer: Observation, inner: Observation, *, is_only_one: bool) -> bool:
    """Return whether a span tells of the same call as an observation directly beneath it.

    `is_only_one` says that the span has no other observation from the inner one's reporter.
    """
    if outer.failed:  # such as a framework that could not parse a reply, which is still charged
        return not models_differ(outer, inner)
    if inner.failed:  # an attempt that was tried again
        return False
    if inner.span is None and ids_differ(outer, inner):
        return False
    if count_distance(outer, inner) <= 1:
        return True
    if models_differ(outer, inner):
        return False
    if inner.span is None and is_only_one:
        return True
    return counts_agree(outer, inner) or outer.estimated or inner.estimated


def could_be_one(a: Observation, b: Observation) -> bool:
    """Return whether two observations agree in their times, models, ids, owners and counts."""
    if not overlap(a, b) or models_differ(a, b) or told_apart([a], [b]):
        return False
    return counts_agree(a, b) or not has_counts(a) or not has_counts(b)


def may_add_up(outer: Observation, inner: Observation) -> bool:
    """Return whether a span could be a sum, with an observation in its trace among the terms."""
    # Embeddings have one count, which could add up by chance.
    if not (0 < inner.outputs < outer.outputs and inner.inputs < outer.inputs):
        return False
    is_another_response = outer.response_id is not None and outer.response_id != inner.response_id
    return not is_another_response and encloses(outer, inner) and not owners_differ(outer, inner)


def encloses(outer: Observation, inner: Observation) -> bool:
    """Return whether all of the inner observation's time lies within the outer's."""
    return outer.start - ROUNDING_MILLIS <= inner.start and inner.end <= outer.end + ROUNDING_MILLIS


def look_alike(a: Observation, b: Observation) -> bool:
    """Return whether two observations have the same outcome, tokens, model and time."""
    if a.failed != b.failed or count_distance(a, b) or models_differ(a, b) or not overlap(a, b):
        return False
    if a.failed:
        return bool(a.model and b.model) or (a.trace is not None and a.trace == b.trace)
    return has_counts(a)


def told_apart(ours: Sequence[Observation], theirs: Sequence[Observation]) -> bool:
    """Return whether two calls differ in an owner or a response id, or are of unrelated services."""
    names_differ, is_related = False, False
    for a in ours:
        for b in theirs:
            if owners_differ(a, b) or ids_differ(a, b):
                return True
            if a.service and b.service:
                names_differ |= a.service != b.service
                is_related |= a.service == b.service
            is_related |= a.trace is not None and a.trace == b.trace
    return names_differ and not is_related


def owners_differ(a: Observation, b: Observation) -> bool:
    """Return whether both name a user, a session or another owner, and not the same one."""
    if not a.owners or not b.owners or a.owners == b.owners:
        return False
    return any(x and y and x != y for x, y in zip(a.owners, b.owners, strict=True))


def ids_differ(a: Observation, b: Observation) -> bool:
    """Return whether they have two real response ids, or two that one framework made up."""
    if not a.response_id or not b.response_id or a.response_id == b.response_id:
        return False
    return _maker(a.response_id) == _maker(b.response_id)


def _maker(response_id: str) -> str | None:
    found = _MADE_UP.match(response_id)
    return found.lastgroup if found else None


def models_differ(a: Observation, b: Observation) -> bool:
    """Return whether both name a model, and not the same one."""
    return a.model is not None and b.model is not None and a.model != b.model


def has_counts(observation: Observation) -> bool:
    """Return whether the observation has any tokens."""
    return observation.inputs > 0 or observation.outputs > 0


def count_distance(a: Observation, b: Observation) -> int:
    """Return by how many tokens two observations differ."""
    return abs(a.inputs - b.inputs) + abs(a.outputs - b.outputs)


def counts_agree(a: Observation, b: Observation) -> bool:
    """Return whether the counts are the same, apart from a cache or reasoning that one leaves out."""
    if not has_counts(a) or not has_counts(b):
        return False
    sides = (
        (a.inputs, b.inputs, max(a.cached, b.cached)),
        (a.outputs, b.outputs, max(a.reasoning, b.reasoning)),
    )
    compared = [abs(x - y) in (0, 1, omitted) for x, y, omitted in sides if x and y]
    return bool(compared) and all(compared)


def overlap(a: Observation, b: Observation) -> bool:
    """Return whether at least half of the shorter observation's time lies within the other's."""
    shared = min(a.end, b.end) - max(a.start, b.start)
    shorter = min(a.end - a.start, b.end - b.start)
    if shorter < _INSTANT_MILLIS:
        return shared >= -INSTANT_SLACK_MILLIS
    return shared >= shorter / 2


def time_distance(a: Observation, b: Observation) -> float:
    """Return a number that is least for the observations that began and ended together."""
    if a.end - a.start < _INSTANT_MILLIS or b.end - b.start < _INSTANT_MILLIS:
        return (a.end - b.end) ** 2
    return (a.end - b.end) ** 2 + (a.start - b.start) ** 2
