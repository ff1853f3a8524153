"""The `bardo_gateway_*` metrics, which describe the ingest pipeline itself."""

import threading
import time
from collections.abc import Sequence

import numpy as np

from gateway._support.clock import Clock
from gateway.events.batch import EventBatch
from gateway.metrics import catalogue as m
from gateway.metrics.client_drops import ClientDrops
from gateway.metrics.model import OTHER
from gateway.metrics.rejections import RejectionLog
from gateway.metrics.sequence_gaps import SequenceGaps
from gateway.metrics.store import MetricStore
from gateway.pipeline.monitor import Outcome
from gateway.pipeline.submission import Source
from gateway.pipeline.validate import Cause


class PipelineMonitor:
    """A monitor that records what the ingest pipeline does as metrics."""

    def __init__(self, store: MetricStore, clock: Clock = time.time) -> None:
        self.rejections = RejectionLog(clock)
        self.client_drops = ClientDrops(store)
        self._store = store
        self._clock = clock
        self._gaps = SequenceGaps()
        self._gaps_lock = threading.Lock()
        store.watch(m.SEQUENCE_GAPS, self._read_gaps)
        store.watch(m.UNCHECKED_GOLEMS, self._count_unchecked)

    def count_events(self, source: Source, outcome: Outcome, events: int) -> None:
        """Count received events by their source and by what became of them."""
        self._store.count(m.EVENTS, source, outcome, amount=events)

    def count_rejections(self, tenant: str | None, cause: Cause, reasons: Sequence[str]) -> None:
        """Count rejected events, given their reasons and the tenant that their key is confined to."""
        self._store.count(m.REJECTED, cause, amount=len(reasons))
        self.rejections.add(tenant, cause, reasons)

    def count_refusal(self, reason: str) -> None:
        """Count a request that was refused whole. An unlisted reason counts as `other`."""
        self._store.count(m.REFUSED, reason if reason in m.REFUSAL_REASONS else OTHER)

    def count_token_corrections(self, events: int) -> None:
        """Count calls whose input tokens were corrected because their cache reads exceeded them."""
        self._store.count(m.TOKEN_CORRECTIONS, amount=events)

    def count_merges(self, reports: int) -> None:
        """Count reports that were merged with another report of their call."""
        self._store.count(m.MERGES, amount=reports)

    def time_acknowledgements(self, seconds: Sequence[float]) -> None:
        """Record how long each batch took from entering the queue to its acknowledgement."""
        self._store.observe(m.ACK_DURATION, np.array(seconds))

    def follow_sequences(self, arrived: EventBatch) -> None:
        """Note the sequence numbers that arrived, so that skipped ones show as gaps."""
        with self._gaps_lock:
            self._gaps.add(arrived, self._clock())

    def follow_replicas(self, stored: EventBatch) -> None:
        """Note the sequence numbers that other gateways stored, so that they show as no gaps."""
        with self._gaps_lock:
            self._gaps.add_from_replicas(stored, self._clock())

    def _count_unchecked(self) -> int:
        with self._gaps_lock:
            return self._gaps.count_unchecked(self._clock())

    def _read_gaps(self) -> int:
        with self._gaps_lock:
            return self._gaps.read()
