"""Calls that have started and not ended."""

from collections import OrderedDict

import numpy as np

from gateway.events import CacheHit, InferenceEnd, InferenceError, InferenceStart
from gateway.events.batch import EventBatch, Mask

EXPIRY_SECONDS = 900
MAX_OPEN = 100_000
_MAX_EARLY_ENDS = 10_000


class InFlight:
    """The count of calls that have started and not yet ended.

    An end closes the start with its request id, or else its golem's oldest start without one.
    Other gateways' starts are followed too, but not counted, so that the counts add up.
    """

    def __init__(self) -> None:
        self._starts: OrderedDict[int, tuple[float, int, bool]] = OrderedDict()
        self._open: dict[int, list[int]] = {}
        self._early_ends: OrderedDict[int, None] = OrderedDict()
        self._serial = 0
        self._last_start = -float("inf")

    def add(self, batch: EventBatch, fresh: Mask, now: float, *, is_own: bool = True) -> None:
        """Open a call for each fresh start, and close one for each end, error or cache hit."""
        starts = batch.is_type(InferenceStart) & fresh
        if starts.any():
            self._last_start = now
        if now - self._last_start >= EXPIRY_SECONDS:  # Nobody sends starts, so skip the work.
            return
        ends = batch.is_type(InferenceEnd, InferenceError, CacheHit)
        keys, codes = batch.groups("tenant_id", "request_id", "golem_id")
        # A start and its end in one batch cancel here, and cost nothing below.
        net = np.bincount(codes, starts.astype(int) - ends.astype(int)).astype(int)
        for code, change in zip(np.flatnonzero(net).tolist(), net[net != 0].tolist(), strict=True):
            tenant, request, golem = keys[code]
            by_golem = hash((tenant, None, golem))
            key = hash((tenant, request)) if request else by_golem
            if change > 0:
                self._start(key, change, now, is_own)
            elif key in self._open or by_golem in self._open:
                self._close(key if key in self._open else by_golem, -change)
            elif request:  # This end may have arrived before its start.
                self._early_ends[key] = None
        self._expire(now)

    def read(self, now: float) -> int:
        """Return the number of open calls, after dropping those that have expired."""
        self._expire(now)
        return sum(is_own for _, _, is_own in self._starts.values())

    def _start(self, key: int, count: int, now: float, is_own: bool) -> None:
        if key in self._early_ends:
            del self._early_ends[key]
            count -= 1
        for _ in range(count):
            self._serial += 1
            self._starts[self._serial] = (now, key, is_own)
            self._open.setdefault(key, []).append(self._serial)

    def _close(self, key: int, count: int) -> None:
        serials = self._open[key]
        for serial in serials[:count]:
            del self._starts[serial]
        del serials[:count]
        if not serials:
            del self._open[key]

    def _expire(self, now: float) -> None:
        while len(self._early_ends) > _MAX_EARLY_ENDS:
            self._early_ends.popitem(last=False)
        while self._starts:
            since, key, _ = next(iter(self._starts.values()))
            if now - since < EXPIRY_SECONDS and len(self._starts) <= MAX_OPEN:
                return
            self._close(key, 1)
