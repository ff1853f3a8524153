"""A user's file as rows of named values, whatever its format and encoding."""

import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Set
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from gateway.errors import BadRequestError
from gateway.tools.files.csv_rows import csv_rows, find_header
from gateway.tools.files.encoding import TextFile
from gateway.tools.files.json_rows import is_json_lines, json_lines, json_values, unwrapped
from gateway.tools.files.own_exports import is_csv_export
from gateway.tools.files.rows import Row, squash
from gateway.tools.files.typed_rows import parquet_rows, workbook_rows

_START_CHARACTERS = 2**18
_JSON_UNDER_A_NOTE = re.compile(r'\s*(```|//|/\*|#).*\s*[\[{]\s*["{]')
_PARQUET = b"PAR1"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class TableFile:
    """A CSV, JSON, JSON Lines, Parquet or spreadsheet file, whose rows can be read many times.

    Creating one, or reading it, raises BadRequestError if the file as a whole is unreadable.
    """

    def __init__(self, file: IO[bytes], encoding: str | None = None) -> None:
        """Detect the format of `file`, which must be seekable."""
        self._file = file
        file.seek(0)
        self._magic = file.read(4)
        file.seek(0)
        is_text = self._magic not in (_PARQUET, *_WORKBOOKS)
        self._text = TextFile(file, encoding) if is_text else None
        self.note = self._text.note if self._text else None
        """A message for the user if the encoding had to be guessed."""

    def rows(self, names: Iterable[str]) -> Iterator[Row]:
        """Yield the rows. `names` are column names that mark the header, in any spelling.

        A row's `values` is a dictionary by the file's own column names, or an Unreadable, or
        whatever else a JSON file has there. Times are text or numbers. Records that are wrapped in
        an object are rows, and so is each result of a time bucket, with the bucket's own members.
        """
        wanted = frozenset(map(squash, names))
        if self._text:
            return _text_rows(self._text, wanted)
        self._file.seek(0)
        if self._magic == _PARQUET:
            return parquet_rows(self._file)
        return workbook_rows(self._file, wanted)


def _text_rows(file: TextFile, wanted: Set[str]) -> Iterator[Row]:
    with file.open() as text:
        start = text.read(_START_CHARACTERS).lstrip("\ufeff")
    with file.open() as text:
        # A line break in an export's text can be followed by what looks like a line of JSON.
        if is_json_lines(start) and not is_csv_export(start.partition("\n")[0].split(",")):
            yield from unwrapped(json_lines(text), wanted)
        elif start.lstrip().startswith("{") or start.lstrip("[ \t\r\n")[:1] in ("{", "]", ""):
            yield from unwrapped(json_values(text), wanted)
        elif _JSON_UNDER_A_NOTE.match(start):
            raise BadRequestError("line 1 is not JSON: remove the comment or the code fence")
        else:
            yield from csv_rows(text, find_header(start, wanted))


@contextmanager
def open_seekable(path: Path) -> Iterator[IO[bytes]]:
    """Open the path, or standard input for `-`, as a seekable file.

    A pipe is copied to a temporary file, since it is read more than once.
    """
    try:
        file = sys.stdin.buffer if str(path) == "-" else path.open("rb")
    except OSError as error:
        raise BadRequestError(f"cannot read it: {error.strerror}") from None
    with file, tempfile.TemporaryFile() as copy:
        if not file.seekable():
            shutil.copyfileobj(file, copy)
            copy.seek(0)
        yield file if file.seekable() else copy


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of a BadRequestError from the block."""
    try:
        yield
    except BadRequestError as error:
        raise BadRequestError(f"{path}: {error}") from None
