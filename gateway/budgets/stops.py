"""The stops that outlast a period and the process: admins' suspensions, and hard stops."""

import json
import logging
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgspec

from gateway._support.key_value import KeyValueStore
from gateway._support.logs import fields
from gateway.budgets.rules import (
    ID_COLUMNS,
    Account,
    Budget,
    Member,
    Models,
    Selector,
    SelectorIndex,
)
from gateway.errors import BadRequestError

log = logging.getLogger(__name__)

MAX_RECORDS = 10_000
"""The suspensions that may be in force, and the members' hard stops likewise."""
_MEMBER = "member "

Records = Mapping[str, Any]


class Suspension(msgspec.Struct, forbid_unknown_fields=True):
    """An admin's stop on the calls that match all that it names."""

    tenant_id: str | None = None
    golem_id: str | None = None
    feature_id: str | None = None
    reason: str | None = None
    user_id: str | None = None
    session_id: str | None = None
    model: str | None = None
    tags: dict[str, str] | None = None
    since: int | None = None
    """When it was made, in Unix seconds. The gateway sets it."""

    @property
    def who(self) -> Selector:
        """The selector of the suspended callers. An empty id counts as absent."""
        values = (getattr(self, column) or None for column in (*ID_COLUMNS, "model"))
        return Selector(*values).with_tags(self.tags or {})  # type: ignore[arg-type]


class _View(NamedTuple):
    """One state of the records, arranged for looking up."""

    records: Mapping[str, Any]
    suspensions: list[Suspension]
    by_selector: SelectorIndex[Suspension]
    stopped_members: dict[str, list[Member]]
    resumed_members: dict[str, list[Member]]
    by_member: dict[Member, Mapping[str, Any]]
    """The members' records, by the budget's name followed by the member's ids."""


class Stops:
    """The record of suspensions and hard stops. Its methods raise StorageError on failure."""

    def __init__(self, store: KeyValueStore) -> None:
        self._store = store
        self._cached = _arrange({})

    def records(self) -> Records:
        """Return the state that a decision starts from. It then yields to any resume since."""
        return self._store.read()

    def refresh(self) -> None:
        """Read what other gateways have recorded."""
        self._store.refresh()

    def suspensions(self) -> list[Suspension]:
        """Return the admins' suspensions that are in force."""
        return self._view().suspensions

    def suspension_of(self, caller: Selector, models: Models) -> Suspension | None:
        """Return a suspension that covers the caller, if there is one."""
        return next(iter(self._view().by_selector.covering_any(caller, models)), None)

    def suspend(self, who: Selector, reason: str | None, now: int | None = None) -> None:
        """Record a suspension, or raise BadRequestError if there are too many."""
        view, key = self._view(), _suspension_key(who)
        if not view.records.get(key) and len(view.suspensions) >= MAX_RECORDS:
            raise BadRequestError(f"the limit of {MAX_RECORDS:,} suspensions is reached")
        self._store.put(key, {**who.fields, "reason": reason, "since": now})

    def lift(self, who: Selector) -> bool:
        """Lift the suspension that has exactly this selector, and return whether there was one."""
        if not self._store.read().get(_suspension_key(who)):
            return False
        self._store.put(_suspension_key(who), None)
        return True

    def is_latched(self, account: Account) -> bool:
        """Return whether the account has a hard stop on record."""
        return "stopped" in self._record(account)

    def latched_at(self, account: Account) -> int | None:
        """Return when the account's hard stop began, in Unix seconds, if the record says."""
        return self._record(account).get("since")

    def latched_members(self, budget: Budget) -> list[Member]:
        """Return the budget's members who have a hard stop on record."""
        return _members_of(budget, self._view().stopped_members)

    def latch(self, accounts: Iterable[Account], seen: Records, now: int | None = None) -> None:
        """Record hard stops, in one write. Past the bound, a member's stop ends with its period."""
        room = MAX_RECORDS - sum(map(len, self._view().stopped_members.values()))
        records: dict[str, object] = {}
        for account in accounts:
            if account.member and len(records) >= room:
                log.warning("too many hard stops to keep", extra=fields(limit=MAX_RECORDS))
                continue
            log.warning("a hard_stop budget is spent", extra=fields(budget=account.budget.name))
            records[_account_key(account)] = {
                **self._record(account),
                "stopped": True,
                "since": now,
            }
        if records:
            self._store.amend(records, seen)

    def forgive(self, account: Account, period_start: int, nanos: int) -> None:
        """Lift a hard stop, and leave this much of the period's spend out of the next one."""
        resumes = self.resumes(account) + 1
        record = {"period_start": period_start, "forgiven": nanos, "resumes": resumes}
        self._store.put(_account_key(account), record)

    def forgive_less(self, account: Account, nanos: int, seen: Records) -> None:
        """Lower what is forgiven to this much. A hard stop on record stays."""
        self._store.amend(
            {_account_key(account): {**self._record(account), "forgiven": nanos}}, seen
        )

    def resumes(self, account: Account) -> int:
        """Return how often the account's hard stop was lifted."""
        return int(self._record(account).get("resumes", 0))

    def resumed_accounts(self, budget: Budget) -> list[Account]:
        """Return the budget's accounts that may have been forgiven some spend."""
        if not budget.per:
            return [Account(budget)]
        return [Account(budget, m) for m in _members_of(budget, self._view().resumed_members)]

    def forgiven(self, account: Account, period_start: int) -> int:
        """Return the nano-dollars that do not count towards a hard stop in this period."""
        record = self._record(account)
        return int(record["forgiven"]) if record.get("period_start") == period_start else 0

    def _record(self, account: Account) -> Mapping[str, Any]:
        if account.member:  # a stored key is JSON, which is slow to write for each call
            return self._view().by_member.get((account.budget.name, *account.member), {})
        return self._store.read().get(_account_key(account)) or {}

    def _view(self) -> _View:
        records = self._store.read()
        if records is not self._cached.records:
            self._cached = _arrange(records)
        return self._cached


def _arrange(records: Mapping[str, Any]) -> _View:
    suspensions = []
    stopped: dict[str, list[Member]] = {}
    resumed: dict[str, list[Member]] = {}
    by_member: dict[Member, Mapping[str, Any]] = {}
    for key, value in records.items():
        if value and key.startswith("["):
            suspensions.append(Suspension(**value))
        elif value and key.startswith(_MEMBER):
            name, *member = json.loads(key.removeprefix(_MEMBER))
            by_member[name, *member] = value
            if "stopped" in value:
                stopped.setdefault(name, []).append(tuple(member))
            if "forgiven" in value:
                resumed.setdefault(name, []).append(tuple(member))
    by_selector = SelectorIndex((s.who, s) for s in suspensions)
    return _View(records, suspensions, by_selector, stopped, resumed, by_member)


def _members_of(budget: Budget, by_name: Mapping[str, list[Member]]) -> list[Member]:
    """Return the members under the budget's name, but for those of another `per` than today's."""
    return [m for m in by_name.get(budget.name, ()) if len(m) == len(budget.member_columns)]


def _account_key(account: Account) -> str:
    if account.member:
        return _MEMBER + json.dumps([account.budget.name, *account.member])
    return f"budget {account.budget.name}"


def _suspension_key(who: Selector) -> str:
    # A key is as short as it can be, since those of earlier releases have three or five ids.
    if who.model or who.tags:
        return json.dumps(who)
    return json.dumps(who[:5] if who.user_id or who.session_id else who[:3])
