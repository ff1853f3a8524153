"""Chooses the key for an app's prompt hashes, and leaves the hashing to the sending thread."""

import os
import re
import socket
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from gateway.usage.prompt_hashes import PromptHashes, PromptKey, hash_prompt

_CREDENTIAL_HEADERS = ("x-api-key", "x-goog-api-key", "api-key", "authorization")
# Of AWS's signature, only the id of the access key is the same in every request.
_CREDENTIAL = re.compile(r"Credential=([^/]+)|(\S+)$")
_SHORTEST_SECRET = 16  # anything shorter is a placeholder, such as "EMPTY"


def header_values(pairs: Iterable[tuple[Any, Any]]) -> tuple[str, str]:
    """Return the user agent and the provider's credential among a request's headers."""
    headers = {_text(name).lower(): value for name, value in pairs}
    credential = next(filter(None, map(headers.get, _CREDENTIAL_HEADERS)), "")
    return _text(headers.get("user-agent", "")), _text(credential)


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


class Prompt(Sequence[str]):
    """A request that is hashed when first read. Until then it stands in for `message_hashes`."""

    def __init__(
        self, path: str, body: bytes, provider: str, secret: str | None, credential: str
    ) -> None:
        self._request = path, body, provider
        self._secret = secret
        self._credential = credential
        self._hashes: PromptHashes | None = None
        self.body_bytes = len(body)

    @property
    def hashes(self) -> PromptHashes:
        """The hashes of all the request's parts."""
        if self._hashes is None:
            key = PromptKey(self._secret or _secret_from(self._credential))
            self._hashes = hash_prompt(*self._request, key)
        return self._hashes

    def __bool__(self) -> bool:
        return True  # or a test for a value would hash it, on the app's thread

    def __len__(self) -> int:
        return len(self.hashes.message_hashes or ())

    def __getitem__(self, index: Any) -> Any:  # noqa: ANN401
        return (self.hashes.message_hashes or ())[index]


def _secret_from(credential: str) -> str:
    found = _CREDENTIAL.search(credential)
    secret = found[1] or found[2] if found else ""
    return secret if len(secret) >= _SHORTEST_SECRET else _machine()


@cache
def _machine() -> str:
    """Return what is the same for this machine's processes, and is not in the ledger."""
    machine_id = b""
    with suppress(OSError):
        machine_id = Path("/etc/machine-id").read_bytes()
    return f"{machine_id.hex()} {socket.gethostname()} {os.environ.get('HOME')}"
