"""Admits the calls that ask first, holds money for the proxy's, and counts those that it refuses."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from gateway._support.clock import Clock
from gateway.budgets.enforcement import ACTIVE, BudgetEnforcer, Refusal, Verdict
from gateway.budgets.refusals import Refusals, Via
from gateway.budgets.reservations import Hold, Reservations
from gateway.budgets.rules import Account, Models, Selector
from gateway.budgets.spending import model_name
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


class Applicant(NamedTuple):
    """A caller as the budgets know it, and the accounts that can stop it."""

    who: Selector
    key_id: str | None
    models: Models
    accounts: list[Account]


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

    def applicant(self, who: Selector, key_id: str | None, models: Models) -> Applicant:
        """Find the accounts of a caller, given its ids and models as it gave them."""

        def names() -> list[str]:
            return list(map(model_name, models()))

        who = self.enforcer.as_stored(who)
        return Applicant(who, key_id, names, self.enforcer.blocking_accounts(who, names))

    def ask(self, applicant: Applicant, is_free: Callable[[], bool]) -> Verdict:
        """Answer a question to the gate, which holds nothing and takes no notice of what is held."""
        stop = self.enforcer.longest_stop(applicant.accounts)
        refusal = self._refusal(applicant, stop, is_free, "gate")
        return refusal.verdict if refusal else ACTIVE

    def admit(self, applicant: Applicant, call: ProxiedCall) -> Refusal | Hold | None:
        """Return the refusal of a proxied call, or else what it holds, which must be released."""
        reserving = [account for account in applicant.accounts if account.budget.reserve]
        stop = self.enforcer.longest_stop(applicant.accounts) or self._all_held(reserving)
        refusal = self._refusal(applicant, stop, call.is_free, "proxy")
        if refusal or not reserving:
            return refusal
        cost = self._greatest_cost(applicant.who.tenant_id, call.provider, call.demand())
        return self.reservations.hold(call.call_id, [(a, cost.held_of(a)) for a in reserving])

    def _refusal(
        self, applicant: Applicant, stop: Refusal | None, is_free: Callable[[], bool], via: Via
    ) -> Refusal | None:
        """Count and return a suspension, which stops even a free call, or else a budget's stop."""
        suspension = self.enforcer.suspension(applicant.who, applicant.models)
        refusal = suspension or (stop if stop and not is_free() else None)
        if refusal:
            self.refusals.add(applicant.who, applicant.key_id, refusal, via)
        return refusal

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
        most = _Cost()
        for model in demand.models:
            card = pricer.book.rate_card(provider, model, demand.service_tier, slot)
            if card is None:
                continue
            rates = card.for_input(demand.input_tokens)
            input_rate = max(
                rates.input,
                rates.cache_write * demand.writes_cache,
                rates.cache_write_1h * demand.writes_cache_1h,
            )
            prompt = round(scale * (demand.input_tokens * input_rate + rates.request))
            tokens = (demand.output_tokens or GUESSED_OUTPUT_TOKENS) * demand.choices
            output = round(scale * tokens * max(rates.output, rates.reasoning))
            cost = _Cost(prompt + output) if demand.output_tokens else _Cost(prompt, output)
            most = cost if sum(cost) > sum(most) else most
        return most
