"""Takes a group of requests through every step as one batch, with one write to disk."""

import logging
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import accumulate, groupby

import numpy as np
import pyarrow as pa

from gateway.clock import Clock
from gateway.events import GolemEvent, InferenceToken
from gateway.events.batch import EventBatch, Mask
from gateway.events.decoder import BatchDecoder, EncodedEvents
from gateway.events.receipt import Receipt, Rejection
from gateway.ledger import Ledger
from gateway.ledger.tables import EVENTS, event_rows
from gateway.logs import fields
from gateway.pipeline.monitor import Monitor, Outcome
from gateway.pipeline.prepare import Prepared, prepare
from gateway.pipeline.price import Pricer
from gateway.pipeline.submission import Submission

log = logging.getLogger(__name__)

Observer = Callable[[EventBatch], None]
"""Sees each batch of new events once it is on disk, before its senders are answered."""


class Committer:
    def __init__(
        self,
        ledger: Ledger,
        pricer: Pricer,
        observers: Sequence[Observer],
        monitor: Monitor,
        clock: Clock,
    ) -> None:
        self._ledger = ledger
        self._pricer = pricer
        self._observers = observers
        self._monitor = monitor
        self._clock = clock
        self._decoder = BatchDecoder()

    def commit(self, group: Sequence[Submission]) -> list[Receipt]:
        """A receipt for each submission. If it raises, nothing of the group was counted."""
        arrived = self._assemble(group)
        prepared = prepare(arrived, self._pricer, self._clock())
        new = self._store(prepared.batch)

        accepted = prepared.kept.copy()
        accepted[prepared.kept] = new
        receipts = _receipts(group, prepared, accepted)
        if len(committed := prepared.batch.filter(new)):
            for observer in self._observers:
                _safely(observer, committed)
        if "sequence" in arrived:
            envelopes = arrived.select("tenant_id", "golem_id", "sequence")
            _safely(self._monitor.follow_sequences, envelopes.filter(accepted | ~prepared.kept))
        self._report(group, receipts, prepared)
        return receipts

    def _assemble(self, group: Sequence[Submission]) -> EventBatch:
        parts = []
        for (source, _), run in groupby(group, lambda s: (s.source, type(s.events))):
            requests: list[bytes] = []
            events: list[GolemEvent] = []
            for submission in run:
                if isinstance(submission.events, EncodedEvents):
                    requests.append(submission.events.request)
                else:
                    events += submission.events
            part = self._decoder.decode(requests) if requests else EventBatch.from_events(events)
            sources = pa.repeat(pa.scalar(source.value, pa.string()), len(part))
            parts.append(part.with_columns(source=sources))
        return EventBatch.concat(parts)

    def _store(self, batch: EventBatch) -> Mask:
        new = np.ones(len(batch), bool)
        if (durable := ~batch.is_type(InferenceToken)).any():
            new[durable] = self._ledger.append(EVENTS, event_rows(batch.filter(durable)))
        return new

    def _report(
        self, group: Sequence[Submission], receipts: list[Receipt], prepared: Prepared
    ) -> None:
        for source, run in groupby(zip(group, receipts, strict=True), lambda p: p[0].source):
            counts = [(r.accepted, r.duplicates, r.ignored, len(r.rejected)) for _, r in run]
            for outcome, events in zip(Outcome, map(sum, zip(*counts, strict=True)), strict=False):
                if events:
                    self._monitor.count_events(source, outcome, events)
        if prepared.token_corrections:
            self._monitor.count_token_corrections(prepared.token_corrections)
        if faults := list(prepared.faults.values()):
            for cause, events in Counter(fault.cause for fault in faults).items():
                self._monitor.count_rejections(cause, events)
            log.warning("events rejected", extra=fields(events=len(faults), first=faults[0].reason))


def _safely(observer: Observer, batch: EventBatch) -> None:
    try:
        observer(batch)
    except Exception:
        # The events are on disk: their senders must hear so, whatever else went wrong.
        log.exception("an observer failed on committed events")


def _receipts(group: Sequence[Submission], prepared: Prepared, accepted: Mask) -> list[Receipt]:
    edges = [0, *accumulate(map(len, group))]
    rejected: list[list[Rejection]] = [[] for _ in group]
    for row, fault in sorted(prepared.faults.items()):
        owner = bisect_right(edges, row) - 1
        rejected[owner].append(Rejection(row - edges[owner], fault.reason))
    new = np.add.reduceat(accepted, edges[:-1], dtype=int).tolist()
    valid = np.add.reduceat(prepared.kept, edges[:-1], dtype=int).tolist()
    return [
        Receipt(new[i], valid[i] - new[i], len(submission) - valid[i] - len(bad), bad)
        for i, (submission, bad) in enumerate(zip(group, rejected, strict=True))
    ]
