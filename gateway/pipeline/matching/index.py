"""One tenant's recent observations and calls, kept so that a search never reads them all."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Hashable, Sequence
from operator import attrgetter

from gateway.pipeline.matching.observation import Call, Observation

_END = attrgetter("end")

Kind = tuple[frozenset[str], frozenset[str]]
"""The reporters of a proven call, and those of the whole call that it is a part of."""


class Timelines:
    """Lists of observations by any key, each in the order in which they ended."""

    def __init__(self) -> None:
        self.lists: dict[Hashable, list[Observation]] = {}

    def add(self, key: Hashable, observation: Observation) -> None:
        """Put an observation in the key's list."""
        found = self.lists.get(key)
        if found is None:
            self.lists[key] = [observation]
        else:
            insort(found, observation, key=_END)

    def remove(self, key: Hashable, observation: Observation) -> None:
        """Take an observation out of the key's list."""
        found = self.lists.pop(key)
        if len(found) > 1:
            del found[found.index(observation, bisect_left(found, observation.end, key=_END))]
            self.lists[key] = found

    def between(self, key: Hashable, first: float, last: float, most: int) -> list[Observation]:
        """Return the earliest `most` of those that ended from `first` to `last`."""
        found = self.lists.get(key, [])
        start = bisect_left(found, first, key=_END)
        return found[start : min(start + most, bisect_right(found, last, key=_END))]

    def around(self, key: Hashable, end: float, most: int) -> list[Observation]:
        """Return the `most` that ended just before a time, and the `most` from then on."""
        found = self.lists.get(key, [])
        if len(found) <= most:
            return found
        middle = bisect_left(found, end, key=_END)
        return found[max(0, middle - most) : middle + most]


class Index:
    """One tenant's observations, and the call that each belongs to."""

    def __init__(self) -> None:
        self.by_id: dict[str, Observation] = {}
        self.by_trace = Timelines()
        self.by_parent = Timelines()
        """By trace id and parent's id."""
        self.by_response = Timelines()
        self.by_counts = Timelines()
        """An observation of each proven call, by its `Kind`, its outcome and its tokens."""
        self.kinds: dict[Kind, int] = {}
        """How many proven calls each kind has."""
        self.calls: dict[Observation, Call] = {}
        self.has_two_reporters = False
        """Until it has, no call can share a response or look alike, so neither is indexed."""
        self._first_reporter: str | None = None

    def add(self, observation: Observation) -> None:
        """Add an observation whose id is not here yet. It has no call until one is added."""
        if observation.reporter != self._first_reporter and not self.has_two_reporters:
            self._note_reporter(observation.reporter)
        self.by_id[observation.event_id] = observation
        trace = observation.trace
        if trace:
            self.by_trace.add(trace, observation)
            if observation.parent:
                self.by_parent.add((trace, observation.parent), observation)
        if self.has_two_reporters and observation.response_id:
            self.by_response.add(observation.response_id, observation)

    def remove(self, observation: Observation) -> None:
        """Forget an observation that has no call."""
        del self.by_id[observation.event_id]
        trace = observation.trace
        if trace:
            self.by_trace.remove(trace, observation)
            if observation.parent:
                self.by_parent.remove((trace, observation.parent), observation)
        if self.has_two_reporters and observation.response_id:
            self.by_response.remove(observation.response_id, observation)

    def add_call(self, call: Call) -> None:
        """Make this the call of its members, which have none."""
        for member in call.observations + call.sums:
            self.calls[member] = call
        if self.has_two_reporters:
            self._index_counts(call)

    def remove_call(self, call: Call) -> None:
        """Leave a call's members without one."""
        for member in call.observations + call.sums:
            del self.calls[member]
        if self.has_two_reporters:
            for part in call.parts or (call,):
                kind = part.reporters, call.reporters
                for observation in one_for_each_count(part):
                    self.by_counts.remove(counts_key(kind, observation), observation)
                self.kinds[kind] -= 1
                if not self.kinds[kind]:
                    del self.kinds[kind]

    def span(self, trace: str | None, span: str) -> Observation | None:
        """Return the observation that is this span. The OTLP receiver made its id of these two."""
        found = self.by_id.get(f"otlp:{trace}-{span}")
        return found if found and found.span else None

    def part_of(self, observation: Observation) -> Call | None:
        """Return the proven call that the observation is in, if it has a call."""
        call = self.calls.get(observation)
        if call is None or not call.parts:
            return call
        return next(part for part in call.parts if observation in part.members)

    def _note_reporter(self, reporter: str) -> None:
        if self._first_reporter is None:
            self._first_reporter = reporter
            return
        self.has_two_reporters = True
        for observation in self.by_id.values():
            if observation.response_id:
                self.by_response.add(observation.response_id, observation)
        for call in dict.fromkeys(self.calls.values()):
            self._index_counts(call)

    def _index_counts(self, call: Call) -> None:
        for part in call.parts or (call,):
            kind = part.reporters, call.reporters
            for observation in one_for_each_count(part):
                self.by_counts.add(counts_key(kind, observation), observation)
            self.kinds[kind] = self.kinds.get(kind, 0) + 1


class Changes:
    """What one commit does to the calls of an index, so that it can be written or undone."""

    def __init__(self, index: Index) -> None:
        self.index = index
        self.arrived: list[Observation] = []
        self.ended: dict[Call, None] = {}
        self.made: dict[Call, None] = {}

    def add(self, call: Call) -> None:
        """Add a call to the index."""
        self.index.add_call(call)
        if call in self.ended:
            del self.ended[call]
        else:
            self.made[call] = None

    def remove(self, call: Call) -> None:
        """Remove a call from the index."""
        self.index.remove_call(call)
        if call in self.made:
            del self.made[call]
        else:
            self.ended[call] = None

    def undo(self) -> None:
        """Put the index back as it was before the observations arrived."""
        for call in self.made:
            self.index.remove_call(call)
        for call in self.ended:
            self.index.add_call(call)
        for observation in self.arrived:
            self.index.remove(observation)


def one_for_each_count(call: Call) -> Sequence[Observation]:
    """Return the call's first observation of each outcome and tokens that it was seen with."""
    if len(call.observations) == 1:
        return call.observations
    return [*{(o.failed, o.inputs, o.outputs): o for o in call.observations[::-1]}.values()]


def counts_key(kind: Kind, observation: Observation) -> int:
    """Return the key in `by_counts` of an observation's look-alikes. A hash saves memory."""
    return hash((kind, observation.failed, observation.inputs, observation.outputs))
