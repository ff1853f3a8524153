"""Joins the observations that a trace or a response id shows to be of one call.

Each link is decided from the few observations at its ends, so neither the order of arrival nor the
number of other calls matters.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gateway.pipeline.matching import rules
from gateway.pipeline.matching.index import Changes, Index
from gateway.pipeline.matching.observation import Call, Observation
from gateway.pipeline.matching.span_tree import SpanTree

MAX_BENEATH = 1000
"""A span is compared with this many observations beneath it."""
_MAX_AROUND = 64
_MAX_OF_A_RESPONSE = 16
_MAX_FAILED_LEVELS = 4


class _Beneath(NamedTuple):
    """What a span has to do with the observations beneath it."""

    known: Sequence[Observation] = ()
    """Those that have no other observation between them and the span."""
    repeated: Sequence[Observation] = ()
    """Those that tell of the span's own call."""
    first_term: Observation | None = None
    """If the span is the sum of several calls, the first of them."""


_NOTHING = _Beneath()


def regroup_by_proof(changes: Changes, spans: SpanTree) -> list[Call]:
    """Remove the calls that the arrivals change, and return the proven calls that have no place."""
    index, proof = changes.index, Proof(changes.index, spans)
    unplaced: list[Call] = []
    waiting: list[Observation] = []
    for observation in changes.arrived:
        if proof.has_relatives(observation):
            waiting += [observation, *proof.affected_by(observation)]
        else:
            unplaced.append(Call.alone(observation))
    outdated: dict[Call, None] = {}
    for observation in waiting:  # it grows
        call = proof.take_call_of(observation)
        if call is None:
            continue
        parts = [index.part_of(member) for member in call.members]
        if parts[0] is None or not _is_same(parts[0], call):
            unplaced.append(call)
            for part in filter(None, parts):
                if part not in outdated:
                    outdated[part] = None
                    waiting += part.members
    for part in outdated:
        whole = index.calls.get(part.observations[0])
        if whole:
            changes.remove(whole)
            unplaced += [other for other in whole.parts if other not in outdated]
    return unplaced


def _is_same(a: Call, b: Call) -> bool:
    return a.observations == b.observations and set(a.sums) == set(b.sums)


