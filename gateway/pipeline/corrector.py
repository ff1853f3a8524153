"""Corrects stored events a page at a time, so that ingest goes on beside it.

Each page is one durable commit. A correction that is killed halfway can simply be run again, since
it finds only what is left to do.
"""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway.diagnosis.rules import CacheRules
from gateway.events.batch import EventBatch, Numbers, to_mask
from gateway.events.money import to_usd
from gateway.events.tag_columns import with_tags
from gateway.events.tags import Tags
from gateway.ledger import Ledger
from gateway.ledger.corrections import Correction, Kind
from gateway.ledger.query import Aggregation, Count, Scope
from gateway.ledger.tables import ENTRY, EVENTS, NO_ROWS, event_batch, event_rows, join_rows
from gateway.pipeline.commit import notify
from gateway.pipeline.price import Pricer
from gateway.pipeline.queue import Pipeline
from gateway.pipeline.rediagnose import new_verdicts
from gateway.pipeline.reprice import reprice
from gateway.pipeline.revision import Revision, RevisionObserver

MAX_MODELS = 1000
"""The progress lists this many models. Any further ones are added up as `other`."""
_KEYS = ["tenant_id", ENTRY]


class ModelChange(msgspec.Struct):
    """What a correction does to one model's events."""

    model: str | None
    events: int
    spend_before_usd: float
    spend_after_usd: float


class Progress(msgspec.Struct, kw_only=True):
    """How far a correction has come. The last one of a reply is `done`."""

    correction_id: str
    applied: bool
    done: bool
    selected: int
    examined: int
    changed: int
    spend_change_usd: float
    cache_waste_change_usd: float
    by_model: list[ModelChange]
    """Only in the last one, with the largest change first."""


class _Page(NamedTuple):
    """The entries of one page that change."""

    earlier: pa.RecordBatch
    revision: Revision

    @property
    def spend_before(self) -> Numbers:
        return _spend(self.revision.before)

    @property
    def spend_after(self) -> Numbers:
        is_void = not len(self.revision.after)
        return np.zeros(self.earlier.num_rows, np.int64) if is_void else _spend(self.revision.after)


_Edit = Callable[[pa.RecordBatch], _Page]


class Corrector:
    """The corrections that an admin asks for. Call it from a thread of your own."""

    def __init__(
        self,
        ledger: Ledger,
        pipeline: Pipeline,
        pricer: Callable[[], Pricer],
        cache_rules: Callable[[], CacheRules],
        observers: Sequence[RevisionObserver],
    ) -> None:
        self._ledger = ledger
        self._pipeline = pipeline
        self._pricer = pricer
        self._cache_rules = cache_rules
        self._observers = observers

    def run(
        self, correction: Correction, scope: Scope, where: str, *, apply: bool
    ) -> Generator[Progress, None, None]:
        """Correct the events in scope that meet the SQL condition, yielding after each page.

        Without `apply`, it only works out what would change.
        """
        ((counted,),) = self._ledger.aggregate([Aggregation(EVENTS, scope, {"n": Count()}, where)])
        tally = _Tally(correction.id, apply, counted["n"])
        yield tally.progress()
        with closing(self._pages(correction, scope, where, keys_only=apply)) as pages:
            for examined, rows, edit in pages:
                if apply:
                    page = self._pipeline.call(partial(self._apply, correction, rows, where, edit))
                else:
                    page = edit(join_rows([rows]))
                tally.add(examined, page)
                yield tally.progress()
        yield tally.progress(done=True)

    def _pages(
        self, correction: Correction, scope: Scope, where: str, *, keys_only: bool
    ) -> Generator[tuple[int, pa.RecordBatch, _Edit], None, None]:
        """Yield how many events each page examined, its rows, and the edit to make to them."""
        if correction.kind is Kind.DIAGNOSE:
            for examined, found in new_verdicts(self._ledger, scope, self._cache_rules()):
                rows = found.select(_KEYS)
                if found.num_rows and not keys_only:
                    rows = self._ledger.look_up(EVENTS, rows)
                yield examined, rows, partial(self._diagnose, found)
            return
        edits: dict[Kind, _Edit] = {
            Kind.REPRICE: self._reprice,
            Kind.RETAG: partial(_retag, correction.tags or {}),
        }
        edit = edits.get(correction.kind, _void)
        with closing(self._ledger.scan(EVENTS, scope, where, _KEYS if keys_only else ())) as pages:
            for rows in pages:
                yield rows.num_rows, rows, edit

    def _apply(
        self, correction: Correction, keys: pa.RecordBatch, where: str, edit: _Edit
    ) -> _Page:
        """Commit one page. Its rows are read afresh, since a merge may have replaced some."""
        page = edit(self._ledger.look_up(EVENTS, keys, where) if keys.num_rows else NO_ROWS)
        if page.earlier.num_rows:
            added = NO_ROWS
            if len(page.revision.after):
                added = event_rows(page.revision.after).append_column(ENTRY, page.earlier[ENTRY])
            change = pa.array(page.spend_after - page.spend_before)
            earlier = page.earlier.append_column("spend_change_nanos", change)
            self._ledger.correct(correction, earlier, added)
            for observer in self._observers:
                notify(observer, page.revision)
        return page

    def _reprice(self, rows: pa.RecordBatch) -> _Page:
        if not rows.num_rows:
            return _void(rows)
        stored = event_batch(rows)
        repriced, changed = reprice(stored, self._pricer())
        revision = Revision(stored.filter(changed), repriced.filter(changed))
        return _Page(rows.filter(changed), revision)

    def _diagnose(self, found: pa.RecordBatch, rows: pa.RecordBatch) -> _Page:
        if not rows.num_rows:
            return _void(rows)
        stored = event_batch(rows)
        verdicts = found.take(pc.index_in(rows[ENTRY], found[ENTRY])).drop_columns(_KEYS)
        columns = dict(zip(verdicts.schema.names, verdicts.columns, strict=True))
        diagnosed = self._pricer().with_waste(stored.with_columns(**columns))
        return _Page(rows, Revision(stored, diagnosed))


