"""Turns capturing on and off."""

import os
from collections.abc import Mapping
from functools import wraps
from importlib import import_module
from typing import Self

from gateway.client import aiohttp_hooks, httpx_hooks, urllib3_hooks
from gateway.client.capture import Capture
from gateway.client.client import Client

_LIBRARIES = {
    "httpx": httpx_hooks,
    "httpx2": httpx_hooks,
    "urllib3": urllib3_hooks,
    "aiohttp": aiohttp_hooks,
}
_active: list["Instrumentation"] = []  # patches are global by nature


class Instrumentation:
    """The patches that `instrument` has installed. Leaving it as a `with` block undoes them."""

    def __init__(
        self,
        client: Client | None,
        hosts: Mapping[str, str],
        gate: bool,
        *,
        hash_prompts: bool = True,
        hash_key: str | None = None,
    ) -> None:
        self.client = client or Client()
        self._owns_client = client is None
        secret = hash_key or os.environ.get("BARDO_HASH_KEY") or self.client.gate.endpoint.key
        self._capture = Capture(self.client, hosts, secret, gate=gate, hash_prompts=hash_prompts)
        self._patches: list[tuple[type, str, object, object]] = []
        for name, wrapper in _LIBRARIES.items():
            try:
                hooks = wrapper.hooks(import_module(name), self._capture)
            except (ImportError, AttributeError):
                continue
            for cls, method, hook in hooks:
                original = getattr(cls, method)
                setattr(cls, method, wraps(original)(hook))
                self._patches.append((cls, method, original, hook))

    def undo(self) -> None:
        """Stop capturing, restore the patched methods, and close the client if it was made here."""
        self._capture.is_on = False
        for cls, method, original, hook in self._patches:
            if getattr(cls, method) is hook:  # else another library has wrapped it since
                setattr(cls, method, original)
        if self._owns_client:
            self.client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()


def instrument(
    client: Client | None = None,
    *,
    gate: bool = False,
    hosts: Mapping[str, str] | None = None,
    hash_prompts: bool = True,
    hash_key: str | None = None,
) -> Instrumentation:
    """Report every call to a model that this process makes.

    A second use replaces the first.

    Args:
        client: The client that sends the events. The default is a new `Client()`.
        gate: Whether a call whose budget is spent gets a 429, and is not sent.
        hosts: The provider of each further host name, such as `{"llm.internal": "openai"}`.
        hash_prompts: Whether each call carries hashes of its prompt.
        hash_key: The key of those hashes. The default is a credential that the app holds.

    Returns:
        The patches, which `undo` or the end of a `with` block removes.

    Raises:
        BadRequestError: No client is given, and BARDO_KEY has characters that no key has.

    Example:
        instrument(Client(tenant_id="acme"), gate=True)
    """
    while _active:
        _active.pop().undo()
    _active.append(
        Instrumentation(client, hosts or {}, gate, hash_prompts=hash_prompts, hash_key=hash_key)
    )
    return _active[-1]
