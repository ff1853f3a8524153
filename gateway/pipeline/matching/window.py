"""The recent observations of all tenants: how many are kept, and how a restart gets them back."""

import json
import logging
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from gateway._support.logs import fields
from gateway.events.batch import to_column
from gateway.ledger import Ledger
from gateway.ledger.corrections import Kind
from gateway.ledger.query import EVERYTHING, Aggregation, Count
from gateway.ledger.shared import Writes
from gateway.ledger.tables import CORRECTIONS, ENTRY, EVENTS, Table, event_batch, join_rows
from gateway.pipeline.matching.index import Index
from gateway.pipeline.matching.observation import Call, Observation, read_observations
from gateway.pipeline.matching.proof import Proof
from gateway.pipeline.matching.rows import Holder, held_rows, hold
from gateway.pipeline.matching.span_tree import SpanTree

log = logging.getLogger(__name__)

WINDOW_MILLIS = 3_600_000
_SHORT_WINDOW_MILLIS = 60_000
_PACKED_ROWS = 128
"""A batch has an overhead that dwarfs a few rows, so smaller ones are copied into one."""
_IS_OBSERVATION = "merged_reports IS NULL"

Key = tuple[str, str]
"""A tenant and an event id."""


class Window:
    """The observations of the last hour, up to a number. Only the commit thread may use it."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.tenants: dict[str, Index] = {}
        self._arrivals: deque[Observation] = deque()
        """The observations, oldest first, among some that have been forgotten."""
        self._spared: deque[Observation] = deque()
        """Older observations, which stay because their tenants hold few."""
        self._size = 0
        self._unpacked: list[Holder] = []

    def get(self, tenant: str, event_id: str) -> Observation | None:
        """Return the observation with this id, if it is here."""
        index = self.tenants.get(tenant)
        return index.by_id.get(event_id) if index else None

    def call_with_id(self, tenant: str, event_id: str) -> Call | None:
        """Return the call whose row has this id, if it is here."""
        observation = self.get(tenant, event_id)
        call = self.tenants[tenant].calls[observation] if observation else None
        return call if call and call.stored.event_id == event_id else None

    def index_of(self, tenant: str) -> Index:
        """Return the tenant's index, which is new if it had none."""
        if tenant not in self.tenants:
            self.tenants[tenant] = Index()
        return self.tenants[tenant]

    def drop_if_empty(self, tenant: str) -> None:
        """Forget a tenant that has no observations."""
        if not self.tenants[tenant].by_id:
            del self.tenants[tenant]

    def note_arrivals(self, observations: Collection[Observation]) -> None:
        """Start the hour of observations that are in their indexes, and in the ledger."""
        self._arrivals += observations
        self._size += len(observations)

    def hold(self, holders: Mapping[int, Holder], rows: pa.RecordBatch) -> None:
        """Keep the ledger's rows of some calls or observations, which are given by row."""
        if rows.num_rows >= _PACKED_ROWS:  # a copy, since the buffers may be far larger than needed
            hold(holders.values(), rows.take(to_column(np.fromiter(holders, np.int64))))
        else:
            for row, holder in holders.items():
                holder.rows, holder.row = rows, row
        if len(holders) < _PACKED_ROWS:
            self._unpacked += holders.values()

    def expire(self, now_millis: int) -> None:
        """Forget the oldest calls, until the rest are within the hour and the capacity.

        Half of the capacity is shared equally among the tenants, so one cannot crowd out the others.
        """
        if len(self._arrivals) > self._size + self.capacity:
            self._arrivals = deque(filter(self._has, self._arrivals))
        arrivals, spared, reserve = self._arrivals, self._spared, self.capacity // 2
        since = newest_forgotten = now_millis - WINDOW_MILLIS
        while spared and spared[0].received_at <= since:
            self._forget_call(spared.popleft())
        while arrivals and (arrivals[0].received_at <= since or self._size > self.capacity):
            oldest = arrivals.popleft()
            index = self.tenants.get(oldest.tenant)
            is_modest = index and len(index.by_id) * len(self.tenants) <= reserve
            if index and is_modest and oldest.received_at > since and oldest in index.calls:
                spared.append(oldest)
                # Its row would keep the rows of its whole commit in memory.
                self._unpacked += {oldest, index.calls[oldest].stored}
                if len(spared) <= reserve:
                    continue
                oldest = spared.popleft()
            if self._forget_call(oldest):
                newest_forgotten = oldest.received_at
        if len(self._unpacked) >= _PACKED_ROWS:
            holders = [holder for holder in self._unpacked if holder.rows is not None]
            hold(holders, held_rows(holders))
            self._unpacked = []
        if now_millis - newest_forgotten < _SHORT_WINDOW_MILLIS:
            log.warning(
                "calls are forgotten so soon that a second observation of one may count again: "
                "raise limits.matching_reports",
                extra=fields(seconds=(now_millis - newest_forgotten) // 1000),
            )

    def _forget_call(self, observation: Observation) -> bool:
        """Remove an observation with the others of its call, and return whether it was still here."""
        index = self.tenants.get(observation.tenant)
        call = index.calls.get(observation) if index else None
        if index is None or call is None:
            return False
        index.remove_call(call)
        for member in call.observations + call.sums:
            index.remove(member)
            member.rows = None
            self._size -= 1
        if not index.by_id:
            del self.tenants[observation.tenant]
        return True

    def _has(self, observation: Observation) -> bool:
        return self.get(observation.tenant, observation.event_id) is observation


def load_window(ledger: Ledger, spans: SpanTree, capacity: int, now_millis: int) -> Window:
    """Return a window of the ledger's most recent observations, so that a restart changes nothing."""
    window = Window(capacity)
    since = _oldest_to_load(ledger, now_millis, capacity)
    if since is None:
        return window
    recent = f"received_at >= {since:d}"
    found: dict[Key, Observation] = {}
    for table in CORRECTIONS, EVENTS:
        for rows in _scan(ledger, table, f"{recent} AND {_IS_OBSERVATION}"):
            observations = read_observations(event_batch(rows))
            window.hold(dict(enumerate(observations)), rows)
            for observation in observations:
                observation.is_voided = table is CORRECTIONS  # unless it is in a call that counts
                found[observation.tenant, observation.event_id] = observation
    merged = _merged_calls(ledger, f"{recent} AND NOT {_IS_OBSERVATION}", found)
    _add_observations(window, spans, found.values())
    proofs = {tenant: Proof(index, spans) for tenant, index in window.tenants.items()}
    for stored in merged:
        members, tenant = stored.observations, stored.observations[0].tenant
        call = _add_merged(window.tenants[tenant], proofs[tenant], members, stored.event_id)
        call.rows, call.row = stored.rows, stored.row
    _leave_alone(window, found.values())
    return window


def add_writes(window: Window, spans: SpanTree, writes: Writes) -> None:
    """Add to a window the observations that other gateways have stored, and repeat their merges."""
    batch = event_batch(writes.rows)
    is_merged = batch.has("merged_reports")
    is_single = batch.has("received_at") & ~is_merged
    found: dict[Key, Observation] = {}
    if is_single.any():
        holders: dict[int, Holder] = {}
        ended = writes.is_ended[is_single].tolist()
        for row, o in enumerate(read_observations(batch.filter(is_single))):
            key = o.tenant, o.event_id
            if not window.get(*key) and found.setdefault(key, o) is o:
                o.is_voided, holders[row] = ended[row], o  # unless it is in a call that counts
        window.hold(holders, writes.rows.filter(is_single))
        _add_observations(window, spans, found.values())
    loose = list(found.values())
    if is_merged.any():
        rows, holders = writes.rows.filter(is_merged), {}
        listed = rows.select(["tenant_id", "event_id", "merged_reports"]).to_pydict().values()
        merges = zip(*listed, writes.is_ended[is_merged].tolist(), strict=True)
        for row, (tenant, event_id, listing, is_ended) in enumerate(merges):
            ids = json.loads(listing)
            members = [known for member in ids if (known := window.get(tenant, member))]
            for member in members:
                if call := window.tenants[tenant].calls.get(member):
                    window.tenants[tenant].remove_call(call)
                    loose += call.members
            if not is_ended and len(members) == len(ids):
                for member in members:
                    member.is_voided = False
                index, ordered = window.tenants[tenant], Call.of(members).observations
                holders[row] = _add_merged(index, Proof(index, spans), ordered, event_id)
        window.hold(holders, rows)
    _leave_alone(window, loose)


def _add_observations(window: Window, spans: SpanTree, found: Collection[Observation]) -> None:
    window.note_arrivals(sorted(found, key=lambda observation: observation.received_at))
    for o in found:
        window.index_of(o.tenant).add(o)
        if o.trace and o.span and o.parent:
            trace, span, parent = map(bytes.fromhex, (o.trace, o.span, o.parent))
            spans.add(o.tenant, [(trace, span, parent)])


def _add_merged(index: Index, proof: Proof, members: Sequence[Observation], event_id: str) -> Call:
    """Add the call of a merged row, whose members are in the index and have no call."""
    # A row does not say which of its members are sums, or were joined by likeness.
    parts = [proof.take_call_of(member, members.__contains__) for member in members]
    call = Call.joining(*filter(None, parts))
    call.event_id = event_id
    index.add_call(call)
    return call


def _leave_alone(window: Window, observations: Iterable[Observation]) -> None:
    for observation in observations:
        index = window.tenants[observation.tenant]
        if observation not in index.calls:
            index.add_call(Call.alone(observation))


def _oldest_to_load(ledger: Ledger, now_millis: int, capacity: int) -> int | None:
    """Return the time since which the ledger has received about as many observations as fit."""
    where = f"received_at > {now_millis - WINDOW_MILLIS:d} AND {_IS_OBSERVATION}"
    keys = {"second": "received_at - received_at % 1000"}
    queries = [
        Aggregation(t, EVERYTHING, {"n": Count()}, where, keys) for t in (EVENTS, CORRECTIONS)
    ]
    rows = [row for found in ledger.aggregate(queries) for row in found]
    since, total = None, 0
    for row in sorted(rows, key=lambda row: row["second"], reverse=True):
        if total >= capacity:
            break
        since = row["second"]
        total += row["n"]
    return since


def _merged_calls(ledger: Ledger, where: str, found: dict[Key, Observation]) -> list[Call]:
    """Return the merged calls, and take out of `found` the members of those that are too old."""
    calls, taken = [], set[Observation]()
    for table, which in (EVENTS, "true"), (CORRECTIONS, f"correction_kind = '{Kind.VOID}'"):
        for rows in _scan(ledger, table, f"{where} AND {which}"):
            listed = rows.select(["tenant_id", "event_id", "merged_reports"]).to_pydict().values()
            for number, (tenant, event_id, ids) in enumerate(zip(*listed, strict=True)):
                keys = [(tenant, member) for member in json.loads(ids)]
                members = [found[key] for key in keys if key in found and found[key] not in taken]
                if len(members) < len(keys):  # a call is forgotten whole, with its oldest member
                    for member in members:
                        del found[tenant, member.event_id]
                    continue
                taken.update(members)
                for member in members:
                    member.is_voided = table is CORRECTIONS
                call = Call.of(members)
                call.event_id, call.rows, call.row = event_id, rows, number
                calls.append(call)
    return calls


def _scan(ledger: Ledger, table: Table, where: str) -> Iterator[pa.RecordBatch]:
    columns = [*EVENTS.schema.names, ENTRY] if table is EVENTS else EVENTS.schema.names
    for rows in ledger.scan(table, EVERYTHING, where, columns):
        if rows.num_rows:
            yield join_rows([rows])
