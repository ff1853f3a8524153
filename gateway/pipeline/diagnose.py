"""The step that gives each new call its verdict on the prompt cache, just before it is stored."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway.diagnosis.calls import STORED_COLUMNS, diagnosable
from gateway.diagnosis.diagnoser import VERDICT_COLUMNS, Diagnoser, time_order, verdict_columns
from gateway.diagnosis.rules import CacheRules
from gateway.events.batch import Column, EventBatch, Mask, to_column
from gateway.ledger import Ledger
from gateway.ledger.query import EVERYTHING, Aggregation, Count, Largest
from gateway.ledger.tables import EVENTS, event_batch, event_rows, join_rows, with_more
from gateway.pipeline.price import Pricer

REPLAYED_SECONDS = 7 * 86_400
_MICROS = 1_000_000
_KEPT_BY_A_MERGE = {**VERDICT_COLUMNS, "diagnosed_at": pa.int64()}
_ADDED = (*_KEPT_BY_A_MERGE, "cache_waste_nanos")


class Diagnosis:
    """A diagnoser that is kept in step with the ledger. Only the commit thread may use it.

    Each call is stamped with `diagnosed_at`, in microseconds, which rises with every call. A start
    follows the latest calls again in that order, and so remembers what the last run did.
    """

    def __init__(self, ledger: Ledger, rules: CacheRules, max_entries: int, now: float) -> None:
        """Follow the ledger's latest calls. With no `max_entries`, nothing is ever diagnosed."""
        self._ledger = ledger
        self.rules = rules
        self._max_entries = max_entries
        self._stamp = 0
        self._diagnoser = self._replayed(now)
        self._is_ahead = False
        """Whether the calls that it has followed may differ from the ledger's."""

    @property
    def remembered(self) -> int:
        """How many threads and prefixes it holds."""
        return self._diagnoser.memory.weight

    @contextmanager
    def commit(self, now: float) -> Iterator[None]:
        """Enclose the diagnosis and the storing of a batch.

        If that fails, the next one forgets its calls, so that their retry gets the same verdicts.
        """
        if self._is_ahead:
            self._diagnoser, self._is_ahead = self._replayed(now), False
        yield
        self._is_ahead = False

    def follow_replicas(self, calls: EventBatch, *, is_whole: bool) -> None:
        """Remember calls that other gateways have diagnosed, or start again if some are missing."""
        if not is_whole:
            self._is_ahead = True
        elif self._max_entries and len(calls):
            stamps = calls.numbers("diagnosed_at")
            self._stamp = int(stamps.max(initial=self._stamp))
            self._diagnoser.rules = self.rules
            self._diagnoser.diagnose(calls.select(*STORED_COLUMNS), np.argsort(stamps))

    def append(
        self, batch: EventBatch, pricer: Pricer, now: float
    ) -> tuple[Mask, pa.RecordBatch, EventBatch]:
        """Append a priced batch to the ledger, with the verdicts on its new calls.

        Return a mask of the new events, all of the events as rows, and the verdicts.
        """
        rows, calls = event_rows(batch), diagnosable(batch)
        if not self._max_entries or not calls.any():
            return self._ledger.append(EVENTS, rows), rows, batch.select()
        columns: dict[str, Column] = {}

        def verdicts(new: Mask) -> dict[str, Column]:
            columns.update(
                self._with_verdicts(batch, calls & new, pricer, now).select(*_ADDED).columns
            )
            return columns

        new = self._ledger.append(EVENTS, rows, verdicts)
        return new, with_more(rows, lambda _: columns, new), EventBatch(batch.types, columns)

    def of_merge(
        self,
        before: EventBatch,
        merged: EventBatch,
        batch: EventBatch,
        unmerged: Mask,
        pricer: Pricer,
        now: float,
    ) -> tuple[EventBatch, EventBatch]:
        """Return `merged` and `batch` with the verdicts on the rows that a merge writes.

        The first rows of `merged` replace those of `before`, and keep their verdicts unless the
        merge has shown which conversation they belong to.
        """
        if not self._max_entries or not (diagnosable(merged).any() or diagnosable(batch).any()):
            return merged, batch
        before = EventBatch.concat([before, EventBatch(merged.types[len(before) :], {})])
        kept = {name: before.column(name, kind) for name, kind in _KEPT_BY_A_MERGE.items()}
        if "message_marks" in batch and "history_digest" in merged:
            places = pc.index_in(merged.column("history_digest"), batch.column("history_digest"))
            kept["message_marks"] = batch.column("message_marks").take(places)
        is_placed = before.has("session_id") | before.has("thread_id")
        has_moved = merged.has("history_digest") & ~is_placed
        for name in ("session_id", "thread_id"):
            has_moved |= merged.has(name) & ~before.has(name)
        is_due = ~before.has("diagnosed_at") | (has_moved & ~before.has("history_digest"))
        both = EventBatch.concat([merged.with_columns(**kept), batch])
        rows = np.concatenate([is_due, unmerged]) & diagnosable(both)
        both = self._with_verdicts(both, rows, pricer, now)
        both = both.with_columns(message_marks=pa.nulls(len(both)))
        return both.slice(0, len(merged)), both.slice(len(merged), len(both))

    def _with_verdicts(
        self, batch: EventBatch, rows: Mask, pricer: Pricer, now: float
    ) -> EventBatch:
        places = np.flatnonzero(rows)
        misses, stamps = {}, np.zeros(len(batch), np.int64)
        if len(places):
            calls = batch.select(*STORED_COLUMNS, "message_marks", "sequence").filter(rows)
            order = time_order(calls, round(now * 1000))
            self._is_ahead = True
            self._diagnoser.rules = self.rules
            found = self._diagnoser.diagnose(calls, order)
            misses = {int(places[row]): miss for row, miss in found.items()}
            first = max(self._stamp + 1, round(now * _MICROS))
            self._stamp = first + len(places) - 1
            stamps[places[order]] = np.arange(first, self._stamp + 1)
        columns = {"diagnosed_at": to_column(stamps, rows)}
        if misses or "cache_miss" in batch:
            columns |= verdict_columns(misses, len(batch))
        for name in columns.keys() & batch.columns.keys():
            columns[name] = pc.if_else(rows, columns[name], batch.columns[name])
        return pricer.with_waste(batch.with_columns(**columns))

    def _replayed(self, now: float) -> Diagnoser:
        diagnoser = Diagnoser(self.rules, self._max_entries)
        since = self._oldest_to_replay(now) if self._max_entries else None
        if since is not None:
            columns = (*STORED_COLUMNS, "diagnosed_at")
            rows = self._ledger.scan(EVENTS, EVERYTHING, f"diagnosed_at >= {since:d}", columns)
            calls = event_batch(join_rows(rows))
            stamps = calls.numbers("diagnosed_at")
            self._stamp = int(stamps.max(initial=self._stamp))
            order = np.argsort(stamps)[-self._max_entries :]
            for part in calls.take(order).in_parts(10_000) if len(order) else ():
                diagnoser.diagnose(part, np.arange(len(part)))
        return diagnoser

    def _oldest_to_replay(self, now: float) -> int | None:
        """Return the stamp since which the ledger has as many calls as there is room for."""
        since = None
        # A short time first, so that a busy gateway does not count all the calls of its week.
        for seconds in (3600, 86_400, REPLAYED_SECONDS):
            query = Aggregation(
                EVENTS,
                EVERYTHING,
                {"calls": Count(), "last": Largest("diagnosed_at")},
                f"diagnosed_at > {round((now - seconds) * _MICROS):d}",
                {"second": f"diagnosed_at - diagnosed_at % {_MICROS}"},
                largest_first=("last",),
                limit=self._max_entries,
            )
            total = 0
            for row in self._ledger.aggregate([query])[0]:
                since, total = int(row["second"]), total + row["calls"]
                if total >= self._max_entries:
                    return since
        return since
