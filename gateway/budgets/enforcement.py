"""Whether a caller may go ahead, given the budgets and the stops on record."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

import msgspec

from gateway._support.clock import Clock
from gateway.budgets.rules import Account, Budget, Models, Rules, Selector
from gateway.budgets.spending import Spending, model_name
from gateway.budgets.stops import MAX_RECORDS, Records, Stops, Suspension
from gateway.errors import BadRequestError, NotFoundError
from gateway.events.batch import EventBatch
from gateway.events.tags import checked
from gateway.ledger import Ledger
from gateway.pipeline.revision import Revision

Status = Literal["active", "throttled", "suspended"]


class Verdict(msgspec.Struct, frozen=True, omit_defaults=True):
    """The decision on whether a call may go ahead, with the reason if it is blocked."""

    blocked: bool
    status: Status
    reason: str | None
    retry_after_seconds: int | None = None


ACTIVE = Verdict(False, "active", None)
Cause = Literal["limit", "in_flight", "suspension"]


class Refusal(NamedTuple):
    """A verdict that blocks a call, with its cause and the account that gave it, if any."""

    verdict: Verdict
    cause: Cause
    account: Account | None = None


class BudgetEnforcer:
    """The judge of whether a caller may go ahead. It takes users' ids as callers give them."""

    def __init__(self, stops: Stops, pseudonym: Callable[[str], str], clock: Clock) -> None:
        self.rules = Rules(())
        self.spending = Spending(clock)
        self.stops = stops
        self.catch_up: Callable[[], None] = lambda: None
        """Reads the spend and the stops that other gateways have recorded, if there are any."""
        self.overspends = 0
        """How many batches have left an account spent that stops whole senders."""
        self._throttled_at: OrderedDict[tuple[Account, int], int | None] = OrderedDict()
        self._pseudonym = pseudonym
        self._clock = clock

    def load(self, budgets: Sequence[Budget], ledger: Ledger, *, afresh: bool = False) -> None:
        """Enforce these budgets from now on, reading the spend that is not known from the ledger."""
        budgets = [b._replace(selector=_with_model_name(b.selector)) for b in budgets]
        self.spending.load(budgets, ledger, afresh=afresh)
        self.rules = Rules(budgets)
        for budget in (b for b in budgets if b.mode == "soft_stop"):
            self._note_throttled(self.accounts_from(budget, budget.limit_nanos)[:MAX_RECORDS], None)

    def observe(self, batch: EventBatch) -> None:
        """Add a batch's spend to the budgets, and record any hard stop that it causes."""
        spent = self.spending.add(batch)
        self._note_throttled((a for a in spent if a.budget.mode == "soft_stop"), int(self._clock()))
        self.overspends += any(account.budget.stops_senders for account in spent)
        self._latch(
            [a for a in spent if a.budget.mode == "hard_stop" and self.rules.is_in_force(a)]
        )

    def revise(self, revision: Revision) -> None:
        """Follow a correction. A hard stop that was reached stays until an admin resumes it."""
        self.spending.add(revision.before, -1)
        self.observe(revision.after)

    def trim_forgiven(self, seen: Records) -> None:
        """Forgive no more than is spent, or voiding forgiven spend would raise the limit by it.

        `seen` is the stops' records from before the spend was read.
        """
        for budget in self.rules.budgets:
            for account in self.stops.resumed_accounts(budget):
                spent = self.spent(account)
                if self.forgiven(account) > spent:
                    self.stops.forgive_less(account, spent, seen)

    def as_stored(self, caller: Selector) -> Selector:
        """Return a caller as budgets and suspensions know it."""
        return _with_model_name(caller.as_stored(self._pseudonym))

    def check(self, caller: Selector) -> Verdict:
        """Return whether a spent budget or a suspension stops the caller."""
        who = self.as_stored(caller)
        refusal = self.suspension(who) or self.longest_stop(self.blocking_accounts(who))
        return refusal.verdict if refusal else ACTIVE

    def suspension(self, stored: Selector, models: Models = tuple) -> Refusal | None:
        """Return the refusal by an admin's suspension of the caller, if there is one."""
        found = self.stops.suspension_of(stored, models)
        if found is None:
            return None
        reason = f": {found.reason}" if found.reason else ""
        verdict = Verdict(True, "suspended", f"an admin has suspended {found.who}{reason}")
        return Refusal(verdict, "suspension")

    def blocking_accounts(self, stored: Selector, models: Models = tuple) -> list[Account]:
        """Return the accounts that can stop the caller."""
        return [a for a in self.rules.accounts_of(stored, models) if a.budget.mode != "alert"]

    def longest_stop(self, accounts: Sequence[Account]) -> Refusal | None:
        """Return the refusal that lasts longest, if any of the accounts is spent."""
        stops = [Refusal(v, "limit", a) for a in accounts if (v := self.verdict(a)).blocked]
        # One without a retry time lasts until an admin lifts it.
        return (
            max(stops, key=lambda r: r.verdict.retry_after_seconds or math.inf) if stops else None
        )

    def verdict(self, account: Account) -> Verdict:
        """Return whether this account stops its callers."""
        budget = account.budget
        if budget.mode == "hard_stop" and (self.stops.is_latched(account) or self._is_due(account)):
            return Verdict(True, "suspended", f"{account} is spent; an admin can resume it")
        if budget.mode == "soft_stop" and self.spent(account) >= budget.limit_nanos:
            seconds = math.ceil(self.spending.period(budget)[1] / 1000 - self._clock())
            reason = f"{account} is spent until the {budget.period} ends"
            return Verdict(True, "throttled", reason, max(1, seconds))
        return ACTIVE

    def stopped_at(self, account: Account) -> int | None:
        """Return when the account's stop began, in Unix seconds, if it is stopped and that is known.

        A soft stop is not recorded, so its time is known only to a gateway that saw it begin.
        """
        if self.verdict(account).status != "throttled":
            return self.stops.latched_at(account)
        return self._throttled_at.get((account, self.spending.period(account.budget)[0]))

    def spent(self, account: Account) -> int:
        """Return the nano-dollars spent from the account in its current period."""
        return self.spending.tally(account.budget).spend.get(account.member, 0)

    def forgiven(self, account: Account) -> int:
        """Return the part of `spent` that came before an admin resumed the account's hard stop."""
        if account.budget.mode != "hard_stop":
            return 0
        return self.stops.forgiven(account, self.spending.period(account.budget)[0])

    def accounts_from(self, budget: Budget, nanos: int) -> list[Account]:
        """Return the budget's accounts that are in force and have spent this much or more."""
        accounts = (Account(budget, m) for m in self.spending.members_from(budget, nanos))
        return [account for account in accounts if self.rules.is_in_force(account)]

    def latch(self) -> None:
        """Record each hard stop that is due, so that it outlasts the period and the process."""
        hard = [budget for budget in self.rules.budgets if budget.mode == "hard_stop"]
        self._latch([a for budget in hard for a in self.accounts_from(budget, budget.limit_nanos)])

    def suspend(self, suspension: Suspension) -> None:
        """Record a suspension, which blocks the calls that it covers until it is resumed.

        Raises BadRequestError if it names nobody, if a text is too long, or if there are too many.
        """
        if not any(suspension.who):
            raise BadRequestError(
                "name a tenant, golem, feature, user, session, model or tag to suspend"
            )
        checked(suspension.tags or {})
        if any(len(text or "") > 256 for text in (*suspension.who[:-1], suspension.reason)):
            raise BadRequestError("a name or a reason may have 256 characters at most")
        self.stops.suspend(self.as_stored(suspension.who), suspension.reason, int(self._clock()))

    def resume(self, who: Selector) -> None:
        """Lift the suspension and the hard stops that have exactly this selector.

        Raises NotFoundError if there are none.
        """
        self.catch_up()  # Spend that is not forgiven now would stop it again.
        who = self.as_stored(who)
        stopped = [
            account
            for account in self.blocking_accounts(who)
            if account.selector == who and self.verdict(account).status == "suspended"
        ]
        if not self.stops.lift(who) and not stopped:
            raise NotFoundError(
                f"{who} is not suspended: `bardo-gateway budgets list` shows who is"
            )
        for account in stopped:
            # The limit then counts from here, so that a runaway agent is stopped a second time.
            forgiven = self.spent(account) if self._is_due(account) else self.forgiven(account)
            self.stops.forgive(account, self.spending.period(account.budget)[0], forgiven)

    def _note_throttled(self, accounts: Iterable[Account], at: int | None) -> None:
        """Keep the first word in each period on when a soft stop began. None means unseen."""
        for account in accounts:
            key = account, self.spending.period(account.budget)[0]
            self._throttled_at.setdefault(key, at)
            if len(self._throttled_at) > MAX_RECORDS:
                self._throttled_at.popitem(last=False)

    def _latch(self, accounts: Sequence[Account]) -> None:
        if not accounts:
            return
        seen = self.stops.records()
        due = [a for a in accounts if not self.stops.is_latched(a) and self._is_due(a)]
        if due:
            self.stops.latch(due, seen, int(self._clock()))

    def _is_due(self, account: Account) -> bool:
        excess = self.spent(account) - account.budget.limit_nanos
        return excess >= 0 and excess >= self.forgiven(account)  # most calls need no record read


def _with_model_name(selector: Selector) -> Selector:
    return selector._replace(model=model_name(selector.model)) if selector.model else selector
