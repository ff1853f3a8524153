"""Why each tenant's events were rejected or unread since the start. The metrics cannot say it by tenant."""

import threading
from collections.abc import Sequence

import msgspec

from gateway._support.clock import Clock
from gateway.metrics.model import OTHER

MAX_REPORTERS = 100
"""For each tenant. Further ones count as `other`."""


class Rejections(msgspec.Struct, frozen=True):
    """The events that were rejected for one cause."""

    cause: str
    events: int
    last_reason: str
    last_at: int
    """In Unix seconds."""


class Unread(msgspec.Struct, frozen=True):
    """One OTLP scope's spans and log events that look like model calls, but have no usage."""

    reported_by: str
    events: int
    last_at: int
    """In Unix seconds."""


class RejectionLog:
    """One entry for each cause and each tenant that has a key, so the number of keys bounds it."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._entries: dict[tuple[str | None, str], Rejections] = {}
        self._unread: dict[str | None, dict[str, Unread]] = {}

    def add_unread(self, tenant: str | None, scope: str, events: int) -> None:
        """Note calls that were not stored for want of usage. `tenant` is as for `add`."""
        with self._lock:
            own = self._unread.setdefault(tenant, {})
            name = scope if scope in own or len(own) < MAX_REPORTERS else OTHER
            events += own[name].events if name in own else 0
            own[name] = Unread(name, events, int(self._clock()))

    def unread(self, tenant: str | None) -> list[Unread]:
        """Return one tenant's unread calls, or with None everyone's, by scope."""
        with self._lock:
            shown = [own for owner, own in self._unread.items() if tenant in (None, owner)]
            entries = [entry for own in shown for entry in own.values()]
        by_scope: dict[str, Unread] = {}
        for entry in sorted(entries, key=lambda entry: entry.last_at):
            earlier = by_scope.get(entry.reported_by)
            events = entry.events + (earlier.events if earlier else 0)
            by_scope[entry.reported_by] = msgspec.structs.replace(entry, events=events)
        return sorted(by_scope.values(), key=lambda entry: -entry.events)

    def add(self, tenant: str | None, cause: str, reasons: Sequence[str]) -> None:
        """Note rejected events. `tenant` is None if their sender's key has no single tenant."""
        with self._lock:
            known = self._entries.pop((tenant, cause), None)  # so that the latest comes last
            events = len(reasons) + (known.events if known else 0)
            self._entries[tenant, cause] = Rejections(
                cause, events, reasons[-1], int(self._clock())
            )

    def read(self, tenant: str | None) -> list[Rejections]:
        """Return one tenant's rejections, or with None everyone's, by cause."""
        by_cause: dict[str, Rejections] = {}
        with self._lock:
            for (owner, cause), entry in self._entries.items():
                if tenant in (None, owner):
                    events = entry.events + (by_cause[cause].events if cause in by_cause else 0)
                    by_cause[cause] = msgspec.structs.replace(entry, events=events)
        return sorted(by_cause.values(), key=lambda entry: -entry.events)
