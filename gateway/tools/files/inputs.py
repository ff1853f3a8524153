"""Reads the files and folders that `send` is given, and tells the user how."""

import hashlib
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from rich.progress import Progress, TaskID

from gateway._support.text import counted, printable
from gateway.client.endpoint import Endpoint
from gateway.errors import BadRequestError
from gateway.events import GolemEvent
from gateway.tools.files.folders import files_beneath
from gateway.tools.files.mapping import RowMapper
from gateway.tools.files.overlap import overlap_warnings
from gateway.tools.files.reader import Analytics, EventFile, NoCallsError
from gateway.tools.files.sessions.calls import QUIET_SECONDS, SessionCalls, agent_of
from gateway.tools.files.table import naming, open_seekable
from gateway.tools.files.values import FileOptions

Place = tuple[str, int]
"""A file's name, and a line of it."""

_SHOWN_SKIPS = 5


class Reading(NamedTuple):
    """The events of one file, or of all the session files."""

    name: str
    events: Iterable[tuple[Place, GolemEvent | Analytics]]
    size: int


class _Input(NamedTuple):
    path: Path
    folder: Path | None
    """The folder that it was found in, if the user did not name the file."""
    size: int
    pipe: IO[bytes] | None
    """The content, if the path cannot be opened twice."""


class Inputs:
    """The files of one import.

    A file that the user names must be readable. A folder's file that holds no calls is skipped.
    """

    def __init__(
        self, mapper: RowMapper, options: FileOptions, key_id: str | None, http: Endpoint | None
    ) -> None:
        self._mapper = mapper
        self._options = options
        self._http = http
        flags = (mapper.flags, tuple(map(str, options)), key_id)
        self._digest = hashlib.blake2b(repr(flags).encode(), digest_size=8)
        self._skipped: list[str] = []
        self.unread = 0
        """How many of the folders' files have calls and could not be read."""

    @property
    def import_id(self) -> str:
        """A digest of the flags and of all the files, once the first has been read."""
        return self._digest.hexdigest()

    def read(self, paths: Sequence[Path], bar: Progress, *, in_full: bool) -> Iterator[Reading]:
        """Yield each table in turn, and then the calls of all the session files together."""
        with ExitStack() as held, closing(SessionCalls(self._mapper)) as sessions:
            inputs = self._list(paths, held, bar)
            task = bar.add_task("Reading", total=sum(found.size for found in inputs))
            done = 0
            unused_folders: dict[Path | None, None] = {p: None for p in paths if p.is_dir()}
            for found in inputs:
                name = printable(found.path)
                with naming(found.path), ExitStack() as opened:
                    file = found.pipe or opened.enter_context(open_seekable(found.path))
                    # With --map, the user says how a file that they name is to be read.
                    is_table = self._mapper.has_maps and not found.folder
                    if agent := None if is_table else agent_of(file):
                        advance = partial(_advance, bar, task, done, file)
                        notes = sessions.add(name, file, agent, advance, _is_growing(found))
                        _say(name, notes, sys.stderr)
                        unused_folders.pop(found.folder, None)
                    elif rows := self._table(name, file, found, in_full=in_full):
                        yield Reading(name, _placed(found.path, rows), rows.row_count)
                        unused_folders.pop(found.folder, None)
                done += found.size
                bar.update(task, completed=done)
            bar.remove_task(task)
            self._say_skipped(in_full=in_full)
            for line in sessions.choose():
                print(line, file=sys.stderr)
            if sessions.count:
                yield Reading("The session files", sessions.events(), sessions.count)
            if unused_folders:
                names = ", ".join(map(printable, unused_folders))
                raise BadRequestError(f"{names}: no file beneath it has calls that can be read")

    def _list(self, paths: Sequence[Path], held: ExitStack, bar: Progress) -> list[_Input]:
        """Return every file, after its content has gone into the import's id."""
        listed: list[tuple[Path, Path | None]] = []
        for path in paths:
            is_folder = str(path) != "-" and path.is_dir()
            listed += [(f, path) for f in files_beneath(path)] if is_folder else [(path, None)]
        inputs = []
        task = bar.add_task("Finding files", total=len(listed))
        for path, folder in listed:
            with naming(path), ExitStack() as opened:
                file = opened.enter_context(open_seekable(path))
                self._digest.update(hashlib.file_digest(file, "sha256").digest())  # type: ignore[call-overload]
                is_pipe = str(path) == "-" or not path.is_file()
                inputs.append(_Input(path, folder, file.tell(), file if is_pipe else None))
                if is_pipe:  # Files are closed, since they may be many.
                    held.push(opened.pop_all())
            bar.advance(task)
        bar.remove_task(task)
        return inputs

    def _table(
        self, name: str, file: IO[bytes], found: _Input, *, in_full: bool
    ) -> EventFile | None:
        """Survey a file, say how it is read, and warn of what may surprise."""
        try:
            rows = EventFile(file, self._mapper, self._options)
            if found.folder and not rows.survey.has_events:
                raise NoCallsError("no row has a type of event, or tokens and a time")
            rows.survey.check_usage()
        except BadRequestError as error:
            if not found.folder:
                raise
            if isinstance(error, NoCallsError):
                self._skipped.append(f"{name}: skipped: {printable(error)}")
            else:
                self.unread += 1
                _say(name, [f"not sent: {error}"], sys.stderr)
            return None
        _say(name, rows.survey.mapping(in_full=in_full), sys.stdout if in_full else sys.stderr)
        _say(name, filter(None, (rows.note, *rows.survey.warnings())), sys.stderr)
        if not rows.row_count:
            _say(name, ["it has no rows"], sys.stderr)
        if rows.survey.has_totals:
            events = (event for _, event in rows.events())
            _say(name, overlap_warnings(events, self._http), sys.stderr)
        return rows

    def _say_skipped(self, *, in_full: bool) -> None:
        if in_full or len(self._skipped) <= _SHOWN_SKIPS:
            lines = self._skipped
        else:
            files = counted(len(self._skipped), "file")
            lines = [f"Skipped {files} without calls; --dry-run names them, with the reasons"]
        for line in lines:
            print(line, file=sys.stderr)


def _is_growing(found: _Input) -> bool:
    return bool(found.pipe) or time.time() - found.path.stat().st_mtime < QUIET_SECONDS


def _advance(bar: Progress, task: TaskID, done: int, file: IO[bytes]) -> None:
    bar.update(task, completed=done + file.tell())


def _placed(path: Path, rows: EventFile) -> Iterator[tuple[Place, GolemEvent | Analytics]]:
    name = printable(path)
    with naming(path):
        yield from (((name, line), event) for line, event in rows.events())


def _say(name: str, lines: Iterable[str], out: IO[str]) -> None:
    for line in lines:
        print(f"{name}: {printable(line)}", file=out)
