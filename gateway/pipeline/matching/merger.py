"""Stores a batch so that each call is one row, however many observations of it there are."""

import hashlib
import uuid
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway.events.batch import EventBatch, Mask, to_column
from gateway.ledger import Ledger
from gateway.ledger.corrections import AlreadyEndedError, Correction, Kind
from gateway.ledger.shared import Writes
from gateway.ledger.tables import EVENTS, event_batch, event_ids, event_rows, join_rows
from gateway.pipeline.diagnose import Diagnosis
from gateway.pipeline.matching.index import Changes
from gateway.pipeline.matching.likeness import place_by_likeness
from gateway.pipeline.matching.observation import (
    LOG,
    Call,
    Observation,
    matchable,
    read_observations,
)
from gateway.pipeline.matching.proof import regroup_by_proof
from gateway.pipeline.matching.rows import Holder, held_rows, merged_events
from gateway.pipeline.matching.span_tree import SpanTree
from gateway.pipeline.matching.window import Key, add_writes, load_window
from gateway.pipeline.price import Pricer
from gateway.pipeline.revision import Revision

_VERDICT = ("cache_miss", "cache_waste_nanos")


class Merge(NamedTuple):
    """What a commit's merges did, for the observers."""

    new_calls: EventBatch
    revision: Revision


class Stored(NamedTuple):
    """What became of a batch."""

    new: Mask
    """The events that were no duplicates."""
    unmerged: Mask
    """Those of them that are rows of their own. The others went into `merge`."""
    verdicts: EventBatch
    """The cause and the waste of the cache misses among those."""
    merge: Merge | None = None
    merged_away: int = 0
    """How many fewer rows there are than there would be without merging."""


