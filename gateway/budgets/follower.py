"""Keeps the budgets' spend equal to the ledger's."""

import threading
from collections.abc import Sequence
from functools import partial

from gateway.budgets.enforcement import BudgetEnforcer
from gateway.budgets.reservations import Reservations
from gateway.budgets.rules import Budget
from gateway.ledger import Ledger
from gateway.pipeline.commit import Observers
from gateway.pipeline.queue import Pipeline


class SpendFollower:
    """The link from a ledger to the budgets. Call its methods off the event loop.

    An embedded ledger is read once and then followed commit by commit. A shared one is read again
    and again, since other gateways add to it, and only it can tell duplicates.
    """

    def __init__(
        self,
        enforcer: BudgetEnforcer,
        reservations: Reservations,
        ledger: Ledger,
        pipeline: Pipeline,
        observers: Observers,
        *,
        is_shared: bool,
    ) -> None:
        self._enforcer = enforcer
        self._reservations = reservations
        self._ledger = ledger
        self._pipeline = pipeline
        self._is_shared = is_shared
        self._loading = threading.Lock()
        if is_shared:
            observers.of_events.append(reservations.observe)
            enforcer.catch_up = self._catch_up
        else:
            observers.of_events.append(enforcer.observe)
            observers.of_merges.append(enforcer.revise)
            observers.of_corrections.append(enforcer.revise)
            observers.of_corrections.append(
                lambda _: enforcer.trim_forgiven(enforcer.stops.records())
            )

    def follow(self, budgets: Sequence[Budget]) -> None:
        """Replace the budgets. If the ledger cannot be read, the old ones stay."""
        with self._loading:
            self._load(budgets)

    def keep_up(self) -> None:
        """Read the ledger again if it is shared or the clock has moved on, and record hard stops."""
        with self._loading:
            is_stale = self._is_shared or not self._enforcer.spending.is_whole()
            if is_stale and not self._pipeline.closing:
                seen = self._enforcer.stops.records()
                self._load(self._enforcer.rules.budgets)
                if self._is_shared:
                    self._enforcer.trim_forgiven(seen)
        self._enforcer.latch()

    def _catch_up(self) -> None:
        with self._loading:
            self._enforcer.stops.refresh()
            self._load(self._enforcer.rules.budgets)

    def _load(self, budgets: Sequence[Budget]) -> None:
        if self._is_shared:
            recorded = self._reservations.recorded()  # first, so that the reading includes them
            self._enforcer.load(budgets, self._ledger, afresh=True)
            for hold in recorded:
                hold.release()
        else:
            # Between two commits, no event can be missed or counted twice.
            self._pipeline.call(partial(self._enforcer.load, budgets, self._ledger))
