"""One session file as decoded lines, and the form in which a reader gives its calls."""

import gzip
import hashlib
import io
import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from itertools import islice
from types import SimpleNamespace
from typing import IO, Any, NamedTuple, TypeVar

import msgspec

from gateway.events import GolemEvent
from gateway.events.timestamps import parse_timestamp

MAX_LINE_BYTES = 32 * 2**20
_LONGEST_CALL_MILLIS = 3_600_000
_ZSTD = b"\x28\xb5\x2f\xfd"

_Line = TypeVar("_Line")


class Copy(NamedTuple):
    """One file's account of a call. Other files, or later lines, may have the same call."""

    key: str
    """What all its copies have in common."""
    line: int
    events: Sequence[GolemEvent]
    is_open: bool = False
    """Whether nothing in the file shows that the reply has ended."""
    is_side_chain: bool = False
    message: str | None = None
    """The message, if a side chain may replay it under another key."""


class SessionFile:
    """A file of JSON Lines, perhaps compressed, which keeps count of what could not be read."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.unreadable = self.first_unreadable = self.inherited = 0
        self.is_damaged = False

    def lines(
        self, shape: type[_Line], call_mark: bytes, most: int | None = None
    ) -> Iterator[tuple[int, _Line]]:
        """Yield each line that has the shape, with its number, from the first `most` or from all.

        Any other is noted if it is not JSON, or has the `call_mark` and so may be a call.
        """
        decode = msgspec.json.Decoder(shape).decode
        for number, text in enumerate(islice(self._texts(), most), 1):
            try:
                yield number, _decoded(decode, text)
            except msgspec.ValidationError:
                if call_mark in text:
                    self.note_unreadable(number)
            except (ValueError, RecursionError):
                if text.strip():
                    self.note_unreadable(number)

    def note_unreadable(self, line: int) -> None:
        """Count a line that is left out."""
        self.unreadable += 1
        self.first_unreadable = self.first_unreadable or line

    def _texts(self) -> Iterator[bytes]:
        """Yield the lines. One that is too long is cut short, and so is not JSON."""
        try:
            data = _unpacked(self._file)
            while text := data.readline(MAX_LINE_BYTES):
                yield text
                while len(text) == MAX_LINE_BYTES and not text.endswith(b"\n"):
                    text = data.readline(MAX_LINE_BYTES)
        except (OSError, EOFError, zlib.error):
            self.is_damaged = True


class Agent(NamedTuple):
    """A program whose session files are read."""

    name: str
    writes: Callable[[dict[str, Any]], bool]
    """Whether a line is one of its own."""
    copies: Callable[[SessionFile], Iterator[Copy]]


def millis_of(time: object) -> int | None:
    """Return a line's time, or None if it has none."""
    try:
        if isinstance(time, str) and time.endswith("Z"):  # as on nearly every line, and far quicker
            return round(datetime.fromisoformat(time).timestamp() * 1000)
        return parse_timestamp(time)
    except (ValueError, OverflowError):
        return None


def latency(start: int | None, end: int) -> int | None:
    """Return the time from the request's last input to the reply's end, if that is plausible."""
    return end - start if start is not None and 0 < end - start <= _LONGEST_CALL_MILLIS else None


def call_id(client: str, *parts: object) -> str:
    """Return the id of the call that has these parts. It must stay the same in every release."""
    return f"{client}:{hashlib.blake2b(repr(parts).encode(), digest_size=16).hexdigest()}"


def without_folders(name: str | None) -> str | None:
    """Return the name without its folders, if it is the path of a local model."""
    is_path = name and (name.startswith(("/", "~", "./")) or "\\" in name)
    return name.replace("\\", "/").rpartition("/")[2] if name and is_path else name


def _decoded(decode: Callable[[bytes], _Line], text: bytes) -> _Line:
    try:
        return decode(text)
    except msgspec.ValidationError:
        raise
    except ValueError:  # JavaScript writes half a surrogate pair where it cuts a text short.
        value = json.loads(text.decode("utf-8-sig", "replace"))
        return decode(json.dumps(value, ensure_ascii=False).encode(errors="replace"))


def _unpacked(file: IO[bytes]) -> IO[bytes]:
    file.seek(0)
    magic = file.read(4)
    file.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file, mode="rb")  # type: ignore[return-value]
    if magic != _ZSTD:
        return file
    import pyarrow as pa

    # Arrow closes what it reads from, and the file is read more than once.
    borrowed = SimpleNamespace(read=file.read, close=lambda: None, closed=False)
    return io.BufferedReader(pa.CompressedInputStream(pa.PythonFile(borrowed, "r"), "zstd"))
