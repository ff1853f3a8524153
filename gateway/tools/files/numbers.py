"""Numbers as spreadsheets write them. The whole file decides which mark is the decimal one."""

import re
import unicodedata
from typing import Literal

from gateway._support.text import excerpt
from gateway.errors import BadRequestError

DecimalMark = Literal[".", ","]

_DECORATION = re.compile(r"US\$|\$|USDC?|^'|(?<=\d)['\u2019\s](?=\d{3})")
_WRITTEN_WITH: dict[DecimalMark, re.Pattern[str]] = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d\d)*(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?"),
}


class NumberStyle:
    """The way that one file writes its numbers.

    Call `survey` with every number, then `settle`, then `plain`.
    """

    def __init__(self, mark: DecimalMark | None) -> None:
        self._mark = mark
        self._evidence: dict[DecimalMark, str] = {}
        self._doubt: str | None = None
        self._thousands: str | None = None
        """A count such as 2.000 between semicolons, whose point most likely marks thousands."""

    def survey(self, text: str, line: int, *, is_whole: bool, delimiter: str | None) -> None:
        """Note what one value shows, or leaves in doubt, about the file's decimal mark."""
        if "." not in text and "," not in text:
            return
        bare, place = _undecorated(text), f"{excerpt(text)} on line {line}"
        marks = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(bare)]
        if len(marks) == 2 and "e" in bare.lower():
            marks = [mark for mark in marks if mark in bare]  # an exponent replaces the thousands
        elif len(marks) == 2 and is_whole and not bare.endswith("000"):
            marks = [mark for mark in marks if mark not in bare]  # a count has no fraction
        if len(marks) == 1:
            self._evidence.setdefault(marks[0], place)
        elif marks and ("," in bare or delimiter == ";" or is_whole):
            self._doubt = self._doubt or place
            if is_whole and delimiter == ";" and "." in bare:
                self._thousands = self._thousands or place

    def settle(self) -> None:
        """Choose the decimal mark, or raise BadRequestError if the file leaves it in doubt."""
        fix = "say which with --decimal . or --decimal ,"
        if self._mark is None and len(self._evidence) == 2:
            point, comma = self._evidence["."], self._evidence[","]
            raise BadRequestError(f"{point} needs a decimal point, and {comma} a comma: {fix}")
        doubt = self._doubt if not self._evidence else "." in self._evidence and self._thousands
        if self._mark is None and doubt:
            raise BadRequestError(f"{doubt} may have a decimal or a thousands mark: {fix}")
        self._mark = self._mark or next(iter(self._evidence), ".")

    def plain(self, text: str) -> str:
        """Return the number as Python writes it, or raise ValueError if it is not a number."""
        if text.isdecimal() and text.isascii():
            return text.lstrip("0") or "0"
        bare, mark = _undecorated(text), self._mark or "."
        if not _WRITTEN_WITH[mark].fullmatch(bare):
            raise ValueError(f"{excerpt(text)} is not a number with {mark!r} as its decimal mark")
        try:
            return repr(float(bare.replace("," if mark == "." else ".", "").replace(",", ".")))
        except ValueError:
            raise ValueError(f"{excerpt(text)} is not a number") from None


def _undecorated(text: str) -> str:
    bare = _DECORATION.sub("", unicodedata.normalize("NFKC", text)).replace("\u2212", "-").strip()
    return f"-{bare[1:-1].strip()}" if bare.startswith("(") and bare.endswith(")") else bare
