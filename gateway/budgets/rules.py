"""What a budget is, and whose calls it covers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import tzinfo
from functools import lru_cache
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from gateway.events.tags import PREFIX
from gateway.reports.periods import Period

Mode = Literal["alert", "soft_stop", "hard_stop"]
PerId = Literal["tenant", "golem", "user", "session"]
"""What a budget's `per` may be, besides a tag."""
ID_COLUMNS = ("tenant_id", "golem_id", "feature_id", "user_id", "session_id")
Member = tuple[str | None, ...]
"""The ids, in the order of `Budget.member_columns`, of one who has a limit of their own."""
Models = Callable[[], Sequence[str]]
"""Gives the models that a call may run. It may be slow, so it is called only if they matter."""

_LABELS = {column: column.removesuffix("_id") for column in ID_COLUMNS}
_Value = TypeVar("_Value")


class Selector(NamedTuple):
    """The ids, model and tags of one call, or of the calls that a budget or a suspension covers.

    In a budget or a suspension, None matches any value, and a call may have further tags.
    """

    tenant_id: str | None = None
    golem_id: str | None = None
    feature_id: str | None = None
    user_id: str | None = None
    session_id: str | None = None
    model: str | None = None
    tags: tuple[tuple[str, str], ...] = ()
    """Names and values, in the order of the names."""

    @property
    def named(self) -> dict[str, str]:
        """The values that are given, by their columns. A tag's column is `tag:NAME`."""
        named = {c: value for c, value in zip(self._fields, self[:-1], strict=False) if value}
        for name, value in self.tags:
            named[PREFIX + name] = value
        return named

    @property
    def fields(self) -> dict[str, Any]:
        """The values that are given, as the API and the records spell them."""
        given = self._asdict() | {"tags": dict(self.tags)}
        return {name: value for name, value in given.items() if value}

    @property
    def covers_senders(self) -> bool:
        """Whether it names nothing but a tenant and a golem."""
        return not any(self[2:])

    def value_of(self, column: str) -> str | None:
        """Return the value in one of the columns that `named` has."""
        if column in ID_COLUMNS:
            return getattr(self, column) or None
        return self.named.get(column)

    def with_tags(self, tags: Mapping[str, str | None]) -> "Selector":
        """Return the selector with these tags too."""
        both = dict(self.tags) | dict(tags)
        return self._replace(tags=tuple(sorted((n, value) for n, value in both.items() if value)))

    def as_stored(self, pseudonym: Callable[[str], str]) -> "Selector":
        """Return the selector with its user and session as the ledger holds them."""
        user, session = self.user_id, self.session_id
        people = user and pseudonym(user), session and pseudonym(session)
        return Selector(*self[:3], *people, self.model, self.tags)

    def __str__(self) -> str:
        parts = [
            value if column == "tenant_id" else f"{_LABELS.get(column, column)}={value}"
            for column, value in self.named.items()
        ]
        return "/".join(parts) or "all"


class SelectorIndex(Generic[_Value]):
    """Values filed under selectors, and found by a caller whom the selectors cover."""

    def __init__(self, entries: Iterable[tuple[Selector, _Value]]) -> None:
        self._by_columns: dict[tuple[str, ...], dict[Member, list[_Value]]] = {}
        for selector, value in entries:
            same = self._by_columns.setdefault(tuple(selector.named), {})
            same.setdefault(tuple(selector.named.values()), []).append(value)
        self._names_models = any("model" in columns for columns in self._by_columns)

    def covering(self, named: Mapping[str, str | None]) -> list[_Value]:
        """Return the values whose selectors cover a caller, given its `Selector.named`."""
        found: list[_Value] = []
        for columns, by_values in self._by_columns.items():
            found += by_values.get(tuple(map(named.get, columns)), ())
        return found

    def covering_any(self, caller: Selector, models: Models) -> list[_Value]:
        """Return the values whose selectors cover the caller, as it is or with one of the models."""
        if not self._by_columns:
            return []
        named = caller.named
        found = self.covering(named)
        for model in models() if self._names_models else ():
            found += [v for v in self.covering(named | {"model": model}) if v not in found]
        return found


class Budget(NamedTuple):
    """A limit on what the selected callers may spend in each calendar period.

    With `per`, each tenant, golem, user, session or value of a tag among them is a member with that limit.
    """

    name: str
    selector: Selector
    period: Period
    zone: tzinfo
    limit_nanos: int
    mode: Mode
    per: str | None = None
    reserve: bool = False
    """Whether the proxy's calls in flight count against the limit."""

    @property
    def member_columns(self) -> tuple[str, ...]:
        """The ids that tell members apart. Two tenants may use one id for different users."""
        return _member_columns(self.per)

    @property
    def stops_senders(self) -> bool:
        """Whether it stops all the calls of a golem or a tenant, and not only some of them."""
        is_whole = self.per in (None, "tenant", "golem") and self.selector.covers_senders
        return is_whole and self.mode != "alert"


@lru_cache(1024)
def _member_columns(per: str | None) -> tuple[str, ...]:
    if per is None:
        return ()
    if per.startswith(PREFIX):
        return "tenant_id", per
    return ("tenant_id",) if per == "tenant" else ("tenant_id", f"{per}_id")


class Account(NamedTuple):
    """What one limit applies to: a whole budget, whose member is empty, or one of its members."""

    budget: Budget
    member: Member = ()

    @property
    def selector(self) -> Selector:
        """The callers who spend from this account."""
        ids = dict(zip(self.budget.member_columns, self.member, strict=True))
        tags = {c.removeprefix(PREFIX): ids.pop(c) for c in list(ids) if c.startswith(PREFIX)}
        return self.budget.selector._replace(**ids).with_tags(tags)  # type: ignore[arg-type]

    def __str__(self) -> str:
        if self.member:
            return f"budget {self.budget.name} for {self.selector}"
        return f"budget {self.budget.name}"


class Rules:
    """The configured budgets, and which of their accounts a caller spends from."""

    def __init__(self, budgets: Iterable[Budget]) -> None:
        self.budgets = list(budgets)
        self._index = SelectorIndex((budget.selector, budget) for budget in self.budgets)
        self._named = {c for b in self.budgets if not b.per for c in b.selector.named}

    def accounts_of(self, caller: Selector, models: Models = tuple) -> list[Account]:
        """Return the accounts whose limits hold for the caller."""
        accounts = []
        for budget in self._index.covering_any(caller, models):
            account = Account(budget, tuple(map(caller.value_of, budget.member_columns)))
            if self.is_in_force(account):
                accounts.append(account)
        return accounts

    def is_in_force(self, account: Account) -> bool:
        """Return whether the limit holds. It does not for no member, or for one named elsewhere."""
        if not all(account.member):
            return False
        if not (account.member and self._named):
            return True
        column = account.budget.member_columns[-1]
        if column not in self._named:
            return True
        budget = account.budget
        named = budget.selector.named | dict(
            zip(budget.member_columns, account.member, strict=True)
        )
        others = self._index.covering(named)
        return not any(other.per is None and column in other.selector.named for other in others)
