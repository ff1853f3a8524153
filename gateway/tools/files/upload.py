"""Sends files in batches, with a progress bar and an account of every row."""

import hashlib
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from gateway._support.text import printable
from gateway.client.endpoint import Endpoint
from gateway.events import GolemEvent, OtherEvent, Unreadable
from gateway.events.protobuf import to_message
from gateway.events.receipt import Receipt
from gateway.tools.files.mapping import RowMapper
from gateway.tools.files.overlap import overlap_warnings
from gateway.tools.files.preview import Preview, Validator
from gateway.tools.files.reader import Analytics, EventFile
from gateway.tools.files.table import naming, open_seekable
from gateway.tools.files.values import FileOptions
from gateway.tools.grpc_client import GrpcClient

_BATCH_ROWS = 1000
_BATCH_BYTES = 4 * 2**20


class _Batch:
    """The rows of one request, each held with its line number."""

    def __init__(self) -> None:
        self.events: list[GolemEvent] = []
        self.messages: list[tuple[int, Any]] = []
        self.analytics: list[tuple[int, Any]] = []
        self.rejected: list[tuple[int, str]] = []
        self.rows = self.size = 0

    def add(self, line: int, item: GolemEvent | Analytics, import_id: str) -> None:
        self.rows += 1
        if isinstance(item, Unreadable):
            self.rejected.append((line, item.problem))
        elif isinstance(item, Analytics):
            if self._admit(line, len(item.json.encode())):
                self.analytics.append((line, item.json))
        else:
            message = to_message(item)
            message.import_id = import_id
            if self._admit(line, message.ByteSize()):
                self.events.append(item)
                self.messages.append((line, message))

    def _admit(self, line: int, size: int) -> bool:
        if size > _BATCH_BYTES:
            self.rejected.append((line, f"the event is over {_BATCH_BYTES >> 20} MiB"))
            return False
        self.size += size
        return True


class Upload:
    """One run of `send`, with its totals of accepted, duplicate, ignored and rejected rows."""

    def __init__(
        self, mapper: RowMapper, options: FileOptions, key_id: str | None, http: Endpoint | None
    ) -> None:
        self._mapper = mapper
        self._options = options
        self._http = http
        flags = (mapper.flags, tuple(map(str, options)), key_id)
        self._digest = hashlib.blake2b(repr(flags).encode(), digest_size=8)
        self.totals = Counter(accepted=0, duplicates=0, ignored=0, rejected=0)

    def send_files(self, paths: Sequence[Path], remote: GrpcClient) -> None:
        """Send each file in turn, and print the rejected rows, the totals and how to undo it."""
        finished = False
        console = Console(stderr=True)
        try:
            with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
                for path, file in self._files(paths):
                    with naming(path):
                        self._send_file(printable(path), file, remote, bar)
            finished = True
        finally:
            if finished or self.totals.total():
                print(", ".join(f"{count:,} {name}" for name, count in self.totals.items()))
            if self.totals["accepted"] or self.totals["duplicates"]:
                print(f"To undo: bardo-gateway void --import {self._digest.hexdigest()}")

    def preview_files(self, paths: Sequence[Path], validate: Validator) -> None:
        """Print how each file would be read, and what it holds, without sending it."""
        for path, file in self._files(paths):
            name, preview = printable(path), Preview(validate)
            with naming(path):
                rows = self._checked(name, file, in_full=True)
                for batch in _batches(rows, ""):
                    faults = preview.add(batch.events) if batch.events else {}
                    batch.rejected += [(batch.messages[i][0], why) for i, why in faults.items()]
                    ignored = sum(isinstance(event, OtherEvent) for event in batch.events)
                    accepted = batch.rows - len(batch.rejected) - ignored
                    self.totals.update(accepted=accepted, ignored=ignored)
                    self._reject(name, batch)
            print("", *preview.lines(), "", sep="\n")
        counts = "{accepted:,} to send, {ignored:,} ignored, {rejected:,} rejected"
        print(f"{counts.format_map(self.totals)}. Nothing was sent.")

    def _files(self, paths: Sequence[Path]) -> Iterator[tuple[Path, IO[bytes]]]:
        """Yield each file open, after the content of all of them has gone into the import's id."""
        with ExitStack() as held:
            pipes = {}  # These cannot be opened twice. Files are closed, since they may be many.
            for index, path in enumerate(paths):
                with naming(path), ExitStack() as opened:
                    file = opened.enter_context(open_seekable(path))
                    self._digest.update(hashlib.file_digest(file, "sha256").digest())  # type: ignore[call-overload]
                    if str(path) == "-" or not path.is_file():
                        pipes[index] = file
                        held.push(opened.pop_all())
            for index, path in enumerate(paths):
                with ExitStack() as opened:
                    yield path, pipes.get(index) or opened.enter_context(open_seekable(path))

    def _checked(self, name: str, file: IO[bytes], *, in_full: bool) -> EventFile:
        """Survey a file, say how it is read, and warn of what may surprise."""
        rows = EventFile(file, self._mapper, self._options)
        rows.survey.check_usage()
        _say(name, rows.survey.mapping(in_full=in_full), sys.stdout if in_full else sys.stderr)
        _say(name, filter(None, (rows.note, *rows.survey.warnings())), sys.stderr)
        if rows.survey.has_totals:
            events = (event for _, event in rows.events())
            _say(name, overlap_warnings(events, self._http), sys.stderr)
        return rows

    def _send_file(self, name: str, file: IO[bytes], remote: GrpcClient, bar: Progress) -> None:
        task = bar.add_task(escape(name), total=None)
        rows = self._checked(name, file, in_full=False)
        has_analytics = False
        for batch in _batches(rows, self._digest.hexdigest()):
            self._send(remote.publish, batch.messages, batch)
            self._send(remote.publish_analytics, batch.analytics, batch)
            self._reject(name, batch)
            has_analytics |= bool(batch.analytics)
            bar.update(task, total=rows.row_count, advance=batch.rows)
        if has_analytics:
            _say(name, ["its analytics.v2 events cannot be voided"], sys.stderr)

    def _send(
        self, publish: Callable[[list[Any]], Receipt], items: list[tuple[int, Any]], batch: _Batch
    ) -> None:
        if items:
            receipt = publish([item for _, item in items])
            batch.rejected += [(items[r.index][0], r.reason) for r in receipt.rejected]
            self.totals.update(
                accepted=receipt.accepted, duplicates=receipt.duplicates, ignored=receipt.ignored
            )

    def _reject(self, name: str, batch: _Batch) -> None:
        self.totals["rejected"] += len(batch.rejected)
        for line, reason in sorted(batch.rejected):
            print(f"{name}, line {line}: {printable(reason)}", file=sys.stderr)


def _say(name: str, lines: Iterable[str], out: IO[str]) -> None:
    for line in lines:
        print(f"{name}: {printable(line)}", file=out)


def _batches(rows: EventFile, import_id: str) -> Iterator[_Batch]:
    batch = _Batch()
    for line, item in rows.events():
        batch.add(line, item, import_id)
        if batch.rows == _BATCH_ROWS or batch.size >= _BATCH_BYTES:
            yield batch
            batch = _Batch()
    yield batch
