"""Admits the calls that ask first, holds money for the proxy's, and counts those that it refuses."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from gateway._support.clock import Clock
from gateway.budgets.enforcement import ACTIVE, BudgetEnforcer, Refusal, Verdict
from gateway.budgets.refusals import Refusals
from gateway.budgets.reservations import Hold, Reservations
from gateway.budgets.rules import Account, Selector
from gateway.pipeline.price import Pricer
from gateway.prices.book import SLOT_MILLIS
from gateway.usage.demand import Demand

GUESSED_OUTPUT_TOKENS = 4096
"""The output that is held for a request that sets no limit."""
_GUESSES_IN_A_LIMIT = 4
_RETRY_SECONDS = 1


class ProxiedCall(Protocol):
    """A request to the proxy. Its answers may be slow, so each is asked for only when needed."""

    call_id: str
    provider: str

    def demand(self) -> Demand:
        """Return what it asks of which models."""

    def is_free(self) -> bool:
        """Return whether it can add nothing to a budget."""


class _Cost(NamedTuple):
    """A call's greatest likely spend in nano-dollars: what its request shows, and what is guessed."""

    shown: int = 0
    guessed: int = 0

    def held_of(self, account: Account) -> int:
        return self.shown + min(self.guessed, account.budget.limit_nanos // _GUESSES_IN_A_LIMIT)


class Gatekeeper:
    """The check of each call at the proxy and the gate. Only the event loop may use it."""

    def __init__(
        self,
        enforcer: BudgetEnforcer,
        reservations: Reservations,
        refusals: Refusals,
        pricer: Callable[[], Pricer],
        clock: Clock,
    ) -> None:
        self.enforcer = enforcer
        self.reservations = reservations
        self.refusals = refusals
        self._pricer = pricer
        self._clock = clock

    def ask(
        self, who: Selector, key_id: str | None, models: Sequence[str], is_free: Callable[[], bool]
    ) -> Verdict:
        """Answer a question to the gate, which holds nothing and takes no notice of what is held."""
        who = self.enforcer.as_stored(who)
        callers = self.enforcer.with_models(who, lambda: models)
        stop = self.enforcer.longest_stop(self.enforcer.blocking_accounts(callers))
        refusal = self._refusal(callers, stop, is_free)
        if refusal is None:
            return ACTIVE
        self.refusals.add(who, key_id, refusal, "gate")
        return refusal.verdict

    def admit(self, who: Selector, key_id: str | None, call: ProxiedCall) -> Refusal | Hold | None:
        """Return the refusal of a proxied call, or else what it holds, which must be released."""
        who = self.enforcer.as_stored(who)
        callers = self.enforcer.with_models(who, lambda: call.demand().models)
        accounts = self.enforcer.blocking_accounts(callers)
        reserving = [account for account in accounts if account.budget.reserve]
        stop = self.enforcer.longest_stop(accounts) or self._all_held(reserving)
        if refusal := self._refusal(callers, stop, call.is_free):
            self.refusals.add(who, key_id, refusal, "proxy")
            return refusal
        if not reserving:
            return None
        cost = self._greatest_cost(who.tenant_id, call.provider, call.demand())
        return self.reservations.hold(call.call_id, {a: cost.held_of(a) for a in reserving})

    def _refusal(
        self, callers: Sequence[Selector], stop: Refusal | None, is_free: Callable[[], bool]
    ) -> Refusal | None:
        """Return a suspension, which stops even a free call, or else the stop by a budget."""
        return self.enforcer.suspension(callers) or (stop if stop and not is_free() else None)

    def _all_held(self, accounts: Sequence[Account]) -> Refusal | None:
        """Return a refusal if calls in flight hold all that is left of any account."""
        for account in accounts:
            held = self.reservations.held(account)
            excess = held + self.enforcer.spent(account) - account.budget.limit_nanos
            if excess >= 0 and excess >= self.enforcer.forgiven(account):
                reason = f"calls in flight hold what is left of {account}; try again soon"
                verdict = Verdict(True, "throttled", reason, _RETRY_SECONDS)
                return Refusal(verdict, "in_flight", account)
        return None

    def _greatest_cost(self, tenant: str | None, provider: str | None, demand: Demand) -> _Cost:
        pricer, slot = self._pricer(), round(self._clock() * 1000) // SLOT_MILLIS
        # Rates are dollars for a million, which is a thousand nano-dollars for one.
        scale = 1000 * (1 + pricer.spread_pct_of(tenant) / 100)
        costs = [_Cost()]
        for model in demand.models:
            card = pricer.book.rate_card(provider, model, demand.service_tier, slot)
            if card is None:
                continue
            rates = [card.base, *(r for over, r in card.tiers if demand.input_tokens > over)][-1]
            input_rate = max(
                rates.input,
                rates.cache_write * demand.writes_cache,
                rates.cache_write_1h * demand.writes_cache_1h,
            )
            prompt = round(scale * (demand.input_tokens * input_rate + rates.request))
            tokens = (demand.output_tokens or GUESSED_OUTPUT_TOKENS) * demand.choices
            output = round(scale * tokens * max(rates.output, rates.reasoning))
            costs.append(_Cost(prompt + output) if demand.output_tokens else _Cost(prompt, output))
        return max(costs, key=sum)
