"""The jumps in waste or spend that have been noticed, so that each is told once."""

import json
import logging
from typing import Any

import msgspec

from gateway._support.key_value import KeyValueStore
from gateway._support.logs import fields

log = logging.getLogger(__name__)

MINUTE = 60_000
HOUR = 60 * MINUTE
KEEP = 25 * HOUR
MAX_INCIDENTS = 100
_ONSET = 15 * MINUTE  # a jump is noticed within this long, so what came before is calm
_QUIET = 15 * MINUTE

Who = tuple[tuple[str, str], ...]
"""The labels that name a culprit, with their values. The whole fleet has none."""
Span = tuple[int, int]
"""A start and an excluded end, in Unix milliseconds."""


class Incident(msgspec.Struct, frozen=True):
    """One culprit's jump: when it may have begun, when it was last seen, and the notice of it."""

    event: str
    who: Who
    since: int
    seen: int
    body: dict[str, Any]


class Incidents:
    """The last day's incidents. Its methods raise StorageError on failure."""

    def __init__(self, store: KeyValueStore) -> None:
        self._store = store
        self._known: dict[str, Incident] = {}

    def refresh(self, now: int) -> None:
        """Read the records, which other gateways may share, and forget the old ones."""
        self._store.refresh()
        self._read()
        if old := [key for key, incident in self._known.items() if now - incident.since > KEEP]:
            self._store.put_all(dict.fromkeys(old))
            self._read()

    def open(self, now: int) -> list[Incident]:
        """Return the incidents that have not been quiet for long enough to be over."""
        return [incident for incident in self._known.values() if now - incident.seen < _QUIET]

    def add(self, event: str, who: Who, body: dict[str, Any], now: int) -> None:
        """Record a new incident. Gateways that notice it together arrive at one record."""
        if len(self._known) >= MAX_INCIDENTS:
            log.warning("too many incidents to tell of", extra=fields(limit=MAX_INCIDENTS))
            return
        earlier = [i.since for i in self._known.values() if (i.event, i.who) == (event, who)]
        key = json.dumps([event, who, max(earlier, default=0)])
        incident = Incident(event, who, now - _ONSET, now, body)
        self._store.put_if_absent(key, msgspec.to_builtins(incident))
        self._read()

    def prolong(self, incident: Incident, now: int) -> None:
        """Record that an incident is still going on."""
        if now - incident.seen >= MINUTE:
            key = next(key for key, known in self._known.items() if known == incident)
            self._store.put(key, msgspec.to_builtins(incident) | {"seen": now})
            self._read()

    def calm(self, event: str, length: int, now: int) -> list[Span]:
        """Return the latest stretches without this kind of incident, as long as `length` in all."""
        spans, end = [], now - _ONSET
        alike = [incident for incident in self._known.values() if incident.event == event]
        for incident in sorted(alike, key=lambda incident: -incident.seen):
            if length and incident.seen + MINUTE < end:
                spans.append((max(incident.seen + MINUTE, end - length), end))
                length -= end - spans[-1][0]
            end = min(end, incident.since)
        return [*spans, (end - length, end)] if length else spans

    def _read(self) -> None:
        records = self._store.read().items()
        self._known = {key: msgspec.convert(record, Incident) for key, record in records if record}
