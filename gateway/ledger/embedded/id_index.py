"""The index on disk of the ids that the database holds.

Whenever a transaction changes a table's ids, it stores a new random *stamp* for them. Before that,
the change is written as a run named `TABLE-FROM-TO`, after the two stamps. The index is a chain of
runs from `ORIGIN` to the database's stamp, and a merge replaces several links with one.

So the files need no list of their own. If there is no such chain, the index is missing or stale. A
file that is not in the chain is left over from a crash, and is deleted.
"""

import logging
import secrets
import shutil
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from gateway._support.logs import fields
from gateway.events.batch import Mask
from gateway.ledger.embedded.fingerprints import Fingerprints, Hasher
from gateway.ledger.embedded.id_runs import (
    DRAFT_SUFFIX,
    RECORD_BYTES,
    DamagedRunError,
    Records,
    Run,
    merge_runs,
    to_records,
    write_run,
)

log = logging.getLogger(__name__)

ORIGIN = "0"
"""The stamp of a table that has had no rows."""
_GROWTH = 4
_PIECE_RECORDS = 500_000
_MOST_PIECES = 64

SignedIds = Iterable[tuple[int, pa.RecordBatch]]
"""Rows that were added, after 1, or deleted, after -1."""


class IndexLostError(Exception):
    """An error that says that the index cannot answer until it is rebuilt."""


def new_stamp() -> str:
    """Return a stamp that no other state of any ledger has."""
    return secrets.token_hex(12)


class IdIndex:
    """For each id of one table, the number of rows in the database that hold it.

    Any thread may call `holds`, and one may call `merge`. Whoever calls `write` and then `follow`
    holds the maintenance lock.
    """

    def __init__(self, folder: Path, table: str, hasher: Hasher) -> None:
        self._folder = folder
        self._table = table
        self.hasher = hasher
        self._lock = threading.Lock()
        self._stamp = ORIGIN
        self._runs: tuple[Run, ...] | None = None
        for draft in folder.glob(f"{table}-*{DRAFT_SUFFIX}"):
            draft.unlink()

    @property
    def is_lost(self) -> bool:
        """Whether it must be rebuilt."""
        return self._runs is None

    def holds(self, hashes: Fingerprints) -> Mask:
        """Return a mask of the fingerprints that any row holds, or raise `IndexLostError`."""
        runs, totals = self._runs, np.zeros(len(hashes.high), np.intp)
        if runs is None:
            raise IndexLostError
        if runs and len(totals):
            wanted = to_records(hashes)
            for run in runs:
                try:
                    run.tally(wanted, totals)
                except DamagedRunError as error:
                    self._discard([run], error)
                    raise IndexLostError from error
        return totals > 0

    def write(self, since: str, stamp: str, ids: SignedIds) -> None:
        """Write the link between two stamps, in bounded memory."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        path = self._path(since, stamp)
        pieces: list[Run] = []

        def piece() -> Path:
            return path.with_name(f"{self._table}-{new_stamp()}{DRAFT_SUFFIX}")

        try:
            for records, is_last in self._pieces(ids):
                if is_last and not pieces:
                    write_run(path, records)
                    return
                pieces.append(write_run(piece(), records))
                pieces[-1].path.unlink()  # it takes room only while it is open
                if len(pieces) == _MOST_PIECES:
                    pieces = [merge_runs(piece(), pieces, lambda: None)]
                    pieces[-1].path.unlink()
            merge_runs(path, pieces, lambda: None)
        except DamagedRunError as error:
            raise OSError(0, str(error)) from error

    def follow(self, stamp: str) -> None:
        """Take up the chain that leads to the database's stamp, or else be lost."""
        with self._lock:
            self._stamp = stamp
            self._find_chain()

    def merge(self, each_step: Callable[[], None]) -> None:
        """Merge the newest runs, so that each is several times the size of the next."""
        runs = list(self._runs or ())
        merged: list[Run] = []
        while runs and (not merged or runs[-1].count <= _GROWTH * sum(r.count for r in merged)):
            merged.insert(0, runs.pop())
        if len(merged) < 2:
            return
        # The journal needs the room more.
        if shutil.disk_usage(self._folder).free < 3 * RECORD_BYTES * sum(r.count for r in merged):
            return
        path = self._path(_stamps(merged[0].path)[0], _stamps(merged[-1].path)[1])
        try:
            merge_runs(path, merged, each_step)
        except DamagedRunError as error:
            self._discard(merged, error)
        with self._lock:
            self._find_chain()

    def _find_chain(self) -> None:
        files = [path for path in self._folder.glob(f"{self._table}-*-*") if not path.suffix]
        chains: dict[str, list[Path]] = {ORIGIN: []}
        for reached in (queue := [ORIGIN]):  # breadth first, so that a merged run is preferred
            for path in files:
                since, stamp = _stamps(path)
                if since == reached and stamp not in chains:
                    chains[stamp] = [*chains[since], path]
                    queue.append(stamp)
        chain, opened = chains.get(self._stamp), {run.path: run for run in self._runs or ()}
        try:
            self._runs = None if chain is None else tuple(opened.get(p) or Run(p) for p in chain)
        except (DamagedRunError, OSError) as error:
            log.warning("the index of ids cannot be used", extra=fields(error=error))
            self._runs = chain = None
        for path in files:
            # The link that follows the stamp may be that of a transaction which is under way.
            if path not in (chain or ()) and _stamps(path)[0] != self._stamp:
                with suppress(OSError):
                    path.unlink()

    def _discard(self, runs: Iterable[Run], error: DamagedRunError) -> None:
        log.warning("the index of ids cannot be used", extra=fields(error=error))
        with self._lock:
            self._runs = None
            for run in runs:
                with suppress(OSError):
                    run.path.unlink()

    def _pieces(self, ids: SignedIds) -> Iterator[tuple[Records, bool]]:
        """Yield the records in pieces that can be sorted in memory, and whether each is the last."""
        parts = [np.empty((0, 3), np.uint32)]
        for sign, rows in ids:
            if sum(map(len, parts)) >= _PIECE_RECORDS:
                yield np.concatenate(parts), False
                parts = []
            parts.append(to_records(self.hasher.fingerprints(rows)[0], sign))
        yield np.concatenate(parts), True

    def _path(self, since: str, stamp: str) -> Path:
        return self._folder / f"{self._table}-{since}-{stamp}"


def _stamps(path: Path) -> list[str]:
    return path.name.split("-")[-2:]
