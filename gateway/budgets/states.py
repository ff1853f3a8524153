"""Budgets as operators see them: in the API, and as metrics."""

from collections.abc import Callable
from functools import partial

import msgspec

from gateway.budgets.enforcement import BudgetEnforcer, Status
from gateway.budgets.forecasts import Forecasts
from gateway.budgets.reservations import Reservations
from gateway.budgets.rules import ID_COLUMNS, Account, Budget, Mode
from gateway.errors import StorageError
from gateway.events.money import to_usd
from gateway.metrics import catalogue as m
from gateway.metrics.store import MetricStore

LISTED_MEMBERS = 100


class MemberState(msgspec.Struct):
    """The spend and status of one tenant, golem, user, session or tag's value under a `per` budget."""

    tenant_id: str | None
    id: str | None
    spend_usd: float
    status: Status
    reserved_usd: float
    forecast_spend_usd: float | None
    runs_out_at: int | None
    stopped_at: int | None


class BudgetState(msgspec.Struct, kw_only=True):
    """A budget's limit, spend and status in its current period. Times are Unix seconds.

    With `per`, the spend and the forecast are the largest of any member, and each member has a status.
    """

    name: str
    tenant_id: str | None
    golem_id: str | None
    feature_id: str | None
    user_id: str | None
    session_id: str | None
    model: str | None
    tags: dict[str, str]
    per: str | None
    period: str
    period_start: int
    period_end: int
    mode: Mode
    limit_usd: float
    spend_usd: float
    status: Status
    unpriced_requests: int
    members: list[MemberState]
    unnamed_spend_usd: float
    """The spend of calls that named no member, to which the limit does not apply."""
    reserve: bool
    reserved_usd: float
    """What calls in flight hold on this gateway, for all members together."""
    forecast_spend_usd: float | None
    """The likely spend by the period's end, if nothing stops it."""
    runs_out_at: int | None
    """When the limit is likely to be reached, if that is still to come in this period."""
    stopped_at: int | None
    """When its stop began. For a soft stop, only a gateway that saw that knows."""


def state_of(
    budget: Budget,
    enforcer: BudgetEnforcer,
    reservations: Reservations,
    forecasts: Forecasts,
    tenant: str | None = None,
) -> BudgetState:
    """Return the budget's state in its current period.

    With a tenant, a `per` budget that spans tenants shows that tenant's members and nothing else.
    """

    def of_account(account: Account) -> MemberState:
        forecast = forecasts.of(account)
        return MemberState(
            account.selector.tenant_id,
            account.member[-1] if account.member else None,
            to_usd(enforcer.spent(account)),
            enforcer.verdict(account).status,
            to_usd(reservations.held(account)),
            to_usd(forecast.spend) if forecast else None,
            forecast.runs_out_at // 1000 if forecast and forecast.runs_out_at else None,
            enforcer.stopped_at(account),
        )

    start, end = enforcer.spending.period(budget)
    tally = enforcer.spending.tally(budget)
    accounts = _members(budget, enforcer, tenant) if budget.per else [Account(budget)]
    states = list(map(of_account, accounts))
    is_part = tenant not in (None, budget.selector.tenant_id)
    held = sum(map(reservations.held, accounts)) if is_part else reservations.held_under(budget)
    unnamed = (n for m, n in tally.spend.copy().items() if None in m and tenant in (None, m[0]))
    likely = [s.forecast_spend_usd for s in states if s.forecast_spend_usd is not None]
    return BudgetState(
        name=budget.name,
        **{column: getattr(budget.selector, column) for column in (*ID_COLUMNS, "model")},
        tags=dict(budget.selector.tags),
        per=budget.per,
        period=budget.period,
        period_start=start // 1000,
        period_end=end // 1000,
        mode=budget.mode,
        limit_usd=to_usd(budget.limit_nanos),
        spend_usd=max((state.spend_usd for state in states), default=0.0),
        status="active" if budget.per else states[0].status,
        unpriced_requests=0 if is_part else tally.unpriced,
        members=states if budget.per else [],
        reserve=budget.reserve,
        reserved_usd=to_usd(held),
        forecast_spend_usd=max(likely, default=None),
        runs_out_at=min((s.runs_out_at for s in states if s.runs_out_at), default=None),
        unnamed_spend_usd=to_usd(sum(unnamed)),
        stopped_at=None if budget.per else states[0].stopped_at,
    )


def _members(budget: Budget, enforcer: BudgetEnforcer, tenant: str | None) -> list[Account]:
    """Return the largest spenders, and those whose hard stop stands from an earlier period."""
    largest = enforcer.spending.largest_members(budget, LISTED_MEMBERS, tenant)
    latched = [m for m in enforcer.stops.latched_members(budget) if tenant in (None, m[0])]
    del latched[LISTED_MEMBERS:]
    accounts = [Account(budget, member) for member in dict.fromkeys([*largest, *latched])]
    return list(filter(enforcer.rules.is_in_force, accounts))


def watch_budgets(store: MetricStore, enforcer: BudgetEnforcer) -> None:
    """Register the budgets' gauges. They are read afresh, so a removed budget leaves no series."""

    def read(
        value: Callable[[Budget], float], applies: Callable[[Budget], object]
    ) -> dict[tuple[str, ...], float] | None:
        try:
            budgets = filter(applies, enforcer.rules.budgets)
            return {(b.name, b.selector.tenant_id or "all", b.mode): value(b) for b in budgets}
        except StorageError:  # The other metrics must still be served.
            return None

    # One user at a limit is no reason to page, so `per` budgets have no spend for alerts to read.
    of_whole = partial(read, applies=lambda budget: not budget.per)
    of_members = partial(read, applies=lambda budget: budget.per)
    of_all = partial(read, applies=lambda _: True)
    store.watch(m.BUDGET_SPEND, lambda: of_whole(lambda b: to_usd(enforcer.spent(Account(b)))))
    store.watch(m.BUDGET_LIMIT, lambda: of_all(lambda b: to_usd(b.limit_nanos)))
    store.watch(
        m.BUDGET_BLOCKING, lambda: of_whole(lambda b: float(enforcer.verdict(Account(b)).blocked))
    )
    store.watch(m.BUDGET_UNPRICED, lambda: of_all(lambda b: enforcer.spending.tally(b).unpriced))
    store.watch(
        m.BUDGET_MEMBERS_SPENT,
        lambda: of_members(lambda b: len(enforcer.accounts_from(b, b.limit_nanos))),
    )
