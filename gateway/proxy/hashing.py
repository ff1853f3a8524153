"""Hashes proxied prompts on a thread, while their providers work on them."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from gateway._support.key_value import KeyValueStore, secret
from gateway._support.logs import fields
from gateway.errors import StorageError
from gateway.usage.prompt_hashes import PromptHashes, PromptKey, hash_prompt

log = logging.getLogger(__name__)

HASH_KEY = "prompt_hash_key"
# By then the request is on its way, so the hashing does not take the processor from it.
_DELAY_SECONDS = 0.02

Hashing = asyncio.Future[PromptHashes]


class HashJob:
    """The hashing of one prompt, which begins when it is first wanted."""

    def __init__(self, begin: Callable[[], Hashing]) -> None:
        self._begin = begin
        self._hashing: Hashing | None = None
        self._timer: asyncio.TimerHandle | None = None

    def start_soon(self) -> None:
        """Start once the request has had time to leave."""
        self._timer = asyncio.get_running_loop().call_later(_DELAY_SECONDS, self.start)

    def start(self) -> Hashing:
        """Start now, unless it has started, and return the future of the hashes."""
        if self._timer:
            self._timer.cancel()
        self._hashing = self._hashing or self._begin()
        return self._hashing


class PromptHasher:
    """The thread that hashes prompts, under a key that is kept with the ledger.

    Each tenant has a key of its own, so that one cannot test a guess at another's prompt.
    """

    def __init__(self, secrets: KeyValueStore) -> None:
        self._secrets = secrets
        self._thread = ThreadPoolExecutor(1, "prompt-hashes")

    def job(self, tenant: str, provider: str, path: str, body: bytes) -> HashJob:
        """Return the job of hashing a request, not yet started."""
        work = partial(self._hash, tenant, provider, path, body)
        return HashJob(partial(asyncio.get_running_loop().run_in_executor, self._thread, work))

    def close(self) -> None:
        """End the thread, once it has done the jobs that wait for it."""
        self._thread.shutdown(wait=False)

    def _hash(self, tenant: str, provider: str, path: str, body: bytes) -> PromptHashes:
        try:
            key = PromptKey(f"{secret(self._secrets, HASH_KEY)} {tenant}")
        except StorageError as error:
            log.warning("a prompt could not be hashed", extra=fields(cause=str(error)))
            return PromptHashes()
        return hash_prompt(path, body, provider, key)
