"""A gateway forked from a parent that has imported everything and opened nothing.

That saves the two seconds of imports which a start otherwise takes.
"""

import multiprocessing
import os
import signal
import threading
from contextlib import asynccontextmanager

from gateway.cli.process import run_until_stopped
from gateway.config import Config
from gateway.ledger.embedded import store, summary_tables, upkeep
from gateway.ledger.embedded.snapshot import Snapshot
from gateway.ledger.embedded.summary_plan import Planner
from tests.harness.gateways import ANY_PORT

MODEL = "house-model"
PAGE_ROWS = 10
_SUMMARIES = "(summaries)"

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload([__name__, "anyio._backends._asyncio", "pyarrow.dataset"])


class Forked:
    """Starts a gateway, at which a million input tokens of `MODEL` cost `price` dollars."""

    def __init__(self, data_dir, price):
        self.price = price
        self._log = data_dir.with_suffix(".log")
        self._commits = data_dir.with_name(f"commits-{price}")
        self._commits.touch()
        self._ready, theirs = _FORKS.Pipe(duplex=False)
        self._process = _FORKS.Process(
            target=_serve, args=(data_dir, price, self._log, self._commits, theirs), daemon=True
        )
        self._process.start()
        theirs.close()

    def addresses(self, seconds):
        """Return the gRPC and HTTP addresses, or None if it is still starting after that time."""
        try:
            return self._ready.recv() if self._ready.poll(seconds) else None
        except EOFError:
            raise AssertionError(f"it did not start: {self._log.read_text()[-3000:]}") from None

    def commit_sizes(self, tenant):
        """Return the number of entries in each commit that a correction of the tenant's began."""
        lines = map(str.split, self._commits.read_text().splitlines())
        return [int(size) for name, size in lines if name == tenant]

    def summaries_agreed(self):
        """Return whether the rows gave the same, for each answer that came from summaries."""
        return list(map(bool, self.commit_sizes(_SUMMARIES)))

    def kill(self):
        self._process.kill()
        self._process.join()
        self._ready.close()
        assert self._process.exitcode == -signal.SIGKILL, self._log.read_text()[-3000:]


def _note_commits(path):
    """Write down each commit's size before it begins. A page can be short, even if more follow."""
    correct, notes = store.EmbeddedLedger.correct, path.open("ab", buffering=0)

    def noting(ledger, correction, earlier, added):
        if correction.kind != "merge":
            notes.write(f"{earlier['tenant_id'][0]} {earlier.num_rows}\n".encode())
        correct(ledger, correction, earlier, added)

    store.EmbeddedLedger.correct = noting


def _compare_summaries(path):
    """Have the rows answer whatever summaries answer, in the same state, and note if they agree."""
    aggregate, plan, notes = Snapshot.aggregate, Planner.sql, path.open("ab", buffering=0)
    turn = threading.local()

    def planning(*given):
        turn.sql = None if turn.is_check else plan(*given)
        return turn.sql

    def comparing(snapshot, query):
        turn.is_check, turn.sql = False, None
        answer = aggregate(snapshot, query)
        if turn.sql:
            turn.is_check = True
            notes.write(f"{_SUMMARIES} {aggregate(snapshot, query) == answer:d}\n".encode())
        return answer

    Snapshot.aggregate, Planner.sql = comparing, planning


def _serve(data_dir, price, log, commits, ready):
    # With these, a kill often falls within a load, a checkpoint, or between a correction's commits.
    store.SEGMENT_BYTES = 200_000
    store._SCAN_ROWS = PAGE_ROWS
    summary_tables.LEAST_ROWS = summary_tables.LEAST_GAIN = 1
    upkeep.QUIET_SECONDS, upkeep.IDLE_SECONDS, upkeep._PAUSE_WHILE_LOADING = 0, 0.05, 0
    _note_commits(commits)
    _compare_summaries(commits)
    output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)

    @asynccontextmanager
    async def announce(gateway):
        ready.send((str(gateway.grpc), str(gateway.http)))
        yield

    prices = {MODEL: {"input": price, "output": 0}}
    config = Config(data_dir=data_dir, grpc=ANY_PORT, http=ANY_PORT, prices=prices)
    run_until_stopped(lambda: config, announce)
