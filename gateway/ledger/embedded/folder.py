"""The data folder: one owner at a time, and changes to it that survive a power cut."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from gateway.errors import StartupError


class FolderInUseError(StartupError):
    pass


class FolderLock:
    """The kernel lets go of it when the process ends, however it ends."""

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
            raise FolderInUseError(
                f"the data folder {folder} is in use by another bardo-gateway (process {owner}): "
                "stop that one, or choose another --data-dir"
            ) from None
        with suppress(OSError):  # a full disk must not keep the ledger from being read
            os.pwrite(self._fd, f"{os.getpid():<19}\n".encode(), 0)

    def release(self) -> None:
        os.close(self._fd)


def sync_file(fd: int) -> None:
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):  # macOS: fsync stops at the drive's cache
        fcntl.fcntl(fd, full_sync)
    else:
        os.fdatasync(fd)


def sync_path(path: Path) -> None:
    """Makes a file's content, or a folder's list of names, durable."""
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def folder_size(folder: Path) -> int:
    size = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):  # the loader deletes segments as we look
            size += path.stat().st_size
    return size
