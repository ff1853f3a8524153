"""Roles, permissions, and the authenticated caller that each handler is given."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal

from gateway._support.text import excerpt
from gateway.access.rate_limit import TokenBucket
from gateway.errors import ForbiddenError, RateLimitedError, TooLargeError

MAX_CREDIT_SECONDS = 60
"""How far ahead of its rate a batch may take a key."""

Role = Literal["ingest", "tenant", "metrics", "admin"]


class Permission(StrEnum):
    """The kind of access that an HTTP route or a gRPC method requires."""

    PUBLIC = "public"
    WRITE = "write"
    READ = "read"
    METRICS = "metrics"
    ADMIN = "admin"


ROLES_WITH: dict[Permission, tuple[Role, ...]] = {
    Permission.WRITE: ("ingest", "tenant", "admin"),
    Permission.READ: ("tenant", "admin"),
    Permission.METRICS: ("metrics", "admin"),
    Permission.ADMIN: ("admin",),
}


@dataclass(frozen=True, slots=True)
class Caller:
    """The sender of an admitted request, with its key's tenant, user, tags and rate limit."""

    key_id: str | None = None
    tenant: str | None = None
    """The tenant given to those of the caller's events that name none."""
    is_confined: bool = False
    """Whether `tenant` is the only tenant that the caller may write or read."""
    rate: TokenBucket | None = None
    confirm: Callable[[], None] = lambda: None
    """A check for long calls, which raises if the caller would no longer be admitted."""
    user: str | None = None
    """The person who holds the key, and who is the user of all its calls."""
    tags: Mapping[str, str] = field(default_factory=dict, hash=False)
    """The key's tags, which win over those of its calls."""

    @property
    def sender(self) -> str | None:
        """Whose share of the gateway the caller uses: its tenant's, or an unconfined key's own.

        It is None without a key, since such callers cannot be told apart.
        """
        if self.key_id is None:
            return None
        return f"tenant {self.tenant}" if self.is_confined else f"key {self.key_id}"

    def tenant_for(self, asked: str | None) -> str | None:
        """Return the tenant that the caller's query covers, or None for all tenants.

        Raise ForbiddenError if a confined caller asks for another tenant.
        """
        if not self.is_confined:
            return asked
        if asked not in (None, self.tenant):
            raise ForbiddenError(f"this key is for tenant {excerpt(self.tenant)} alone")
        return self.tenant

    def check_rate(self) -> None:
        """Raise RateLimitedError if the caller is over its rate limit."""
        if self.rate is None:
            return
        seconds = self.rate.seconds_in_debt()
        if seconds > 0:
            raise RateLimitedError("this key is over its rate; send it again", math.ceil(seconds))

    def check_credit(self, events: int) -> None:
        """Raise if a batch would take the caller too far ahead of its rate."""
        if self.rate is None or events <= 1:
            return
        most = max(1, int(self.rate.per_second * MAX_CREDIT_SECONDS))
        if events > most:
            raise TooLargeError(
                f"the batch has {events:,} events, and this key's rate allows {most:,} at once: "
                "send fewer at a time, or use a key with a higher rate"
            )
        wait = self.rate.seconds_in_debt() + (events - 1 - most) / self.rate.per_second
        if wait > 0:
            raise RateLimitedError("this key is over its rate; send it again", math.ceil(wait))

    def charge(self, events: int) -> None:
        """Count events against the caller's rate limit, even if that exceeds it."""
        if self.rate:
            self.rate.take_on_credit(events)


ANYONE = Caller()
"""The caller of an open gateway, or of a public route."""
