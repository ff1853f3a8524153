"""A request as the budgets see it, and the reply to one that they refuse."""

import uuid
from datetime import UTC, datetime

from starlette.responses import Response

from gateway.budgets.enforcement import BudgetEnforcer, Refusal
from gateway.budgets.free_models import FreeModels
from gateway.events.money import NANOS_PER_USD
from gateway.proxy.paths import costs_nothing
from gateway.usage.demand import Demand, demand_of
from gateway.usage.exchange import METERED_HEADER, is_model_call
from gateway.usage.refusals import budget_refusal, busy_refusal, payment_refusal


class Call:
    """A request that is about to be relayed. Its body is read only if a budget asks."""

    def __init__(self, provider: str, path: str, body: bytes, free_models: FreeModels) -> None:
        self.call_id = str(uuid.uuid4())
        self.provider = provider
        self.path = path
        self.body = body
        self._free_models = free_models
        self._demand: Demand | None = None

    def demand(self) -> Demand:
        """Return what it asks of which models: nothing, if it runs none."""
        if self._demand is None:
            runs_model = is_model_call("POST", self.path)
            self._demand = demand_of(self.path, self.body) if runs_model else Demand([], 0, None)
        return self._demand

    def is_free(self) -> bool:
        """Return whether it can add nothing to a budget. A batch job or a fine-tuning can."""
        if costs_nothing(self.path):
            return True
        return self._free_models.covers(self.provider, self.demand().models)

    def refused(self, refusal: Refusal) -> Response:
        """Return the 429 that tells the caller, in the provider's own format."""
        reply = busy_refusal if refusal.cause == "in_flight" else budget_refusal
        reason, wait = refusal.verdict.reason or "", refusal.verdict.retry_after_seconds
        headers, body = reply(self.provider, self.path, reason, wait)
        return Response(body, 429, headers | {METERED_HEADER: "1"})

    def refused_to_agent(self, refusal: Refusal, enforcer: BudgetEnforcer) -> Response:
        """Return the 402 that tells a coding agent's user why, how much and until when."""
        reason, account = refusal.verdict.reason or "", refusal.account
        if account:
            spent, limit = _dollars(enforcer.spent(account)), _dollars(account.budget.limit_nanos)
            reason += f". {spent} of {limit} is used"
            if refusal.verdict.retry_after_seconds:
                end = datetime.fromtimestamp(
                    enforcer.spending.period(account.budget)[1] / 1000, UTC
                )
                reason += f", and it starts again at {end:%Y-%m-%d %H:%M} UTC"
        headers, body = payment_refusal(self.provider, self.path, reason)
        return Response(body, 402, headers | {METERED_HEADER: "1"})


def _dollars(nanos: int) -> str:
    usd = nanos / NANOS_PER_USD
    return f"${usd:,.2f}" if usd >= 0.01 else f"${usd:.6f}"
