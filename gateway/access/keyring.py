"""Authentication of each request against the keys as they stand at that moment."""

from collections.abc import Mapping
from functools import partial

from gateway._support.clock import Clock
from gateway._support.key_value import KeyValueStore
from gateway.access.caller import ROLES_WITH, Caller, Permission
from gateway.access.keys import KEY_PATTERN, StoredKey, decode_keys, given_keys
from gateway.access.rate_limit import TokenBucket
from gateway.errors import ForbiddenError, UnauthenticatedError

_BURST_SECONDS = 2


class Keyring:
    """The gateway's current keys, with a rate limit for each. It is not thread-safe."""

    def __init__(
        self,
        records: KeyValueStore,
        events_per_second: float,
        clock: Clock,
        given: Mapping[str, str] | None = None,
    ) -> None:
        """Admit the stored keys, and those that are `given` by role."""
        self._given = given_keys(given or {})
        self._records = records
        self._default_rate = events_per_second
        self._clock = clock
        self._decoded_from: object = None
        self._keys: dict[str, StoredKey] = {}
        self._callers: dict[str, Caller] = {}
        self._anonymous = Caller(confirm=self._confirm_open)
        self._is_open = True

    @property
    def is_open(self) -> bool:
        """Whether the gateway admits requests without a key.

        Once it has seen a key it stays closed, even if the record of keys is deleted.
        """
        self._current_keys()
        return self._is_open

    def admit(self, secret: str | None, permission: Permission) -> Caller:
        """Return the caller that holds the key, without regard to its rate.

        Raise if the key is missing, unknown or revoked, or lacks the permission.
        An open gateway admits everyone as an anonymous caller.
        """
        keys = self._current_keys()
        if self._is_open:
            return self._anonymous
        if not secret:
            raise UnauthenticatedError("a key is needed: `bardo-gateway keys create` makes one")
        found = KEY_PATTERN.fullmatch(secret)
        key = keys.get(found["id"]) if found else None
        if found is None or key is None or not key.matches(secret):
            raise UnauthenticatedError("the key is not one of this gateway's")
        if key.revoked:
            raise UnauthenticatedError("the key was revoked")
        roles = ROLES_WITH[permission]
        if key.role not in roles:
            raise ForbiddenError(
                f"this needs a key with the role {' or '.join(roles)}, and this one has {key.role}"
            )
        return self._callers.get(found["id"]) or self._new_caller(found["id"], key)

    def _current_keys(self) -> dict[str, StoredKey]:
        records = self._records.read()
        if records is not self._decoded_from:
            self._keys = self._given | decode_keys(records)
            self._decoded_from = records
            if self._keys:
                self._is_open = False
        return self._keys

    def _new_caller(self, key_id: str, key: StoredKey) -> Caller:
        per_second = key.events_per_second or self._default_rate
        rate = TokenBucket(per_second, per_second * _BURST_SECONDS, self._clock)
        caller = Caller(
            key_id=key_id,
            tenant=key.tenant,
            is_confined=key.role != "admin" and not key.all_tenants,
            rate=rate,
            confirm=partial(self._confirm, key_id),
            user=key.user,
            tags=key.tags,
        )
        return self._callers.setdefault(key_id, caller)

    def _confirm(self, key_id: str) -> None:
        key = self._current_keys().get(key_id)
        if key is None or key.revoked:
            raise UnauthenticatedError("the key was revoked")

    def _confirm_open(self) -> None:
        if not self.is_open:
            raise UnauthenticatedError("this gateway now needs a key")
