"""Creation and revocation of API keys. Only an HMAC is stored, so the store reveals no key."""

import hmac
import re
import secrets
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import msgspec

from gateway._support.key_value import KeyValueStore
from gateway._support.text import excerpt
from gateway.access.caller import Role
from gateway.errors import BadRequestError, StorageError
from gateway.events.tags import checked

MAX_KEYS = 10_000
KEY_PATTERN = re.compile(r"bardo_(?P<id>[0-9a-f]{12})_[0-9a-f]{64}")


class StoredKey(msgspec.Struct, frozen=True, kw_only=True):
    """The stored record of an API key, which holds a salted HMAC in place of the secret."""

    role: Role
    tenant: str | None
    name: str | None = None
    events_per_second: float | None = None
    created: str
    revoked: str | None = None
    """When the key was revoked. It stays on record, which keeps the gateway closed."""
    salt: str
    hmac_sha256: str
    user: str | None = None
    tags: dict[str, str] = {}
    all_tenants: bool = False

    def matches(self, secret: str) -> bool:
        """Return whether the secret is this key's, comparing in constant time."""
        return hmac.compare_digest(self.hmac_sha256, _digest(self.salt, secret))


def decode_keys(records: Mapping[str, Any]) -> dict[str, StoredKey]:
    """Return the stored keys by id, or raise StorageError if a record is damaged."""
    try:
        return msgspec.convert(records, dict[str, StoredKey])
    except msgspec.ValidationError:
        raise StorageError("the record of keys is damaged: restore it from a backup") from None


def create_key(
    records: KeyValueStore,
    role: Role,
    tenant: str | None,
    now: float,
    name: str | None = None,
    events_per_second: float | None = None,
    *,
    user: str | None = None,
    tags: Mapping[str, str] | None = None,
    all_tenants: bool = False,
) -> str:
    """Store a new key and return its secret, which cannot be recovered later."""
    if all_tenants and (role != "ingest" or tenant):
        raise BadRequestError("--all-tenants needs --role ingest, and no --tenant")
    if not (tenant or all_tenants) and role in ("ingest", "tenant"):
        other = ", or --all-tenants" if role == "ingest" else ""
        raise BadRequestError(f"a key with the {role} role needs --tenant{other}")
    if role == "metrics" and (user or tags):
        raise BadRequestError(
            "a key with the metrics role makes no calls, so it has no user or tags"
        )
    if user is not None and not user.strip():
        raise BadRequestError("--user is empty: name the person, or leave it out")
    for tag, value in (tags or {}).items():
        if not value:
            raise BadRequestError(f"the tag {excerpt(tag)} has no value")
    for text in filter(None, (tenant, name, user)):
        if not text.isprintable() or len(text.encode()) > 256:
            raise BadRequestError(f"{excerpt(text)} must be printable, and 256 bytes at most")
    if len(records.read()) >= MAX_KEYS:
        raise BadRequestError(f"the limit of {MAX_KEYS:,} keys is reached")
    key_id, salt = secrets.token_hex(6), secrets.token_hex(32)
    secret = f"bardo_{key_id}_{secrets.token_hex(32)}"
    key = StoredKey(
        role=role,
        tenant=tenant or None,
        name=name,
        events_per_second=events_per_second,
        created=_iso_time(now),
        salt=salt,
        hmac_sha256=_digest(salt, secret),
        user=user,
        tags=checked(tags or {}),
        all_tenants=all_tenants,
    )
    records.put(key_id, msgspec.to_builtins(key))
    return secret


def given_keys(by_role: Mapping[str, str]) -> dict[str, StoredKey]:
    """Return, by id, the records of keys that the settings give. They are never stored."""
    salt = secrets.token_hex(32)
    return decode_keys(
        {
            secret.split("_")[1]: {
                "role": role,
                "tenant": None,
                "all_tenants": role == "ingest",
                "created": "",
                "salt": salt,
                "hmac_sha256": _digest(salt, secret),
            }
            for role, secret in by_role.items()
        }
    )


def revoke_key(records: KeyValueStore, id_or_key: str, now: float) -> str:
    """Revoke a key, given its id or its secret, and return its id."""
    found = KEY_PATTERN.fullmatch(id_or_key)
    key_id = found["id"] if found else id_or_key
    key = decode_keys(records.read()).get(key_id)
    if key is None:
        raise BadRequestError("no key has that id: `bardo-gateway keys list` shows them")
    revoked = msgspec.structs.replace(key, revoked=key.revoked or _iso_time(now))
    records.put(key_id, msgspec.to_builtins(revoked))
    return key_id


def _digest(salt: str, secret: str) -> str:
    return hmac.digest(salt.encode(), secret.encode(), "sha256").hex()


def _iso_time(now: float) -> str:
    return datetime.fromtimestamp(now, UTC).isoformat(timespec="seconds")
