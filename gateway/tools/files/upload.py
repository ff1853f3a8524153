"""Sends files in batches, with a progress bar and an account of every row."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from gateway._support.text import printable
from gateway.client.endpoint import Endpoint
from gateway.events import GolemEvent, OtherEvent, Unreadable
from gateway.events.protobuf import to_message
from gateway.events.receipt import Receipt
from gateway.tools.files.inputs import Inputs, Place, Reading
from gateway.tools.files.mapping import RowMapper
from gateway.tools.files.preview import Preview, Validator
from gateway.tools.files.reader import Analytics
from gateway.tools.files.values import FileOptions
from gateway.tools.grpc_client import GrpcClient

_BATCH_ROWS = 1000
_BATCH_BYTES = 4 * 2**20


class _Batch:
    """The rows of one request, each held with its file and line."""

    def __init__(self) -> None:
        self.events: list[GolemEvent] = []
        self.messages: list[tuple[Place, Any]] = []
        self.analytics: list[tuple[Place, Any]] = []
        self.rejected: list[tuple[Place, str]] = []
        self.rows = self.size = 0

    def add(self, place: Place, item: GolemEvent | Analytics, import_id: str) -> None:
        self.rows += 1
        if isinstance(item, Unreadable):
            self.rejected.append((place, item.problem))
        elif isinstance(item, Analytics):
            if self._admit(place, len(item.json.encode())):
                self.analytics.append((place, item.json))
        else:
            message = to_message(item)
            message.import_id = import_id
            if self._admit(place, message.ByteSize()):
                self.events.append(item)
                self.messages.append((place, message))

    def _admit(self, place: Place, size: int) -> bool:
        if size > _BATCH_BYTES:
            self.rejected.append((place, f"the event is over {_BATCH_BYTES >> 20} MiB"))
            return False
        self.size += size
        return True


class Upload:
    """One run of `send`, with its totals of accepted, duplicate, ignored and rejected rows."""

    def __init__(
        self, mapper: RowMapper, options: FileOptions, key_id: str | None, http: Endpoint | None
    ) -> None:
        self._inputs = Inputs(mapper, options, key_id, http)
        self.totals = Counter(accepted=0, duplicates=0, ignored=0, rejected=0)

    @property
    def has_failed(self) -> bool:
        """Whether a row was rejected, or a folder's file of calls could not be read."""
        return bool(self.totals["rejected"] or self._inputs.unread)

    def send_files(self, paths: Sequence[Path], remote: GrpcClient) -> None:
        """Send each file in turn, and print the rejected rows, the totals and how to undo it."""
        finished = False
        try:
            with _progress() as bar:
                for reading in self._inputs.read(paths, bar, in_full=False):
                    self._send_reading(reading, remote, bar)
            finished = True
        finally:
            if finished or self.totals.total():
                print(", ".join(f"{count:,} {name}" for name, count in self.totals.items()))
            if self.totals["accepted"] or self.totals["duplicates"]:
                print(f"To undo: bardo-gateway void --import {self._inputs.import_id}")

    def preview_files(self, paths: Sequence[Path], validate: Validator) -> None:
        """Print how each file would be read, and what it holds, without sending it."""
        with _progress() as bar:
            for reading in self._inputs.read(paths, bar, in_full=True):
                preview = Preview(validate)
                for batch in _batches(reading, ""):
                    faults = preview.add(batch.events) if batch.events else {}
                    batch.rejected += [(batch.messages[i][0], why) for i, why in faults.items()]
                    ignored = sum(isinstance(event, OtherEvent) for event in batch.events)
                    accepted = batch.rows - len(batch.rejected) - ignored
                    self.totals.update(accepted=accepted, ignored=ignored)
                    self._reject(batch)
                print("", *preview.lines(), "", sep="\n")
        counts = "{accepted:,} to send, {ignored:,} ignored, {rejected:,} rejected"
        print(f"{counts.format_map(self.totals)}. Nothing was sent.")

    def _send_reading(self, reading: Reading, remote: GrpcClient, bar: Progress) -> None:
        task = bar.add_task("Sending", total=reading.size)
        has_analytics = False
        for batch in _batches(reading, self._inputs.import_id):
            self._send(remote.publish, batch.messages, batch)
            self._send(remote.publish_analytics, batch.analytics, batch)
            self._reject(batch)
            has_analytics |= bool(batch.analytics)
            bar.advance(task, batch.rows)
        bar.remove_task(task)
        if has_analytics:
            print(f"{reading.name}: its analytics.v2 events cannot be voided", file=sys.stderr)

    def _send(
        self, publish: Callable[[list[Any]], Receipt], items: list[tuple[Place, Any]], batch: _Batch
    ) -> None:
        if items:
            receipt = publish([item for _, item in items])
            batch.rejected += [(items[r.index][0], r.reason) for r in receipt.rejected]
            self.totals.update(
                accepted=receipt.accepted, duplicates=receipt.duplicates, ignored=receipt.ignored
            )

    def _reject(self, batch: _Batch) -> None:
        self.totals["rejected"] += len(batch.rejected)
        for (name, line), reason in sorted(batch.rejected):
            print(f"{name}, line {line}: {printable(reason)}", file=sys.stderr)


def _progress() -> Progress:
    console = Console(stderr=True)
    # What is printed meanwhile goes above the bar, unless standard output is a file or a pipe.
    is_shared = sys.stdout.isatty()
    return Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=is_shared
    )


def _batches(reading: Reading, import_id: str) -> Iterator[_Batch]:
    batch = _Batch()
    for place, item in reading.events:
        batch.add(place, item, import_id)
        if batch.rows == _BATCH_ROWS or batch.size >= _BATCH_BYTES:
            yield batch
            batch = _Batch()
    yield batch
