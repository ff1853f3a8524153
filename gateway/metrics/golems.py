"""The series by Golem, which go to the Golems that matter most when there are too many."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import add

import numpy as np

from gateway.events.batch import EventBatch, Mask
from gateway.metrics import catalogue as m
from gateway.metrics.golem_amounts import COLUMNS, COUNTERS, Activity, activity_of, amounts_of
from gateway.metrics.model import OTHER, UNKNOWN, Birth, Metric, Series
from gateway.metrics.slots import IDLE_SECONDS
from gateway.pipeline.revision import Revision

MAX_WAITING = 20_000
_MAX_LINES_OF_ONE = 24
_MAX_OVERFLOWS = 200
_HALF_LIFE_SECONDS = 300
_NEW_SECONDS = 600
_HELD_SECONDS = 5
_HELD_EVENTS = 100_000
_TAKEN_LABELS = {"tenant", "golem_id", "model", "status", "cause", "job", "instance", "le"}

_Name = tuple[str, str]
"""A tenant and a Golem."""


@dataclass(slots=True)
class _Line:
    """The totals of one Golem on one model, with one combination of tags."""

    birth: Birth
    used_at: float
    totals: list[float]
    waste: dict[str, tuple[Birth, float]] = field(default_factory=dict)


@dataclass(slots=True)
class _Golem:
    since: float
    weight: float
    """Its recent spend and requests, in nano-dollars."""
    seen_at: float = 0
    is_stopped: bool = False
    lines: dict[tuple[str | None, ...], _Line] = field(default_factory=dict)


class Golems:
    """The counters and last sightings of each Golem. Its caller must hold a lock.

    Golems beyond the cap are counted under `other`, and their recent weight is followed. One that
    comes to outweigh the lightest takes its place before its events are counted.
    """

    def __init__(self, tags: Sequence[str], birth: Callable[[], Birth]) -> None:
        self._tags = tags
        self._labels = ("model", *map(label_of, tags))
        self._birth = birth
        self._named: dict[_Name, _Golem] = {}
        self._overflows: dict[_Name, _Golem] = {}
        self._waiting: dict[_Name, float] = {}
        self._dropped: dict[_Name, float] = {}
        """When each Golem that lately lost its series did so."""
        self._lines = 0
        self._aged_at = self._held_since = self._held_until = 0.0
        self._held: list[EventBatch] = []
        self._held_events = 0

    def add(self, batch: EventBatch, fresh: Mask, now: float) -> None:
        """Count the events that are not history."""
        if abs(now - self._held_since) >= _HELD_SECONDS or self._held_events >= _HELD_EVENTS:
            self.add_held()
        if not self._held:
            self._held_since = now
        self._held.append(batch.select(*COLUMNS).filter(fresh))
        self._held_events += len(batch)
        self._held_until = now

    def add_held(self) -> None:
        """Count the batches that were held, since each count loops over all the Golems in it."""
        if self._held:
            batch = EventBatch.concat(self._held)
            self._held, self._held_events = [], 0
            if len(batch):
                amounts, waste = amounts_of(batch), batch.numbers("cache_waste_nanos")
                self._add(activity_of(batch, self._tags, amounts, waste), self._held_until)

    def add_increases(self, revision: Revision, fresh: Mask, now: float) -> None:
        """Count what merged calls have gained."""
        after = revision.after.filter(fresh)
        if len(after):
            before = revision.before.slice(0, len(fresh)).filter(fresh)
            amounts = np.maximum(amounts_of(after) - amounts_of(before), 0)
            waste = after.numbers("cache_waste_nanos") - before.numbers("cache_waste_nanos")
            self._add(activity_of(after, self._tags, amounts, waste), now)

    def read(self, now: float) -> Iterator[tuple[Metric, Series]]:
        """Yield every series, as of the last `add_held`."""
        self._age(now)
        stopped = {name: at for name, at in self._dropped.items() if name not in self._named}
        for name, golem in (self._named | self._overflows).items():
            who = {"tenant": name[0], "golem_id": name[1]}
            for key, line in golem.lines.items():
                labels = who | {n: v for n, v in zip(self._labels, key, strict=True) if v}
                for (metric, fixed), total in zip(COUNTERS, line.totals, strict=True):
                    yield metric, Series(labels | fixed, total / metric.divisor, (), line.birth)
                for cause, (birth, nanos) in line.waste.items():
                    usd = nanos / m.GOLEM_WASTE.divisor
                    yield m.GOLEM_WASTE, Series(labels | {"cause": cause}, usd, (), birth)
            if name[1] not in (UNKNOWN, OTHER):
                yield m.GOLEM_LAST_SEEN, Series(who, golem.seen_at)
                if golem.is_stopped:
                    stopped[name] = golem.seen_at
        for (tenant, golem_id), at in stopped.items():
            yield m.GOLEM_STOPPED, Series({"tenant": tenant, "golem_id": golem_id}, at)

    def _add(self, activity: Activity, now: float) -> None:
        self._age(now)
        names = [(key[0] or UNKNOWN, key[1] or UNKNOWN) for key in activity.keys]
        self._weigh(names, activity.weights, now)
        lines = []
        for name, key, amounts in zip(names, activity.keys, activity.amounts, strict=True):
            golem = self._named.get(name) or self._overflow(name[0], now)
            golem.seen_at, golem.is_stopped = now, name in activity.stopping
            line = None
            if any(amounts):
                line = golem.lines.get(key[2:]) or self._line(golem, key[2:], now)
                line.totals, line.used_at = list(map(add, line.totals, amounts)), now
            lines.append(line)
        for place, cause, nanos in activity.waste:
            if line := lines[place]:
                birth, total = line.waste.get(cause) or (self._birth(), 0)
                line.waste[cause] = birth, total + nanos

    def _weigh(self, names: list[_Name], weights: list[float], now: float) -> None:
        unnamed = set()
        for name, weight in zip(names, weights, strict=True):
            if golem := self._named.get(name):
                golem.weight += weight
            elif name[1] != OTHER:
                self._waiting[name] = self._waiting.get(name, 0) + weight
                unnamed.add(name)
        if unnamed:
            self._admit(sorted(unnamed, key=lambda name: (-self._waiting[name], name)), now)
        if len(self._waiting) > MAX_WAITING:
            heaviest = sorted(self._waiting.items(), key=lambda pair: -pair[1])
            self._waiting = dict(heaviest[: MAX_WAITING // 2])

    def _admit(self, heaviest_first: list[_Name], now: float) -> None:
        """Give series to Golems while there is room, and then to those that outweigh the lightest."""
        room = m.BY_GOLEM.cap - len(self._named)
        for name in heaviest_first[:room]:
            self._named[name] = _Golem(now, self._waiting.pop(name))
        if len(heaviest_first) <= room:
            return
        held = Counter(tenant for tenant, _ in self._named)
        share = m.BY_GOLEM.cap // (len(held) + 1)
        # A tenant within its share loses no series to another.
        lightest = sorted(self._named, key=lambda name: self._named[name].weight)
        lightest = [name for name in lightest if held[name[0]] > share] or lightest
        # Those of a tenant that is short of its share come first.
        waiting = sorted(heaviest_first[room:], key=lambda name: held[name[0]] >= share)
        for name, loser in zip(waiting, lightest, strict=False):
            golem = self._named[loser]
            factor = 10 if now - golem.since < _NEW_SECONDS else 2  # against churn
            is_owed = held[name[0]] < share < held[loser[0]]
            if is_owed or self._waiting[name] > factor * golem.weight:
                self._remove(loser, now)
                self._waiting[loser] = golem.weight
                self._named[name] = _Golem(now, self._waiting.pop(name))
                held[name[0]] += 1
                held[loser[0]] -= 1

    def _remove(self, name: _Name, now: float) -> None:
        self._lines -= len(self._named.pop(name).lines)
        self._dropped[name] = now
        if len(self._dropped) > m.BY_GOLEM.cap:
            del self._dropped[next(iter(self._dropped))]

    def _overflow(self, tenant: str, now: float) -> _Golem:
        name = tenant, OTHER
        if name not in self._overflows and len(self._overflows) >= _MAX_OVERFLOWS:
            name = OTHER, OTHER
        return self._overflows.get(name) or self._overflows.setdefault(name, _Golem(now, 0))

    def _line(self, golem: _Golem, key: tuple[str | None, ...], now: float) -> _Line:
        key = (key[0] or UNKNOWN, *(value or None for value in key[1:]))
        is_full = self._lines >= m.BY_GOLEM_AND_MODEL.cap or len(golem.lines) >= _MAX_LINES_OF_ONE
        if is_full and golem.lines and key not in golem.lines:
            key = (OTHER, *[None] * len(self._tags))
        if key not in golem.lines:
            golem.lines[key] = _Line(self._birth(), now, [0.0] * len(COUNTERS))
            self._lines += 1
        return golem.lines[key]

    def _age(self, now: float) -> None:
        """Halve the weights every few minutes, and forget idle lines and long-gone Golems."""
        if abs(now - self._aged_at) < _HALF_LIFE_SECONDS:
            return
        self._aged_at = now
        self._waiting = {name: weight / 2 for name, weight in self._waiting.items() if weight > 1}
        self._dropped = {n: at for n, at in self._dropped.items() if now - at < _HALF_LIFE_SECONDS}
        self._lines = 0
        for golems in self._named, self._overflows:
            for name, golem in list(golems.items()):
                golem.weight /= 2
                lines = golem.lines.items()
                golem.lines = {k: line for k, line in lines if now - line.used_at < IDLE_SECONDS}
                self._lines += len(golem.lines)
                if now - golem.seen_at >= 24 * IDLE_SECONDS:
                    del golems[name]


def label_of(tag: str) -> str:
    """Return a tag's name as that of a label, which takes only ASCII letters, digits and `_`."""
    name = re.sub(r"[^A-Za-z0-9]", "_", tag)
    return name if name[0].isalpha() and name not in _TAKEN_LABELS else f"tag_{name}"
