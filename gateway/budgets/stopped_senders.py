"""Finds the senders of a batch that have been stopped, so that the reply can tell them."""

from collections.abc import Iterator

from gateway._support.clock import Clock
from gateway.budgets.enforcement import BudgetEnforcer
from gateway.budgets.rules import Account, Selector
from gateway.events.batch import EventBatch
from gateway.events.receipt import Stopped
from gateway.events.types import DEFAULT_TENANT

_PERIOD_GRID_SECONDS = 900  # in every zone, a period begins at a multiple of this


class StoppedSenders:
    """The stops that cover a whole golem or tenant. Only the commit thread may use it.

    They are listed again only when one may have begun, so a batch is not read while there are none.
    """

    def __init__(self, enforcer: BudgetEnforcer, clock: Clock) -> None:
        self._enforcer = enforcer
        self._clock = clock
        self._listed_for: object = None
        self._stops: set[tuple[str | None, str | None]] = set()

    def rows(self, batch: EventBatch) -> dict[int, Stopped]:
        """Return the stopped sender of each row that has one."""
        enforcer = self._enforcer
        quarter = self._clock() // _PERIOD_GRID_SECONDS
        state = enforcer.rules, enforcer.stops.suspensions(), enforcer.overspends, quarter
        if state != self._listed_for:
            self._stops = {(who.tenant_id, who.golem_id) for who in self._selectors()}
            self._listed_for = state
        if not self._stops:
            return {}
        keys, codes = batch.groups("tenant_id", "golem_id")
        senders = [self._stopped(tenant or DEFAULT_TENANT, golem or None) for tenant, golem in keys]
        if not any(senders):
            return {}
        return {row: found for row, code in enumerate(codes.tolist()) if (found := senders[code])}

    def _stopped(self, tenant: str, golem: str | None) -> Stopped | None:
        if self._stops.isdisjoint([(tenant, golem), (tenant, None), (None, golem), (None, None)]):
            return None
        reason = self._enforcer.check(Selector(tenant, golem)).reason  # it may have been lifted
        return Stopped(tenant, golem or "", reason) if reason else None

    def _selectors(self) -> Iterator[Selector]:
        enforcer = self._enforcer
        yield from (s.who for s in enforcer.stops.suspensions() if s.who.covers_senders)
        for budget in (budget for budget in enforcer.rules.budgets if budget.stops_senders):
            members = enforcer.stops.latched_members(budget) if budget.per else [()]
            members = [*members, *enforcer.spending.members_from(budget, budget.limit_nanos)]
            accounts = (Account(budget, member) for member in set(members))
            yield from (a.selector for a in accounts if enforcer.verdict(a).blocked)
