"""Finds the files in a folder that may hold calls."""

import os
from collections.abc import Iterator
from pathlib import Path

from gateway.errors import BadRequestError

_FORMATS = (".csv", ".tsv", ".json", ".jsonl", ".ndjson", ".parquet", ".xlsx")
_COMPRESSIONS = (".gz", ".zst")
# Coding agents keep tools' output, code and other people's files here. A column in one of them that
# is named `cost` is no call.
_NOT_ENTERED = frozenset(
    "tool-results file-history memory plugins skills worktrees node_modules".split()
)


def files_beneath(folder: Path) -> Iterator[Path]:
    """Yield the files of a known format, by name. Links and hidden names are left out.

    Raises BadRequestError if a folder cannot be listed.
    """
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        raise BadRequestError(f"{folder}: cannot read it: {error.strerror}") from None
    for entry in entries:
        path = Path(entry.path)
        if entry.name.startswith("."):
            continue
        if entry.is_dir(follow_symlinks=False):
            yield from () if entry.name in _NOT_ENTERED else files_beneath(path)
        elif entry.is_file(follow_symlinks=False) and _format(path) in _FORMATS:
            yield path


def _format(path: Path) -> str:
    unpacked = path.with_suffix("") if path.suffix.lower() in _COMPRESSIONS else path
    return unpacked.suffix.lower()