class CallMerger:
    """The step between pricing and the ledger. Only the commit thread may use it."""

    def __init__(
        self, ledger: Ledger, spans: SpanTree, capacity: int, now: float, diagnosis: Diagnosis
    ) -> None:
        """Read the recent observations from the ledger."""
        self._ledger = ledger
        self._spans = spans
        self._diagnosis = diagnosis
        self._window = load_window(ledger, spans, capacity, round(now * 1000))
        self._is_stale = False
        """Whether the window may differ from the ledger, and must be read again."""
        self._unconfirmed: list[Key] = []
        """The ids of a commit that failed, which the ledger may have stored all the same."""

    def store(self, batch: EventBatch, pricer: Pricer, now: float) -> Stored:
        """Commit a priced batch. If it raises, the window is as it was."""
        is_observation = matchable(batch)
        if not is_observation.any():
            with self._diagnosis.commit(now):
                new, _, verdicts = self._diagnosis.append(batch, pricer, now)
            return Stored(new, new, verdicts.select(*_VERDICT))
        try:
            with self._diagnosis.commit(now):
                return self._store(batch, is_observation, pricer, round(now * 1000))
        except AlreadyEndedError:  # by another gateway
            self._is_stale = True
            with self._diagnosis.commit(now):
                return self._store(batch, is_observation, pricer, round(now * 1000))

    def follow(self, revision: Revision) -> None:
        """Take note of a void or a repricing, which the ledger has only just stored."""
        if "received_at" not in revision.before:
            return
        was_stale, self._is_stale = self._is_stale, True
        ids = (revision.before.column(name).to_pylist() for name in ("tenant_id", "event_id"))
        found = [self._window.call_with_id(*key) for key in zip(*ids, strict=True)]
        calls = {row: call for row, call in enumerate(found) if call}
        if calls and len(revision.after):
            rows = self._ledger.with_entries(event_rows(revision.after))
            self._window.hold({row: call.stored for row, call in calls.items()}, rows)
        else:
            _void(calls.values())
        self._is_stale = was_stale

    def follow_replicas(self, writes: Writes, now: float) -> None:
        """Take note of the observations that other gateways have stored, and of their merges."""
        was_stale, self._is_stale = self._is_stale, True
        if writes.is_whole and not was_stale:
            add_writes(self._window, self._spans, writes)
            self._window.expire(round(now * 1000))
            self._is_stale = False

    def _store(
        self, batch: EventBatch, is_observation: Mask, pricer: Pricer, now_millis: int
    ) -> Stored:
        self._catch_up(now_millis)
        batch, arrived = self._read(batch, is_observation, now_millis)
        changes = self._match(arrived.values())
        try:
            if _has_merges(changes):
                new = self._ledger.find_new(EVENTS, event_ids(batch))
                changes = self._without_duplicates(changes, arrived, new)
            if _has_merges(changes):
                return self._merge(changes, arrived, batch, new, pricer, now_millis)
            new, rows, verdicts = self._diagnosis.append(batch, pricer, now_millis / 1000)
        except BaseException:
            self._undo(changes)
            self._unconfirmed = [(o.tenant, o.event_id) for o in arrived.values()]
            raise
        self._is_stale = True  # until the window has all that was written
        if not new.all():
            for row in arrived.keys() & np.flatnonzero(~new).tolist():
                self._forget_duplicate(arrived.pop(row))
            rows, places = rows.filter(new), (np.cumsum(new) - 1).tolist()
            arrived = {places[row]: observation for row, observation in arrived.items()}
        if arrived:
            self._window.hold(arrived, self._ledger.with_entries(rows))
            self._window.note_arrivals(arrived.values())
        self._is_stale = False
        return Stored(new, new, verdicts.select(*_VERDICT))

    def _catch_up(self, now_millis: int) -> None:
        """Read the window again if it lacks something that the ledger has, and forget old calls."""
        if self._is_stale or (self._unconfirmed and not self._are_new(self._unconfirmed).all()):
            self._window = load_window(self._ledger, self._spans, self._window.capacity, now_millis)
        self._is_stale, self._unconfirmed = False, []
        self._window.expire(now_millis)

    def _read(
        self, batch: EventBatch, is_observation: Mask, now_millis: int
    ) -> tuple[EventBatch, dict[int, Observation]]:
        """Return the batch as it is stored and, by row, the observations that the window lacks."""
        arrival = to_column(np.full(len(batch), now_millis), is_observation)
        batch = batch.with_columns(received_at=arrival)
        observations = read_observations(batch.filter(is_observation))
        in_spans = self._logs_to_rename(observations)
        arrived: dict[int, Observation] = {}
        seen: dict[Key, Observation] = {}
        new_ids: dict[int, str] = {}
        for row, o in zip(np.flatnonzero(is_observation).tolist(), observations, strict=True):
            if not o.event_id:
                o.event_id = new_ids[row] = f"report:{uuid.uuid4()}"
            elif o in in_spans:
                key = o.tenant, _log_id(o, is_timed=False)
                o.event_id = new_ids[row] = _own_id(o, seen.get(key) or self._window.get(*key))
            key = o.tenant, o.event_id
            if seen.setdefault(key, o) is o and self._window.get(*key) is None:
                arrived[row] = o
        if new_ids:
            ids = pa.array([new_ids.get(row) for row in range(len(batch))], pa.string())
            batch = batch.with_columns(event_id=pc.coalesce(ids, batch.column("event_id")))
        return batch, arrived

    def _logs_to_rename(self, observations: Sequence[Observation]) -> set[Observation]:
        """Return the log records that need an id of their own, since they come with their span's.

        One keeps that id, and is a duplicate, if the ledger has it and the window does not: its
        span came long ago, or an older release stored the record itself under it.
        """
        logs = [o for o in observations if o.parent and o.event_id and o.reporter.startswith(LOG)]
        keys = {(log.tenant, log.event_id) for log in logs}
        unknown = [key for key in keys if not self._window.get(*key)]
        taken = set(compress(unknown, ~self._are_new(unknown))) if unknown else set()
        return {log for log in logs if (log.tenant, log.event_id) not in taken}

    def _are_new(self, keys: Sequence[Key]) -> Mask:
        ids = [{"tenant_id": tenant, "event_id": event_id} for tenant, event_id in keys]
        return self._ledger.find_new(EVENTS, pa.RecordBatch.from_pylist(ids))

    def _match(self, observations: Iterable[Observation]) -> dict[str, Changes]:
        """Put the observations in the window's calls, and return what changed for each tenant."""
        self._is_stale = True  # in case this fails halfway
        by_tenant: dict[str, Changes] = {}
        for observation in observations:
            changes = by_tenant.get(observation.tenant)
            if changes is None:
                index = self._window.index_of(observation.tenant)
                changes = by_tenant[observation.tenant] = Changes(index)
            changes.index.add(observation)
            changes.arrived.append(observation)
        for changes in by_tenant.values():
            place_by_likeness(changes, regroup_by_proof(changes, self._spans))
        self._is_stale = False
        return by_tenant

    def _undo(self, by_tenant: dict[str, Changes]) -> None:
        while by_tenant:
            tenant, changes = by_tenant.popitem()
            changes.undo()
            self._window.drop_if_empty(tenant)

    def _without_duplicates(
        self, changes: dict[str, Changes], arrived: dict[int, Observation], new: Mask
    ) -> dict[str, Changes]:
        """Match again without the retries that the ledger knows and the window did not, if any."""
        duplicates = [row for row in np.flatnonzero(~new).tolist() if row in arrived]
        if not duplicates:
            return changes
        self._undo(changes)
        for row in duplicates:
            del arrived[row]
        return self._match(arrived.values())

    def _forget_duplicate(self, observation: Observation) -> None:
        index = self._window.tenants[observation.tenant]
        index.remove_call(index.calls[observation])
        index.remove(observation)
        self._window.drop_if_empty(observation.tenant)

    def _merge(
        self,
        by_tenant: dict[str, Changes],
        arrived: dict[int, Observation],
        batch: EventBatch,
        new: Mask,
        pricer: Pricer,
        now_millis: int,
    ) -> Stored:
        """Write one correction, which ends the rows of the calls that changed and adds new ones."""
        window = self._window
        plan = _Plan()
        for changes in by_tenant.values():
            plan.add(changes)
        rows = event_rows(batch)
        window.hold(arrived, rows)
        is_merged = np.zeros(len(new), bool)
        is_merged[[row for row, o in arrived.items() if o not in plan.unmerged]] = True
        unmerged = new & ~is_merged

        calls = [*plan.replacements.values(), *plan.new_calls]
        events = pricer.price(merged_events(calls, now_millis))
        before = held_rows([call.stored for call in (*plan.replacements, *plan.gone)])
        earlier, replaced = event_batch(before), len(plan.replacements)
        events, batch = self._diagnosis.of_merge(
            earlier.slice(0, replaced), events, batch, unmerged, pricer, now_millis / 1000
        )
        added = join_rows([event_rows(events), event_rows(batch.filter(unmerged))])
        correction = Correction(f"merge-{uuid.uuid4()}", Kind.MERGE, now_millis)
        self._ledger.correct(correction, join_rows([before, rows.filter(is_merged)]), added)

        self._is_stale = True  # until the window has all that was written
        holders: dict[int, Holder] = {place: call.stored for place, call in enumerate(calls)}
        others = enumerate(np.flatnonzero(unmerged).tolist(), len(calls))
        holders |= {place: arrived[row] for place, row in others if row in arrived}
        if holders:
            window.hold(holders, self._ledger.with_entries(added))
        window.note_arrivals(arrived.values())
        _void(plan.voided)
        for call in (*plan.replacements, *plan.gone):
            call.rows = None  # it may live on as a part of another
        self._is_stale = False

        revision = Revision(earlier, events.slice(0, replaced))
        fewer = int(is_merged.sum()) + len(plan.gone) - len(plan.new_calls)
        merge = Merge(events.slice(replaced, len(events)), revision)
        return Stored(new, unmerged, batch.select(*_VERDICT), merge, max(0, fewer))


