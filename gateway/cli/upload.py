"""Sends files in batches, with a progress bar and an account of every row."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from gateway.errors import BadRequestError
from gateway.events import Unreadable
from gateway.events.protobuf import to_message
from gateway.files.identity import RowIds
from gateway.files.mapping import RowMapper
from gateway.files.rows import read_rows
from gateway.proto import telemetry_pb2 as pb
from gateway.remote import Remote
from gateway.text import printable

_BATCH_ROWS = 1000
_BATCH_BYTES = 4 * 2**20


class Upload:
    def __init__(self, remote: Remote, mapper: RowMapper) -> None:
        self._remote = remote
        self._mapper = mapper
        self.totals = Counter(accepted=0, duplicates=0, ignored=0, rejected=0)

    def send_files(self, paths: Sequence[Path]) -> None:
        finished = False
        try:
            for path in paths:
                with _open_with_progress(path) as file:
                    self._send_file(printable(path), file)
            finished = True
        finally:
            if finished or self.totals.total():
                print(", ".join(f"{count:,} {name}" for name, count in self.totals.items()))

    def _send_file(self, name: str, file: BinaryIO) -> None:
        batch: list[tuple[int, pb.GolemEvent | str]] = []
        size = 0
        try:
            for line, message in self._messages(file):
                batch.append((line, message))
                size += 0 if isinstance(message, str) else message.ByteSize()
                if len(batch) == _BATCH_ROWS or size >= _BATCH_BYTES:
                    self._send_batch(name, batch)
                    batch, size = [], 0
        except BadRequestError as error:
            raise BadRequestError(f"{name}: {error}") from None
        self._send_batch(name, batch)

    def _messages(self, file: BinaryIO) -> Iterator[tuple[int, pb.GolemEvent | str]]:
        """Each row's line, and its message or what is wrong with it."""
        with closing(RowIds()) as ids:
            for index, row in enumerate(read_rows(file)):
                if index == 0 and isinstance(row.values, dict):
                    self._mapper.check_columns(list(row.values))
                event, unused = self._mapper.to_event(row.values)
                if isinstance(event, Unreadable):
                    yield row.line, event.problem
                elif (message := to_message(ids.identify(event, unused))).ByteSize() > _BATCH_BYTES:
                    yield row.line, f"the event is over {_BATCH_BYTES >> 20} MiB"
                else:
                    yield row.line, message

    def _send_batch(self, name: str, batch: list[tuple[int, pb.GolemEvent | str]]) -> None:
        rejected = [(line, item) for line, item in batch if isinstance(item, str)]
        if readable := [(line, item) for line, item in batch if not isinstance(item, str)]:
            receipt = self._remote.publish([message for _, message in readable])
            rejected += [(readable[r.index][0], r.reason) for r in receipt.rejected]
            self.totals.update(
                accepted=receipt.accepted, duplicates=receipt.duplicates, ignored=receipt.ignored
            )
        self.totals["rejected"] += len(rejected)
        for line, reason in sorted(rejected):
            print(f"{name}, line {line}: {printable(reason)}", file=sys.stderr)


@contextmanager
def _open_with_progress(path: Path) -> Iterator[BinaryIO]:
    if str(path) == "-":
        yield sys.stdin.buffer
        return
    try:
        file = path.open("rb")
    except OSError as error:
        raise BadRequestError(f"cannot read {path}: {error.strerror}") from None
    console = Console(stderr=True)
    with file, Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        yield bar.wrap_file(file, path.stat().st_size, description=escape(printable(path.name)))
