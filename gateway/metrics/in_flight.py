"""Calls that have started and not ended."""

from collections import OrderedDict

import numpy as np
import pyarrow.compute as pc

from gateway.events import CacheHit, InferenceEnd, InferenceError, InferenceStart
from gateway.events.batch import EventBatch, Mask

EXPIRY_SECONDS = 900
MAX_OPEN = 100_000


class InFlight:
    """An end closes the start with its request id; without ids, its golem's oldest start."""

    def __init__(self) -> None:
        self._starts: OrderedDict[int, tuple[float, int]] = OrderedDict()
        self._open: dict[int, list[int]] = {}
        self._serial = 0

    def add(self, batch: EventBatch, fresh: Mask, now: float) -> None:
        self._expire(now)
        starts = batch.is_type(InferenceStart) & fresh
        if not self._open and not starts.any():
            return
        ends = batch.is_type(InferenceEnd, InferenceError, CacheHit)
        calls = pc.coalesce(batch.column("request_id"), batch.column("golem_id"))
        keys, codes = batch.with_columns(call=calls).groups("tenant_id", "call")
        # A start and its end in one batch cancel here, and cost nothing below.
        net = np.bincount(codes, starts.astype(int) - ends).astype(int)
        for code, change in zip(np.flatnonzero(net).tolist(), net[net != 0].tolist(), strict=True):
            key = hash(keys[code])
            for _ in range(change):
                self._serial += 1
                self._starts[self._serial] = (now, key)
                self._open.setdefault(key, []).append(self._serial)
            if change < 0 and key in self._open:
                self._close(key, -change)
        self._expire(now)

    def read(self, now: float) -> int:
        self._expire(now)
        return len(self._starts)

    def _close(self, key: int, count: int) -> None:
        serials = self._open[key]
        for serial in serials[:count]:
            del self._starts[serial]
        del serials[:count]
        if not serials:
            del self._open[key]

    def _expire(self, now: float) -> None:
        while self._starts:
            since, key = next(iter(self._starts.values()))
            if now - since < EXPIRY_SECONDS and len(self._starts) <= MAX_OPEN:
                return
            self._close(key, 1)
