"""Where each budget's spend is heading."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from gateway._support.clock import Clock
from gateway._support.logs import fields
from gateway.budgets.enforcement import BudgetEnforcer
from gateway.budgets.rules import Account, Budget, Member
from gateway.budgets.spending import selected_by, sql_of
from gateway.errors import StorageError
from gateway.ledger import Ledger
from gateway.ledger.query import EVERYTHING, Row
from gateway.reports.forecast import HOUR, Pace, history_query

log = logging.getLogger(__name__)

FORECAST_MEMBERS = 20
"""How many members of a `per` budget, those who spent most, have a forecast."""
_STALE_SHARE = 0.05


class Forecast(NamedTuple):
    """An account's likely spend in nano-dollars by the end of its period, if nothing stops it."""

    spend: int
    runs_out_at: int | None
    """When the limit is likely to be passed, in Unix milliseconds, if that is still to come."""
    history_days: float


class _Reading(NamedTuple):
    """What the ledger showed of one budget's past."""

    at: int
    spent: int
    paces: dict[Member, Pace]
    running_out: list[tuple[Account, Forecast]]


class Forecasts:
    """The budgets' forecasts. Any thread may use it, but `refresh` reads the ledger.

    A budget's past is read again each hour, and when its spend has moved by a twentieth.
    """

    def __init__(self, enforcer: BudgetEnforcer, ledger: Ledger, clock: Clock) -> None:
        self._enforcer = enforcer
        self._ledger = ledger
        self._clock = clock
        self._readings: dict[Budget, _Reading] = {}
        self._refreshing = threading.Lock()

    def refresh(self, budgets: Sequence[Budget], seconds: float) -> None:
        """Read what is out of date, the oldest first, and begin no reading after `seconds`."""
        deadline = time.monotonic() + seconds
        if not self._refreshing.acquire(timeout=seconds):
            return
        try:
            known = self._readings
            known = self._readings = {
                b: known[b] for b in self._enforcer.rules.budgets if b in known
            }
            stale = filter(self._is_stale, budgets)
            for budget in sorted(stale, key=lambda b: known[b].at if b in known else 0):
                known[budget] = self._read(budget)
                if time.monotonic() > deadline:
                    break
        except StorageError as error:  # spend and stops must still be shown
            log.warning("the budgets' forecasts are out of date", extra=fields(cause=str(error)))
        finally:
            self._refreshing.release()

    def of(self, account: Account) -> Forecast | None:
        """Return the account's forecast, or None if its past has not been read."""
        reading = self._readings.get(account.budget)
        pace = reading.paces.get(account.member) if reading else None
        return self._forecast(account, pace, self._now()) if pace else None

    def running_out(self, budget: Budget) -> list[tuple[Account, Forecast]]:
        """Return the accounts that were on course to pass the limit, at this period's last reading."""
        reading = self._readings.get(budget)
        start, end = self._enforcer.spending.period(budget)
        return reading.running_out if reading and start <= reading.at < end else []

    def _forecast(self, account: Account, pace: Pace, now: int) -> Forecast:
        spent, end = (
            self._enforcer.spent(account),
            self._enforcer.spending.period(account.budget)[1],
        )
        left = account.budget.limit_nanos + self._enforcer.forgiven(account) - spent
        runs_out_at = pace.time_of_spending(left, now, end) if left > 0 else None
        return Forecast(spent + pace.spend_between(now, end), runs_out_at, pace.days)

    def _is_stale(self, budget: Budget) -> bool:
        reading = self._readings.get(budget)
        if reading is None or reading.at // HOUR != self._now() // HOUR:
            return True
        return abs(self._spent(budget) - reading.spent) > _STALE_SHARE * reading.spent

    def _read(self, budget: Budget) -> _Reading:
        now, spent = self._now(), self._spent(budget)
        largest = self._enforcer.spending.largest_members(budget, FORECAST_MEMBERS)
        accounts = [Account(budget, member) for member in (largest if budget.per else [()])]
        accounts = list(filter(self._enforcer.rules.is_in_force, accounts))
        history = self._history(budget, [a.member for a in accounts], now) if accounts else {}
        paces = {a.member: Pace(history.get(a.member, ()), now, budget.zone) for a in accounts}
        forecasts = [(a, self._forecast(a, paces[a.member], now)) for a in accounts]
        return _Reading(now, spent, paces, [(a, f) for a, f in forecasts if f.runs_out_at])

    def _history(self, budget: Budget, members: list[Member], now: int) -> dict[Member, list[Row]]:
        columns, model = budget.member_columns, budget.selector.model
        among = {c: [value] for c, value in budget.selector.named.items() if c != "model"}
        among |= {c: sorted({m[i] or "" for m in members}) for i, c in enumerate(columns)}
        keys = {column: sql_of(column) for column in (*columns, *(["model"] if model else []))}
        scope = EVERYTHING._replace(among={sql_of(c): values for c, values in among.items()})
        query = history_query(scope, now, keys=keys)
        history: dict[Member, list[Row]] = defaultdict(list)
        for row in self._ledger.aggregate([query])[0]:
            if not model or selected_by(["model"], row) == (model,):
                history[selected_by(columns, row)].append(row)
        return history

    def _spent(self, budget: Budget) -> int:
        return sum(self._enforcer.spending.tally(budget).spend.copy().values())

    def _now(self) -> int:
        return round(self._clock() * 1000)