class Proof:
    """The proven links among an index's observations. It is valid until another one is added."""

    def __init__(self, index: Index, spans: SpanTree) -> None:
        self._index = index
        self._spans = spans
        self._taken: set[Observation] = set()
        self._paths: dict[tuple[str | None, str], list[str]] = {}
        self._distant_outers: dict[tuple[str | None, str], Observation | None] = {}
        self._beneaths: dict[Observation, _Beneath] = {}
        self._nests: dict[Observation, list[Observation]] = {}

    def has_relatives(self, observation: Observation) -> bool:
        """Return whether another observation has its trace or its response id."""
        index = self._index
        return (
            len(index.by_trace.lists.get(observation.trace, ())) > 1
            or len(index.by_response.lists.get(observation.response_id, ())) > 1
        )

    def affected_by(self, observation: Observation) -> list[Observation]:
        """Return the observations whose links a new one may change."""
        found = self._with_its_response_id(observation)
        if self._is_alone_in_trace(observation):
            return found
        return [*found, *self._outers(observation), *self._beneath(observation).known]

    def take_call_of(
        self, first: Observation, among: Callable[[Observation], bool] | None = None
    ) -> Call | None:
        """Return the observation's proven call, or None if it was in a call returned before."""
        if first in self._taken:
            return None
        self._taken.add(first)
        members, totals = [first], []
        for member in members:  # it grows
            links, is_total = self._links(member)
            if is_total:
                totals.append(member)
            for other in links:
                if other not in self._taken and (among is None or among(other)):
                    self._taken.add(other)
                    members.append(other)
        if not totals or len(totals) == len(members):
            return Call.of(members)
        return Call.of([member for member in members if member not in totals], totals)

    def _links(self, observation: Observation) -> tuple[list[Observation], bool]:
        """Return the observations that belong in one row with this one, and whether it is a sum."""
        if self._is_alone_in_trace(observation):
            return self._of_its_response(observation), False
        links = self._nest(observation) + [
            outer
            for outer in self._outers(observation)
            if self._beneath(outer).first_term is observation
        ]
        if not self._is_total(observation):
            return links + self._of_its_response(observation), False
        term = self._beneath(observation).first_term
        return [*links, term] if term else links, True

    def _is_total(self, observation: Observation) -> bool:
        if self._is_alone_in_trace(observation):
            return False
        return any(self._beneath(other).first_term for other in self._nest(observation))

    def _is_alone_in_trace(self, observation: Observation) -> bool:
        return len(self._index.by_trace.lists.get(observation.trace, ())) < 2

    def _with_its_response_id(self, observation: Observation) -> list[Observation]:
        same = self._index.by_response.lists.get(observation.response_id, ())
        return [o for o in same if o is not observation] if len(same) <= _MAX_OF_A_RESPONSE else []

    def _of_its_response(self, observation: Observation) -> list[Observation]:
        """Return the other observations of its response, unless a reporter has used the id twice."""
        others = self._with_its_response_id(observation)
        firsts = {observation.reporter: observation}
        for other in others:
            first = firsts.setdefault(other.reporter, other)
            if first is not other and not rules.are_twins(first, other):
                return []
        return [
            o for o in others if rules.share_a_response(observation, o) and not self._is_total(o)
        ]

    def _nest(self, first: Observation) -> list[Observation]:
        """Return the observation with all that repeat it in its trace: above, beneath or beside."""
        if first not in self._nests:
            nest = self._nests[first] = [first]
            for member in nest:  # it grows
                links = [*self._beneath(member).repeated, *self._twins(member)]
                outer = self._outer(member)
                if outer and member in self._beneath(outer).repeated:
                    links.append(outer)
                for other in links:
                    if other not in self._nests:
                        self._nests[other] = nest
                        nest.append(other)
        return self._nests[first]

    def _twins(self, span: Observation) -> list[Observation]:
        if not span.response_id:
            return []
        together = self._index.by_trace.between(span.trace, span.end, span.end, _MAX_AROUND)
        return [
            other
            for other in together
            if other.response_id == span.response_id
            and other is not span
            and rules.are_twins(span, other)
            and not rules.owners_differ(span, other)
        ]

    def _beneath(self, outer: Observation) -> _Beneath:
        if outer not in self._beneaths:
            known, possible = self._inners(outer)
            term = self._first_term(outer, known) if len(known) > 1 else None
            if possible and not term:
                term = self._first_term(outer, known + possible)
            own = [o for o in known if not rules.count_distance(outer, o)] if term else known
            found = _Beneath(known, _repeated(outer, own), term) if known or term else _NOTHING
            self._beneaths[outer] = found
        return self._beneaths[outer]

    def _first_term(self, outer: Observation, inners: list[Observation]) -> Observation | None:
        """Return the first of the calls beneath a span, if its counts are the sum of theirs."""
        for _ in range(_MAX_FAILED_LEVELS):  # a failed span may have a charged call beneath it
            inners = [o for i in inners for o in (self._inners(i)[0] if i.failed else [i])]
        terms = [o for o in inners if rules.has_counts(o) and rules.count_distance(outer, o)]
        terms = [o for o in terms if all(o.event_id < twin.event_id for twin in self._twins(o))]
        by_reporter = _by_reporter(terms)
        # Where two reporters saw the calls side by side, each one's add up.
        for some in terms, *(by_reporter[name] for name in sorted(by_reporter)):
            total = sum(o.inputs for o in some), sum(o.outputs for o in some)
            if len(some) > 1 and total == (outer.inputs, outer.outputs):
                return min(some, key=lambda o: (o.start, o.event_id))
        return None

    def _inners(self, outer: Observation) -> tuple[list[Observation], list[Observation]]:
        """Return the observations that are next beneath a span, and those that may be its terms."""
        if outer.span is None:
            return [], []
        index, slack = self._index, rules.ROUNDING_MILLIS
        children = index.by_parent.lists.get((outer.trace, outer.span), [])[:MAX_BENEATH]
        known, possible = [child for child in children if child is not outer], []
        first, placed = outer.start - slack, (None, outer.span, outer.parent)
        during = index.by_trace.between(outer.trace, first, outer.end + slack, MAX_BENEATH)
        for other in [o for o in during if o.start >= first and o.parent not in placed]:
            above = self._outer(other)
            if above is outer:
                known.append(other)
            elif above is None and self._may_be_term(outer, other):
                possible.append(other)
        return known, possible

    def _outer(self, inner: Observation) -> Observation | None:
        """Return the nearest observation that is known to be above this one."""
        if inner.parent is None:
            return None
        key = inner.trace, inner.parent
        found = self._index.span(*key)
        if found is None:
            if key not in self._distant_outers:
                above = (self._index.span(inner.trace, span) for span in self._path(inner))
                self._distant_outers[key] = next(filter(None, above), None)
            found = self._distant_outers[key]
        return None if found is inner else found

    def _outers(self, inner: Observation) -> list[Observation]:
        """Return the spans that may repeat the observation, or add it up with others."""
        found: list[Observation] = []
        outer = self._outer(inner)
        if outer is None and inner.parent:
            near = self._index.by_trace.around(inner.trace, inner.end, _MAX_AROUND)
            return [o for o in near if o.inputs > inner.inputs and self._may_be_term(o, inner)]
        while outer and len(found) <= _MAX_FAILED_LEVELS:
            found.append(outer)
            outer = self._outer(outer) if outer.failed else None
        return found

    def _may_be_term(self, outer: Observation, inner: Observation) -> bool:
        """Return whether the spans that have not arrived could put a term beneath a sum."""
        if outer.span is None or not rules.may_add_up(outer, inner):
            return False
        return set(self._path(inner)).isdisjoint([outer.span, *self._path(outer)])

    def _path(self, inner: Observation) -> list[str]:
        if inner.trace is None or inner.parent is None:
            return []
        key = inner.trace, inner.parent
        if key not in self._paths:
            self._paths[key] = self._spans.path_from(inner.tenant, *key)
        return self._paths[key]


def _repeated(outer: Observation, inners: Sequence[Observation]) -> list[Observation]:
    """Return the one observation of each reporter that a span repeats."""

    def distance(inner: Observation) -> tuple[bool, int, float, str]:
        counts, time = rules.count_distance(outer, inner), rules.time_distance(outer, inner)
        return outer.failed != inner.failed, counts, time, inner.event_id

    found: list[Observation] = []
    for _, same in sorted(_by_reporter(inners).items()):
        fitting = [o for o in same if rules.repeats(outer, o, is_only_one=len(same) == 1)]
        if not fitting:
            continue
        inner = fitting[0] if len(fitting) == 1 else min(fitting, key=distance)
        # A failed span fits any call, and must not join two that different reporters saw.
        charged = [o for o in found if not o.failed] if outer.failed and not inner.failed else []
        if all(rules.could_be_one(other, inner) for other in charged):
            found.append(inner)
    return found


def _by_reporter(observations: Sequence[Observation]) -> dict[str, list[Observation]]:
    found: dict[str, list[Observation]] = {}
    for observation in observations:
        found.setdefault(observation.reporter, []).append(observation)
    return found
