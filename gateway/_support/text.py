"""Cutting and escaping that make users' text safe in fields, terminals, messages and CSV."""

import csv
import io
from collections.abc import Iterable, Sequence

MAX_TEXT_BYTES = 256
"""The longest text, in bytes of UTF-8, that a field of an event may hold."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def truncate(text: str) -> str:
    """Return text cut to MAX_TEXT_BYTES, between characters. A lone surrogate becomes `?`."""
    return text[:MAX_TEXT_BYTES].encode(errors="replace")[:MAX_TEXT_BYTES].decode(errors="ignore")


def printable(value: object) -> str:
    """Return text for a terminal, with control characters escaped so that none moves the cursor."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def excerpt(value: object, limit: int = 60) -> str:
    """Return a quoted form of the value for an error message, cut to `limit` characters."""
    text = repr(value[: limit + 1] if isinstance(value, str) else value)
    return text if len(text) <= limit else f"{text[:limit]}..."


def counted(count: int, one: str, several: str | None = None) -> str:
    """Return a number with the words that agree with it: `1 call` or `2,000 calls`."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Return the rows as CSV, escaping any text that a spreadsheet would take for a formula."""
    out = io.StringIO()
    csv.writer(out).writerows([_csv_cell(cell) for cell in row] for row in rows)
    return out.getvalue()


def _csv_cell(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
