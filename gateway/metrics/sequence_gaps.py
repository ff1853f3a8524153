"""Detection of events that a golem numbered and the gateway never received."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from gateway.events import InferenceToken
from gateway.events.batch import EventBatch
from gateway.events.types import DEFAULT_TENANT

MAX_GOLEMS = 10_000
_MAX_REORDERING = 100
SETTLED_SECONDS = 60
_COLUMNS = ("tenant_id", "golem_id", "sequence")


class _Seen(NamedTuple):
    lowest: int
    highest: int
    events: int

    def is_restarted_by(self, number: int) -> bool:
        """Return whether this sequence number means that the golem began counting again.

        A number just below the range is a late event. The range's first number again, or one far
        below it, is a restart.
        """
        return number == self.lowest or number < self.lowest - _MAX_REORDERING

    def joined(self, other: "_Seen") -> "_Seen":
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return _Seen(lowest, highest, self.events + other.events)

    def followed_by(self, later: "_Seen") -> "_Seen":
        return later if self.is_restarted_by(later.lowest) else self.joined(later)

    def with_missing(self, missing: int) -> "_Seen":
        return self._replace(events=self.highest - self.lowest + 1 - missing)

    @property
    def missing(self) -> int:
        return max(0, self.highest - self.lowest + 1 - self.events)


@dataclass(slots=True)
class _Golem:
    seen: _Seen | None = None
    streams: bool = False
    """Whether it sends tokens, which are not stored, so that other gateways never see them."""
    here_at: float | None = None
    elsewhere_at: float | None = None
    """When another gateway last got its events."""

    @property
    def is_unchecked(self) -> bool:
        return self.streams and self.elsewhere_at is not None


def _extended(seen: _Seen | None, runs: list[_Seen]) -> _Seen:
    """Read a fall within a batch as reordering or as a restart, whichever leaves fewer gaps."""
    earlier = [seen] if seen else []
    reordered = reduce(_Seen.followed_by, [*earlier, reduce(_Seen.joined, runs)])
    if len(runs) == 1:
        return reordered
    restarted = reduce(_Seen.followed_by, [*earlier, *runs])
    return restarted if restarted.missing < reordered.missing else reordered


class SequenceGaps:
    """The count of sequence numbers that are missing from each golem's range.

    Only the range and the number of events are kept, so mere reordering is not a gap. Of several
    gateways, the one that gets the event after a gap counts it.
    """

    def __init__(self) -> None:
        self._golems: OrderedDict[int, _Golem] = OrderedDict()

    def add(self, batch: EventBatch, now: float = 0) -> None:
        """Extend each golem's range with the sequence numbers in the batch."""
        for golem, runs, has_tokens in self._runs(batch):
            golem.streams |= has_tokens
            if golem.elsewhere_at is not None and now - golem.elsewhere_at >= SETTLED_SECONDS:
                golem.seen, golem.elsewhere_at = None if golem.streams else golem.seen, None
            seen = _extended(golem.seen, runs)
            if golem.elsewhere_at is not None:  # a late event's number was not missing here
                seen = seen.with_missing(seen.missing)
            golem.seen, golem.here_at = seen, now

    def add_from_replicas(self, batch: EventBatch, now: float) -> None:
        """Extend each golem's range with what other gateways stored, leaving its gaps to them."""
        order = np.argsort(batch.numbers("sequence"), kind="stable")
        for golem, (run,), _ in self._runs(batch.select(*_COLUMNS).take(order)):
            seen, golem.elsewhere_at = golem.seen, now
            if seen is None or seen.is_restarted_by(run.lowest):
                golem.seen = run.with_missing(0)
            else:
                late = min(run.events, max(0, seen.highest - run.lowest))
                golem.seen = seen.joined(run).with_missing(max(0, seen.missing - late))

    def read(self) -> int:
        """Return how many sequence numbers are missing, over all the golems that can be checked."""
        return sum(g.seen.missing for g in self._golems.values() if g.seen and not g.is_unchecked)

    def count_unchecked(self, now: float) -> int:
        """Return how many golems have lately sent tokens, and events to other gateways too."""
        times = (golem.here_at for golem in self._golems.values() if golem.is_unchecked)
        return sum(at is not None and now - at < SETTLED_SECONDS for at in times)

    def _runs(self, batch: EventBatch) -> Iterator[tuple[_Golem, list[_Seen], bool]]:
        """Yield each golem of the batch, with its runs of rising numbers and whether it streamed."""
        numbered = batch.filter(batch.has("golem_id") & (batch.numbers("sequence", -1) >= 0))
        if not len(numbered):
            return
        keys, codes = numbered.groups("tenant_id", "golem_id")
        streaming = set(np.unique(codes[numbered.is_type(InferenceToken)]).tolist())
        order = np.argsort(codes, kind="stable")
        codes, numbers = codes[order], numbered.numbers("sequence")[order]
        starts = np.flatnonzero(
            (np.diff(codes, prepend=-1) != 0) | (np.diff(numbers, prepend=0) < 0)
        )
        ends = np.append(starts[1:], len(codes))
        runs = map(
            _Seen, numbers[starts].tolist(), numbers[ends - 1].tolist(), (ends - starts).tolist()
        )
        for code, own in groupby(zip(codes[starts].tolist(), runs, strict=True), itemgetter(0)):
            tenant, golem_id = keys[code]
            key = hash((tenant or DEFAULT_TENANT, golem_id))  # as it is stored
            golem = self._golems[key] = self._golems.pop(key, _Golem())
            yield golem, [run for _, run in own], code in streaming
        while len(self._golems) > MAX_GOLEMS:
            self._golems.popitem(last=False)