def _retag(tags: Tags, rows: pa.RecordBatch) -> _Page:
    if not rows.num_rows:
        return _void(rows)
    stored = event_batch(rows)
    retagged = with_tags(stored, tags)
    before, after = (events.column("tags").fill_null("") for events in (stored, retagged))
    changed = to_mask(pc.not_equal(before, after))
    return _Page(rows.filter(changed), Revision(stored.filter(changed), retagged.filter(changed)))


def _void(rows: pa.RecordBatch) -> _Page:
    return _Page(rows, Revision(event_batch(rows), EventBatch.from_events([])))


def _spend(events: EventBatch) -> Numbers:
    spend: Numbers = events.numbers("cost_nanos") + events.numbers("spread_nanos")
    return spend


class _Tally:
    def __init__(self, correction_id: str, applied: bool, selected: int) -> None:
        self._start = partial(
            Progress, correction_id=correction_id, applied=applied, selected=selected
        )
        self._examined = 0
        self._waste_change = 0
        self._by_model: dict[str | None, list[int]] = {}
        """For each model: its events, and their nano-dollars before and after."""

    def add(self, examined: int, page: _Page) -> None:
        self._examined += examined
        waste = [int(events.numbers("cache_waste_nanos").sum()) for events in page.revision]
        self._waste_change += waste[1] - waste[0]
        keys, codes = page.revision.before.groups("model")
        for code, before, after in zip(
            codes.tolist(), page.spend_before.tolist(), page.spend_after.tolist(), strict=True
        ):
            (model,) = keys[code]
            if model not in self._by_model and len(self._by_model) >= MAX_MODELS:
                model = "other"
            sums = self._by_model.setdefault(model, [0, 0, 0])
            sums[0] += 1
            sums[1] += before
            sums[2] += after

    def progress(self, *, done: bool = False) -> Progress:
        models = [
            ModelChange(model, events, to_usd(before), to_usd(after))
            for model, (events, before, after) in self._by_model.items()
        ]
        models.sort(key=lambda change: -abs(change.spend_after_usd - change.spend_before_usd))
        return self._start(
            done=done,
            examined=self._examined,
            changed=sum(change.events for change in models),
            spend_change_usd=to_usd(sum(new - old for _, old, new in self._by_model.values())),
            cache_waste_change_usd=to_usd(self._waste_change),
            by_model=models if done else [],
        )
