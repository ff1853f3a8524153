"""What is worth telling an operator about: budgets that run out, and models without a price."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from gateway._support.clock import Clock
from gateway._support.text import printable
from gateway.budgets.enforcement import BudgetEnforcer
from gateway.budgets.forecasts import Forecast, Forecasts
from gateway.budgets.rules import Account, Budget
from gateway.events.batch import EventBatch
from gateway.events.money import to_usd
from gateway.reports.periods import local_time

MAX_IN_TOPIC = 20
"""The notices that are posted of one kind, for one budget and period."""
_WARNING_PERCENT = 80
_LEAST_HISTORY_DAYS = 3
_FORECAST_SECONDS = 0.1
_UNPRICED_SECONDS = 30 * 86_400
_LOOKALIKES = {ord(mark): ord(mark) + 0xFEE0 for mark in "<>&@#*`~[]|\\"}
_LINK_MARK = re.compile(r"[.\u3002\uff0e\uff61](?=[^\W\d])|:(?=//)")


class Notice(NamedTuple):
    """One message. It is posted once, however often it is due before it expires."""

    topic: str
    subject: str
    expires: float
    body: dict[str, Any]


class Notices:
    """The source of the notices that are due."""

    def __init__(
        self,
        enforcer: BudgetEnforcer,
        forecasts: Forecasts,
        readable: Callable[[str], str],
        clock: Clock,
    ) -> None:
        """Take `readable` to put addresses in place of their hashes, where that is wanted."""
        self._enforcer = enforcer
        self._forecasts = forecasts
        self._readable = readable
        self._clock = clock
        self._unpriced: dict[str | None, None] = {}

    def observe(self, batch: EventBatch) -> None:
        """Note the models of a batch's unpriced calls."""
        unpriced = batch.is_in("cost_source", ["unpriced"])
        if unpriced.any() and len(self._unpriced) < MAX_IN_TOPIC:
            models = batch.select("model").filter(unpriced).groups("model").keys
            self._unpriced.update(dict.fromkeys(model for (model,) in models[:MAX_IN_TOPIC]))

    def due(self) -> Iterator[Notice]:
        """Yield a notice for each budget that is spent or soon will be, and each unpriced model."""
        budgets = self._enforcer.rules.budgets
        self._forecasts.refresh([b for b in budgets if _warns_ahead(b)], _FORECAST_SECONDS)
        for budget in budgets:
            period = self._enforcer.spending.period(budget)
            notices = list(self._of_budget(budget))
            if period == self._enforcer.spending.period(budget):  # or they could mix two periods
                yield from notices
        for model in list(self._unpriced):
            yield self._of_model(model)
            del self._unpriced[model]

    def _of_budget(self, budget: Budget) -> Iterator[Notice]:
        warning = (budget.limit_nanos * _WARNING_PERCENT + 99) // 100  # rounded up
        counts = {_WARNING_PERCENT: 0, 100: 0}
        for account in self._enforcer.accounts_from(budget, warning):
            # This is read first, so that a resume just now cannot make an old stop look new.
            resumes = self._enforcer.stops.resumes(account)
            used = self._enforcer.spent(account) - self._enforcer.forgiven(account)
            percent = 100 if used >= budget.limit_nanos else _WARNING_PERCENT
            if used >= warning and counts[percent] < MAX_IN_TOPIC:
                counts[percent] += 1
                yield self._of_account(account, percent, resumes)
        if _warns_ahead(budget):
            for account, forecast in self._forecasts.running_out(budget):
                if forecast.history_days >= _LEAST_HISTORY_DAYS:
                    yield self._on_course(account, forecast)

    def _of_account(self, account: Account, percent: int, resumes: int) -> Notice:
        if percent < 100:
            event, state = "budget_nearly_spent", f"has reached {percent}% of its limit"
        elif account.budget.mode == "alert":
            event, state = "budget_spent", "has reached 100% of its limit"
        else:
            is_hard = account.budget.mode == "hard_stop"
            until = "an admin resumes them" if is_hard else "the period ends"
            event = "budget_stopped"
            state = f"has reached 100% of its limit, and calls are stopped until {until}"
        return self._notice(account, event, state, {"percent": percent}, resumes)

    def _on_course(self, account: Account, forecast: Forecast) -> Notice:
        budget, runs_out_at = account.budget, forecast.runs_out_at or 0
        day, likely = local_time(runs_out_at - 1, budget.zone).date(), to_usd(forecast.spend)
        state = f"is on course to run out on {day}, and to reach {_dollars(likely)}"
        facts = {
            "percent": self._enforcer.spent(account) * 100 // budget.limit_nanos,
            "forecast_spend_usd": likely,
            "runs_out_at": runs_out_at // 1000,
        }
        return self._notice(account, "budget_on_course_to_run_out", state, facts)

    def _notice(
        self, account: Account, event: str, state: str, facts: dict[str, Any], resumes: int = 0
    ) -> Notice:
        budget = account.budget
        start, end = self._enforcer.spending.period(budget)
        spend, limit = to_usd(self._enforcer.spent(account)), to_usd(budget.limit_nanos)
        amounts = f"{_dollars(spend)} of {_dollars(limit)} is spent this {budget.period}"
        body = {
            "text": f"The {plain(self._readable(str(account)))} {state}: {amounts}.",
            "event": event,
            "budget": self._readable(budget.name),
            **account.selector.as_stored(self._readable).fields,
            "mode": budget.mode,
            **facts,
            "spend_usd": spend,
            "limit_usd": limit,
            "period": budget.period,
            "period_start": start // 1000,
            "period_end": end // 1000,
        }
        topic = json.dumps([event, budget.name, start, budget.limit_nanos])
        subject = json.dumps([*account.member, resumes])
        return Notice(topic, subject, end / 1000, body)

    def _of_model(self, model: str | None) -> Notice:
        calls = f"Calls to the model {plain(model)}" if model else "Calls that name no model"
        text = f"{calls} have no price, so reports and budgets count them as free."
        body = {"text": text, "event": "unpriced_model", "model": model}
        return Notice("unpriced", json.dumps(model), self._clock() + _UNPRICED_SECONDS, body)


def _warns_ahead(budget: Budget) -> bool:
    """Return whether the period is long enough for someone to act on a forecast."""
    return budget.period in ("week", "month")


def plain(text: str) -> str:
    """Return a user's text so that a chat service finds no mention, link or markup in it."""
    return _LINK_MARK.sub(r"[\g<0>]", printable(text).translate(_LOOKALIKES))


def _dollars(amount: float) -> str:
    return f"${amount:,.2f}" if amount >= 1 else f"${amount:.4f}"
