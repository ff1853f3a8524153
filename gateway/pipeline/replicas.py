"""Follows what other gateways store, so that it matters little which of them a sender reaches."""

import logging
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from gateway._support.clock import Clock
from gateway.errors import ShuttingDownError
from gateway.ledger.shared import SharedLedger
from gateway.ledger.tables import event_batch
from gateway.pipeline.commit import Observer, notify
from gateway.pipeline.diagnose import Diagnosis
from gateway.pipeline.matching.merger import CallMerger
from gateway.pipeline.queue import Pipeline

log = logging.getLogger(__name__)


class Replicas:
    """The link from other gateways' writes to the parts that remember earlier events."""

    def __init__(
        self,
        ledger: SharedLedger,
        merger: CallMerger,
        diagnosis: Diagnosis,
        observers: Sequence[Observer],
        clock: Clock,
    ) -> None:
        self._ledger = ledger
        self._merger = merger
        self._diagnosis = diagnosis
        self._observers = observers
        self._clock = clock

    def follow(self) -> None:
        """Take in the others' latest writes. Only the commit thread may call it."""
        writes = self._ledger.written_elsewhere()
        if not len(writes.rows):
            return
        if not writes.is_whole:
            log.warning("other gateways wrote too much to follow, so calls in flight may read high")
        batch = event_batch(writes.rows)
        self._merger.follow_replicas(writes, self._clock())
        stamps = batch.numbers("diagnosed_at")
        # A merged row keeps the stamp of the row that it replaces, which was followed already.
        is_kept = batch.has("merged_reports") & np.isin(stamps, stamps[writes.is_ended])
        is_new = batch.has("diagnosed_at") & ~writes.is_ended & ~is_kept
        self._diagnosis.follow_replicas(batch.filter(is_new), is_whole=writes.is_whole)
        for observer in self._observers:
            notify(observer, batch.filter(~writes.is_ended))

    def keep_up(self, pipeline: Pipeline) -> None:
        """Have the commit thread follow, as it must even while this gateway gets no events."""
        with suppress(ShuttingDownError):
            pipeline.call(self.follow)
