"""Stores a prepared batch with one write to disk, and then tells the observers and the senders."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from gateway.events import InferenceToken
from gateway.events.batch import EventBatch, Mask, to_column
from gateway.events.receipt import Receipt, Stopped
from gateway.ledger import Ledger
from gateway.pipeline.derived_ids import stored_under_seconds
from gateway.pipeline.matching.merger import CallMerger
from gateway.pipeline.monitor import Monitor
from gateway.pipeline.prepare import Prepared
from gateway.pipeline.price import Pricer
from gateway.pipeline.receipts import build_receipts, with_stops
from gateway.pipeline.revision import RevisionObserver
from gateway.pipeline.seen_live import seen_live
from gateway.pipeline.submission import Submission

log = logging.getLogger(__name__)

_News = TypeVar("_News")

Observer = Callable[[EventBatch], None]
"""A function that is given each batch of new events after the commit, before the senders' reply."""


class Observers(NamedTuple):
    """Those who are told of each commit, on the commit thread."""

    of_events: list[Observer]
    of_merges: list[RevisionObserver]
    of_corrections: list[RevisionObserver]
    """Told of voids and repricing. Those are about the past, so the metrics are not among them."""


class Committer:
    """The step that takes prepared events into the ledger. Only the commit thread may use it."""

    def __init__(
        self,
        ledger: Ledger,
        merger: CallMerger,
        pricer: Pricer,
        observers: Observers,
        monitor: Monitor,
    ) -> None:
        self._ledger = ledger
        self._merger = merger
        self.pricer = pricer
        self.stopped_rows: Callable[[EventBatch], Mapping[int, Stopped]] = lambda _: {}
        """Finds the rows of a batch whose sender has been stopped."""
        self._observers = observers
        self._monitor = monitor
        self.catch_up: Callable[[], None] = lambda: None
        """Runs before each commit, to take in what other gateways have stored."""
        observers.of_corrections.append(merger.follow)  # it holds copies of the rows

    def commit(self, group: Sequence[Submission], prepared: Prepared) -> list[Receipt]:
        """Commit what was prepared of the group, and return a receipt for each submission.

        If this raises, none of the group's events was counted.
        """
        self.catch_up()
        accepted = prepared.kept.copy()
        accepted[prepared.kept] = self._store(prepared.batch, prepared.arrived_at)
        if "sequence" in prepared.numbering:
            numbering = prepared.numbering.filter(accepted | ~prepared.kept)
            notify(self._monitor.follow_sequences, numbering)
        if prepared.token_corrections:
            self._monitor.count_token_corrections(prepared.token_corrections)
        receipts = build_receipts(group, prepared.kept, accepted, prepared.faults, self._monitor)
        stopped = self._stopped(prepared)
        return with_stops(group, receipts, stopped) if stopped else receipts

    def _stopped(self, prepared: Prepared) -> dict[int, Stopped]:
        try:
            rows = self.stopped_rows(prepared.numbering)
        except Exception:  # as in `notify`
            log.exception("the senders' stops could not be read")
            return {}
        return {row: sender for row, sender in rows.items() if row not in prepared.faults}

    def _store(self, batch: EventBatch, now: float) -> Mask:
        """Store the events and tell the observers. Return a mask of those that were new."""
        durable = ~batch.is_type(InferenceToken)
        new = ~stored_under_seconds(batch, durable, self._ledger)
        new &= ~seen_live(batch, self._ledger, now)
        durable &= new
        unmerged, merge = new.copy(), None
        if durable.any():
            stored = self._merger.store(batch.filter(durable), self.pricer, now)
            new[durable], unmerged[durable], verdicts, merge, merged_away = stored
            if merged_away:
                self._monitor.count_merges(merged_away)
            if verdicts.columns:
                places = to_column(np.cumsum(durable) - 1, durable)
                batch = batch.with_columns(
                    **{n: c.take(places) for n, c in verdicts.columns.items()}
                )
        committed = batch.filter(unmerged)
        if merge:
            committed = EventBatch.concat([committed, merge.new_calls])
            for follower in self._observers.of_merges:
                notify(follower, merge.revision)
        if len(committed):
            for observer in self._observers.of_events:
                notify(observer, committed)
        return new


def notify(observer: Callable[[_News], None], news: _News) -> None:
    """Tell an observer of what was committed, and only log its failure."""
    try:
        observer(news)
    except Exception:
        # The events are on disk: their senders must hear so, whatever else went wrong.
        log.exception("an observer failed on committed events")
