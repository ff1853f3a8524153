"""The money that calls in flight hold. It is kept in memory only, so a restart frees all of it."""

import threading
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from gateway.budgets.rules import Account, Budget, Member
from gateway.events.batch import EventBatch
from gateway.pipeline.submission import Source

MAX_RECORDED = 100_000
"""The ended calls that may wait for a shared ledger to be read. Beyond it, the oldest is freed."""

_Key = tuple[str, Member]  # by the budget's name, which outlasts a reload that changes the limit


@dataclass(frozen=True, slots=True)
class Hold:
    """One call's reservation. Its methods do nothing once it is released."""

    reservations: "Reservations"
    call_id: str

    def release(self) -> None:
        """Free the money at once."""
        self.reservations.release(self.call_id)

    def settle(self) -> None:
        """Free the money as soon as the budgets have counted the call, which is now in the ledger."""
        self.reservations.settle(self)


class Reservations:
    """What each account's calls hold, in nano-dollars. Any thread may use it.

    A call is always held or counted, and for a moment both. So read `held` before the spend.
    """

    def __init__(self, *, is_shared: bool) -> None:
        self._is_shared = is_shared
        self._lock = threading.RLock()
        self._calls: dict[str, dict[_Key, int]] = {}
        self._held: dict[_Key, int] = {}
        self._recorded: dict[str, Hold] = {}

    def held(self, account: Account) -> int:
        """Return what the account's calls hold."""
        with self._lock:
            return self._held.get((account.budget.name, account.member), 0)

    def held_under(self, budget: Budget) -> int:
        """Return what the calls of all the budget's members hold."""
        with self._lock:
            return sum(nanos for (name, _), nanos in self._held.items() if name == budget.name)

    def hold(self, call_id: str, amounts: Iterable[tuple[Account, int]]) -> Hold:
        """Hold an amount of each account for a call, whose events will have this id."""
        self._set(call_id, {(a.budget.name, a.member): nanos for a, nanos in amounts})
        return Hold(self, call_id)

    def release(self, call_id: str) -> None:
        """Free what a call holds, if anything."""
        with self._lock:
            self._set(call_id, {})
            self._recorded.pop(call_id, None)

    def settle(self, hold: Hold) -> None:
        """Free a call that is in the ledger. With a shared one, that waits for the next reading."""
        if not self._is_shared:
            self._set(hold.call_id, {})
            return
        with self._lock:
            if hold.call_id in self._calls:
                self._recorded[hold.call_id] = hold
                if len(self._recorded) > MAX_RECORDED:
                    self.release(next(iter(self._recorded)))

    def recorded(self) -> list[Hold]:
        """Return the holds that a reading of the shared ledger, begun now, makes needless."""
        with self._lock:
            return list(self._recorded.values())

    def observe(self, batch: EventBatch) -> None:
        """Make each committed call hold what it really cost, until the shared ledger is read."""
        if not self._calls:
            return
        own = batch.filter(batch.is_in("source", [Source.PROXY.value]))
        spend = (own.numbers("cost_nanos") + own.numbers("spread_nanos")).tolist()
        costs: Counter[str] = Counter()
        for event_id, nanos in zip(own.column("event_id").to_pylist(), spend, strict=True):
            costs[(event_id or "").partition(":")[0]] += nanos  # a call's further events add a role
        with self._lock:
            for call_id, nanos in costs.items():
                self._set(call_id, dict.fromkeys(self._calls.get(call_id, ()), nanos))

    def _set(self, call_id: str, amounts: dict[_Key, int]) -> None:
        with self._lock:
            for key, nanos in self._calls.pop(call_id, {}).items():
                self._add(key, -nanos)
            for key, nanos in amounts.items():
                self._add(key, nanos)
            if amounts:
                self._calls[call_id] = amounts

    def _add(self, key: _Key, nanos: int) -> None:
        if total := self._held.pop(key, 0) + nanos:
            self._held[key] = total
