"""A small key-value store, through which commands and gateways share keys and suspensions."""

import json
import os
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Protocol

from gateway._support.disk import locked, replace_file
from gateway.errors import StorageError


class KeyValueStore(Protocol):
    """A durable map from names to JSON values. Its methods raise StorageError on failure."""

    def read(self) -> Mapping[str, Any]:
        """Return all entries, quickly enough to be called for every request.

        The same object is returned until something changes.
        """

    def put(self, name: str, value: object) -> None:
        """Store a value under a name, and return once it is durable."""

    def put_all(self, values: Mapping[str, object]) -> None:
        """Store several values in one write. A name whose value is None may leave the store."""

    def put_if_absent(self, name: str, value: object) -> None:
        """Store a value unless the name has one. Of several processes, the first one wins."""

    def amend(self, values: Mapping[str, object], seen: Mapping[str, Any]) -> None:
        """Store values that follow from `seen`, a result of `read`. A `put` since then wins."""

    def refresh(self) -> None:
        """Load other processes' changes, for a store that is too slow to do so in `read`."""


def secret(store: KeyValueStore, name: str) -> str:
    """Return the random key that is stored under a name, making it if there is none yet."""
    stored = store.read()
    if name not in stored:
        store.put_if_absent(name, secrets.token_hex(32))
        stored = store.read()
    return str(stored[name])


class FileKeyValueStore:
    """A key-value store in a JSON file. Another process's change shows in the next `read`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._name = str(path.absolute())
        self._cached: tuple[object, Mapping[str, Any]] = (None, {})

    def __str__(self) -> str:
        return self._name

    def read(self) -> Mapping[str, Any]:
        """Return all entries, parsing the file again only if it has changed."""
        try:
            try:
                found = os.stat(self._name)  # noqa: PTH116
                version = (found.st_ino, found.st_mtime_ns, found.st_size)
            except (FileNotFoundError, NotADirectoryError):
                version = None
            if version != self._cached[0]:
                entries = dict(json.loads(self._path.read_bytes())) if version else {}
                self._cached = (version, entries)
        except OSError as error:
            raise StorageError(f"cannot read {self._path.name}: {error.strerror}") from None
        except (ValueError, TypeError):
            raise StorageError(f"{self._path.name} is damaged: restore it from a backup") from None
        return self._cached[1]

    def refresh(self) -> None:
        """Load the file again if it has changed."""
        self.read()

    def put(self, name: str, value: object) -> None:
        """Store a value under a name, rewriting the file under an exclusive lock."""
        self.put_all({name: value})

    def put_all(self, values: Mapping[str, object]) -> None:
        """Store several values in one write, and remove the names whose value is None."""
        self._rewrite(lambda entries: {**entries, **values})

    def put_if_absent(self, name: str, value: object) -> None:
        """Store a value unless the name has one."""
        self._rewrite(lambda entries: {name: value, **entries})

    def amend(self, values: Mapping[str, object], seen: Mapping[str, Any]) -> None:
        """Store the values of those names that are still as they were seen."""
        self._rewrite(
            lambda now: {**now, **{k: v for k, v in values.items() if now.get(k) == seen.get(k)}}
        )

    def _rewrite(self, change: Callable[[Mapping[str, Any]], Mapping[str, Any]]) -> None:
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with locked(self._path.with_suffix(".lock")):
                entries = {k: v for k, v in change(self.read()).items() if v is not None}
                content = json.dumps(entries, indent=1)
                replace_file(self._path, content.encode())
        except OSError as error:
            raise StorageError(f"cannot write {self._path}: {error.strerror}") from None
