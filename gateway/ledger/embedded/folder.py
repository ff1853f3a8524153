"""The names of the files in a data folder, and the lock that gives it one owner at a time."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from gateway.errors import BadRequestError, StartupError

DATABASE_FILE = "ledger.duckdb"
INDEX_FOLDER = "ids"
JOURNAL_FOLDER = "journal"
MAINTENANCE_LOCK = "maintenance.lock"


RESTORE = "Start on a backup of the folder, and send again what came after it"
REPAIR_OR_RESTORE = f"{RESTORE}; or run `bardo-gateway repair` to keep whatever is intact"


class DamageError(StartupError):
    """An error that says what in the data folder is damaged, and what to do about it."""

    def __init__(self, what: str, remedy: str) -> None:
        super().__init__(f"{what}. {remedy}")


class FileGoneError(OSError):
    """An error that says that a file which the ledger has open is no longer in the data folder."""


class PinnedFile:
    """The path of an open file, at which a restart must find that very file."""

    def __init__(self, path: Path, found: os.stat_result, name: str) -> None:
        self._path = path.absolute()
        self._found = found
        self._name = name

    def verify(self, least_size: int = 0) -> None:
        """Raise `FileGoneError` if the path leads elsewhere. It costs one system call."""
        with suppress(FileNotFoundError, NotADirectoryError):
            now = self._path.stat()
            if os.path.samestat(now, self._found) and now.st_size >= least_size:
                return
        # Senders read this, so it must not give the path, which has the journal's marker in it.
        raise FileGoneError(f"the ledger's {self._name} was deleted, moved or replaced")


class FolderLock:
    """An exclusive lock on a data folder, which is created if it is missing.

    The kernel releases the lock when the process ends, however it ends.
    """

    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._fd = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise StartupError(f"cannot use the data folder {folder}: {error.strerror}") from None
        try:
            fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            owner = os.read(self._fd, 20).decode(errors="replace").strip() or "unknown"
            os.close(self._fd)
            raise StartupError(
                f"the data folder {folder} is in use by another bardo-gateway (process {owner}): "
                "stop that one, or choose another --data-dir"
            ) from None
        with suppress(OSError):  # a full disk must not keep the ledger from being read
            os.pwrite(self._fd, f"{os.getpid():<19}\n".encode(), 0)

    def release(self) -> None:
        """Release the lock, so that another process can use the folder."""
        os.close(self._fd)


def folder_size(folder: Path) -> int:
    """Return the size in bytes of everything in the folder."""
    size = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):  # the loader may delete a segment meanwhile
            size += path.stat().st_size
    return size


def require_ledger(folder: Path) -> None:
    """Raise `BadRequestError` unless the folder holds a ledger."""
    if not (folder / DATABASE_FILE).exists():
        raise BadRequestError(f"{folder} has no ledger: name the gateway's folder with --data-dir")
