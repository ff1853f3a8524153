"""Joins proven calls that look alike, where nothing tells them apart.

A call takes one part at most from each reporter, so fifty identical calls that two reporters saw
are fifty calls. Each search looks at a fixed number of neighbours in time, however many there are.
"""

import logging
from collections import deque
from collections.abc import Iterable

from gateway._support.logs import fields
from gateway.pipeline.matching import rules
from gateway.pipeline.matching.index import Changes, Index, counts_key, one_for_each_count
from gateway.pipeline.matching.observation import Call, Observation

log = logging.getLogger(__name__)

NEIGHBOURS = 64
"""A call is compared with this many look-alikes that ended before it, and this many after."""
_MAX_CANDIDATES = 8 * NEIGHBOURS
_MAX_MOVES = 32
_MAX_SEARCHED = 16 * NEIGHBOURS
_REACH = 8
"""Pairs are changed to make room only if a lone look-alike is within this many call lengths."""


def place_by_likeness(changes: Changes, calls: Iterable[Call]) -> None:
    """Add each proven call to the index: as a part of one that it looks like, or else by itself."""
    place = _place if changes.index.has_two_reporters else Changes.add
    for call in calls:
        place(changes, call)


def _place(changes: Changes, first: Call) -> None:
    """Join the call to the closest that it fits, which may take a part from an earlier guess."""
    index, waiting = changes.index, [first]
    for moves, call in enumerate(waiting):  # it grows
        candidates = _candidates(index, call)
        if not candidates:
            changes.add(call)
            continue
        move = _closest_move(index, call, candidates, may_split=moves < _MAX_MOVES)
        if move:
            other, taken = move
            changes.remove(other)
            waiting.append(Call.joining(call, taken))
            if taken is not other:
                waiting += [part for part in other.parts if part is not taken]
            continue
        guessed = sum(bool(index.calls[candidate].parts) for candidate in candidates)
        if guessed and _make_room(changes, call):
            continue
        changes.add(call)
        if len(candidates) - guessed >= NEIGHBOURS:
            log.warning(
                "too many calls look alike to compare them all, so some may count twice",
                extra=fields(tenant=call.observations[0].tenant),
            )


def _closest_move(
    index: Index, call: Call, candidates: list[Observation], *, may_split: bool
) -> tuple[Call, Call] | None:
    """Return another call, and the part or whole of it that this one should be joined to."""
    for candidate in candidates:
        other = index.calls[candidate]
        if call.reporters.isdisjoint(other.reporters) and _fit(call, other):
            return other, other
        part = index.part_of(candidate) if other.parts and may_split else None
        if part is None or other.is_voided:
            continue
        partners = [o for o in other.observations if o not in part.observations]
        rivals = [o for o in partners if o.reporter in call.reporters] or partners
        is_closer = _distance(call.observations, candidate) < _distance(rivals, candidate)
        if is_closer and _fit(call, part):
            return other, part
    return None


def _make_room(changes: Changes, first: Call) -> bool:
    """Place the call by moving earlier guesses on, each to another that it fits, if that can be done.

    It is a breadth-first search for an augmenting path, as in bipartite matching.
    """
    index = changes.index
    if not _has_lone_look_alike(index, first):
        return False
    seen: set[Call] = set()
    waiting: deque[tuple[Call, list[tuple[Call, Call]]]] = deque([(first, [])])
    compared = 0
    while waiting and compared < _MAX_SEARCHED:
        call, steps = waiting.popleft()
        candidates = _candidates(index, call)
        compared += len(candidates)
        for other in (index.calls[candidate] for candidate in candidates):
            if other in seen or other.is_voided:
                continue
            parts = other.parts or (other,)
            kept = [part for part in parts if call.reporters.isdisjoint(part.reporters)]
            if not _fit(call, Call.joining(*kept)):
                continue
            seen.add(other)
            path = [*steps, (other, Call.joining(call, *kept))]
            if len(kept) < len(parts):
                waiting.append((Call.joining(*(p for p in parts if p not in kept)), path))
                continue
            for before, _ in path:
                changes.remove(before)
            for _, after in path:
                changes.add(after)
            return True
    return False


def _has_lone_look_alike(index: Index, call: Call) -> bool:
    first = call.observations[0]
    reach = _REACH * (first.end - first.start + rules.INSTANT_SLACK_MILLIS)
    return any(
        index.by_counts.between(counts_key(kind, own), first.start - reach, first.end + reach, 1)
        for kind in index.kinds
        if call.reporters.isdisjoint(kind[1])
        for own in one_for_each_count(call)
    )


def _candidates(index: Index, call: Call) -> list[Observation]:
    """Return other reporters' observations with the call's counts and time, the closest first."""
    distances: dict[Observation, float] = {}
    slack = rules.INSTANT_SLACK_MILLIS
    for kind in index.kinds:
        if call.reporters.isdisjoint(kind[0]) and len(distances) < _MAX_CANDIDATES:
            for own in one_for_each_count(call):
                for other in index.by_counts.around(counts_key(kind, own), own.end, NEIGHBOURS):
                    if other.end >= own.start - slack and other.start <= own.end + slack:
                        distances[other] = rules.time_distance(own, other)
    return sorted(distances, key=distances.__getitem__)


def _distance(observations: Iterable[Observation], other: Observation) -> float:
    return min([rules.time_distance(observation, other) for observation in observations])


def _fit(a: Call, b: Call) -> bool:
    if rules.told_apart(a.observations, b.observations):
        return False
    return any(rules.look_alike(x, y) for x in a.observations for y in b.observations)
