"""A user's file as text, whatever it was compressed or encoded with. It can be read many times."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TextIO

from gateway.errors import BadRequestError

_CHUNK_BYTES = 2**20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"PAR1": "Parquet",
    b"%PDF": "a PDF",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
}
# Western text has an accent here and there. Other scripts, and damaged UTF-8, have runs of them.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")


class TextFile:
    """A binary file read as text, with gzip undone and the encoding detected."""

    def __init__(self, file: IO[bytes], encoding: str | None = None) -> None:
        """Detect the compression and the encoding of `file`, which must be seekable."""
        self._file = file
        self._is_gzip = file.read(2) == b"\x1f\x8b"
        self.note: str | None = None
        """A message for the user if the encoding had to be guessed."""
        with self._bytes() as data:
            start = data.read(4096)
        for mark, kind in _NOT_TEXT.items():
            if start.startswith(mark):
                raise BadRequestError(f"it is {kind}: unpack it, or save it as CSV or JSON")
        marked = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
        self._encoding = marked or (
            _checked_encoding(encoding) if encoding else self._detect(start)
        )

    @contextmanager
    def open(self) -> Iterator[TextIO]:
        """Open the text from its start. Bytes that do not decode raise BadRequestError."""
        with self._bytes() as data:
            text = io.TextIOWrapper(data, self._encoding, newline="")
            try:
                yield text
            except UnicodeError:
                raise BadRequestError(
                    f"it is not {self._encoding} text: name its encoding with --encoding"
                ) from None
            finally:
                text.detach()

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        self._file.seek(0)
        try:
            yield gzip.GzipFile(fileobj=self._file, mode="rb") if self._is_gzip else self._file  # type: ignore[misc]
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise BadRequestError("its gzip data is damaged or cut short") from None

    def _detect(self, start: bytes) -> str:
        if start.count(0) > len(start) // 4:
            return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        decoder = codecs.getincrementaldecoder("utf-8")()
        is_utf8, is_western = True, True
        with self._bytes() as data:
            while chunk := data.read(_CHUNK_BYTES):
                is_western = is_western and (chunk.isascii() or not _NOT_WESTERN.search(chunk))
                try:
                    decoder.decode(chunk)
                except UnicodeError:
                    is_utf8 = False
        if is_utf8:
            return "utf-8"
        if not is_western:
            raise BadRequestError(
                "it is not UTF-8, and nothing in it says which code page it is: "
                "name that, as in --encoding cp1251 or --encoding shift_jis"
            )
        self.note = "it is not UTF-8, so it was read as Windows-1252; --encoding names another"
        return "cp1252"


def _checked_encoding(encoding: str) -> str:
    try:
        "".encode(encoding)
    except LookupError:
        raise BadRequestError(f"--encoding {encoding}: no such encoding") from None
    return encoding