class _Plan:
    """Which row of the ledger each changed call takes."""

    def __init__(self) -> None:
        self.replacements: dict[Call, Call] = {}
        """Each call that had a row, and the one that takes its place."""
        self.gone: list[Call] = []
        """Calls that had a row, and whose place nothing takes."""
        self.new_calls: list[Call] = []
        self.voided: list[Call] = []
        """Calls that get no row."""
        self.unmerged: set[Observation] = set()
        """Arrivals that are stored as they are."""

    def add(self, changes: Changes) -> None:
        """Add one tenant's changes, and give each merged call its id."""
        ended = {call.stored.event_id: call for call in changes.ended if not call.is_voided}
        arrived, unplaced = set(changes.arrived), []
        for call in changes.made:
            first = call.observations[0]
            if not call.is_merged and first in arrived:
                self.unmerged.add(first)
            elif call.is_voided:
                self.voided.append(call)
            else:
                # A row keeps its id where it can, since subscribers and exports have seen that.
                ids = [o.event_id for o in call.observations if o.event_id in ended]
                call.event_id = ids[0] if ids else first.event_id
                if ids:
                    self.replacements[ended.pop(ids[0])] = call
                else:
                    unplaced.append(call)
        # The counters have counted a row that is left, such as a sum's, so a call takes its place.
        left = list(ended.values())
        traces = {o.trace for call in left for o in call.observations} - {None}
        for call in unplaced:
            if left and any(o not in arrived or o.trace in traces for o in call.members):
                self.replacements[left.pop()] = call
            else:
                self.new_calls.append(call)
        self.gone += left


def _has_merges(by_tenant: dict[str, Changes]) -> bool:
    return any(c.ended or len(c.made) < len(c.arrived) for c in by_tenant.values())


def _void(calls: Iterable[Call]) -> None:
    for call in calls:
        for member in call.members:
            member.is_voided = True


def _own_id(log: Observation, known: Observation | None) -> str:
    """Return an id for a log record, from its span's and its content. A retry gets the same.

    `known` is the observation that has its id without a time, if there is one.
    """
    if known:
        # A time that equals the arrival may be the record's own, so equal times mean a retry.
        is_timed = log.end != known.end and (_has_own_time(log) or _has_own_time(known))
        if _log_content(log, is_timed=is_timed) == _log_content(known, is_timed=is_timed):
            return known.event_id
    return _log_id(log, is_timed=_has_own_time(log))


def _has_own_time(log: Observation) -> bool:
    return log.end != log.received_at


def _log_id(log: Observation, *, is_timed: bool) -> str:
    content = _log_content(log, is_timed=is_timed).encode()
    return f"{log.event_id}:{hashlib.blake2b(content, digest_size=6).hexdigest()}"


def _log_content(log: Observation, *, is_timed: bool) -> str:
    # Without a response id, only their times tell apart the calls that one span logs.
    mark = log.response_id or (log.end if is_timed else None)
    return f"{log.reporter} {log.failed} {log.inputs} {log.outputs} {mark}"
