"""The count of refused calls, by hour, caller and budget.

It is kept beside the ledger and not in it, so that no spend, count of requests or error rate sees
it, and so that a caller who retries without a pause adds no rows.
"""

import threading
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import msgspec

from gateway._support.clock import Clock
from gateway._support.key_value import KeyValueStore
from gateway._support.text import truncate
from gateway.budgets.enforcement import Cause, Refusal
from gateway.budgets.rules import Selector
from gateway.metrics.catalogue import BUDGET_REFUSALS, BY_REFUSING_BUDGET
from gateway.metrics.store import MetricStore

MAX_ROWS = 4000
"""The rows that one gateway keeps, each for one hour, caller and budget."""
KEEP_DAYS = 35
_HOUR = 3600

Via = Literal["proxy", "gate"]


class Refused(NamedTuple):
    """Who was refused, by what, and where. The field `member` is that of a `per` budget."""

    tenant_id: str | None
    budget: str | None
    cause: Cause
    via: Via
    member: str | None = None
    user_id: str | None = None
    golem_id: str | None = None
    key_id: str | None = None
    is_remainder: bool = False
    """Whether it adds up callers whose ids there was no room for."""


class Row(NamedTuple):
    """How often one caller was refused in an hour, and when last. Times are Unix seconds."""

    refused: Refused
    calls: int
    last_at: int


class _Record(msgspec.Struct):
    """What one gateway has stored."""

    rows: list[Row] = []
    complete_since: int = 0


class Refusals:
    """The refusals of this gateway, and of others that share its store. Any thread may use it."""

    def __init__(
        self,
        records: KeyValueStore,
        name: str,
        retention_days: int | None,
        metrics: MetricStore,
        clock: Clock,
    ) -> None:
        """Take `name` to tell this gateway's record from the others'."""
        self._records = records
        self._name = f"gateway {name}".strip()
        self._keep_seconds = min(KEEP_DAYS, retention_days or KEEP_DAYS) * 24 * _HOUR
        self._metrics = metrics
        self._clock = clock
        self._lock = threading.Lock()
        stored = _decoded(records.read().get(self._name))
        self._rows = _by_hour(stored.rows)
        self._complete_since = stored.complete_since
        self._is_saved = True
        self._swept_hour: int | None = None

    def add(self, stored: Selector, key_id: str | None, refusal: Refusal, via: Via) -> None:
        """Count one refusal. It is on disk after the next `save`."""
        account, now = refusal.account, int(self._clock())
        budget = account.budget.name if account else None
        member = account.member[-1] if account and account.member else None
        texts = stored.tenant_id, member, stored.user_id, stored.golem_id
        tenant, member, user, golem = (text and truncate(text) for text in texts)
        refused = Refused(tenant, budget, refusal.cause, via, member, user, golem, key_id)
        with self._lock:
            before = self._rows.get((now // _HOUR, refused))
            self._rows[now // _HOUR, refused] = Row(refused, before.calls + 1 if before else 1, now)
            self._is_saved = False
            if len(self._rows) > MAX_ROWS:
                self._make_room()
        slots = self._metrics.slots(BY_REFUSING_BUDGET, [(tenant, budget)], [tenant])
        self._metrics.add(BUDGET_REFUSALS, 1, slots[0], BUDGET_REFUSALS.variants[refusal.cause,])

    def save(self) -> None:
        """Store what is new, and once an hour delete what has expired."""
        changes: dict[str, object] = {}
        horizon = self._horizon()
        is_sweep = horizon // _HOUR != self._swept_hour
        if is_sweep:
            for name, record in self._others().items():
                if len(kept := [r for r in record.rows if r.last_at >= horizon]) < len(record.rows):
                    trimmed = _Record(kept, record.complete_since)
                    changes[name] = msgspec.to_builtins(trimmed) if kept else None
        with self._lock:
            rows = [row for row in self._rows.values() if row.last_at >= horizon]
            if len(rows) < len(self._rows) or not self._is_saved:
                self._rows, self._is_saved = _by_hour(rows), True
                changes[self._name] = msgspec.to_builtins(_Record(rows, self._complete_since))
        try:
            if changes:
                self._records.put_all(changes)
        except BaseException:
            self._is_saved = False
            raise
        self._swept_hour = horizon // _HOUR

    def read(self) -> tuple[list[Row], int]:
        """Return every gateway's rows, and the time since which none was dropped."""
        others, horizon = self._others().values(), self._horizon()
        with self._lock:
            records = [_Record(list(self._rows.values()), self._complete_since), *others]
        rows = [row for record in records for row in record.rows if row.last_at >= horizon]
        return rows, max(horizon, *(record.complete_since for record in records))

    def _others(self) -> dict[str, _Record]:
        self._records.refresh()
        stored = self._records.read()
        return {name: _decoded(stored[name]) for name in stored if name != self._name}

    def _horizon(self) -> int:
        return (int(self._clock()) - self._keep_seconds) // _HOUR * _HOUR

    def _make_room(self) -> None:
        """Forget the callers' ids in the older rows, of the busiest tenants first. Counts stay."""
        seen: Counter[str | None] = Counter()
        by_rank = defaultdict(list)
        for row in sorted(self._rows.values(), key=lambda row: -row.last_at):
            if row.refused.is_remainder:
                by_rank[MAX_ROWS + 1].append(row)
            else:
                by_rank[seen[row.refused.tenant_id]].append(row)
                seen[row.refused.tenant_id] += 1
        rows = [row for rank in sorted(by_rank) for row in by_rank[rank]]
        rows[MAX_ROWS // 2 :] = [
            row._replace(refused=Refused(*row.refused[:4], is_remainder=True))
            for row in rows[MAX_ROWS // 2 :]
        ]
        rows = sorted(_by_hour(rows).values(), key=lambda row: -row.last_at)
        kept, dropped = rows[: MAX_ROWS * 7 // 8], rows[MAX_ROWS * 7 // 8 :]
        if dropped:
            self._complete_since = max(self._complete_since, dropped[0].last_at + 1)
        self._rows = _by_hour(kept)


def _decoded(value: Mapping[str, Any] | None) -> _Record:
    return msgspec.convert(value or {}, _Record)


def _by_hour(rows: Iterable[Row]) -> dict[tuple[int, Refused], Row]:
    """Return the rows by their hour and caller, with those that share both added up."""
    summed: dict[tuple[int, Refused], Row] = {}
    for row in rows:
        key = row.last_at // _HOUR, row.refused
        same = summed.get(key, Row(row.refused, 0, row.last_at))
        summed[key] = Row(row.refused, same.calls + row.calls, max(same.last_at, row.last_at))
    return summed
