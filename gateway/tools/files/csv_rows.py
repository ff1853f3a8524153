"""The rows of a delimited file, under a header that may have a title above it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Set
from itertools import islice
from typing import NamedTuple, TextIO

from gateway._support.text import counted
from gateway.errors import BadRequestError
from gateway.events import Unreadable
from gateway.tools.files.own_exports import is_csv_export
from gateway.tools.files.rows import MAX_ROW_CHARACTERS, Row, squash

_HEADER_WITHIN_ROWS = 50
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum):?", re.IGNORECASE)
_FIGURE = re.compile(r"\W*(\d[\d.,'\s]*([eE][-+]?\d+)?)?\W*([A-Z]{3})?")
_TIME_OF_DAY = re.compile(r"\d:\d\d")
_FORCED_TEXT = re.compile(r'="(.*)"')  # how spreadsheets are made to keep leading zeros


class Header(NamedTuple):
    """A file's delimiter, the index of its header row, and its column names."""

    delimiter: str
    row: int
    names: list[str]
    known: int
    """How many of the names were looked for."""


def find_header(start: str, wanted: Set[str]) -> Header:
    """Return the first row that has the most of the `wanted` names, trying each delimiter.

    The `wanted` names must already be normalised by `squash`.
    """
    csv.field_size_limit(MAX_ROW_CHARACTERS)
    readers = {
        delimiter: csv.reader(
            io.StringIO(start, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        for delimiter in ",;\t|"
    }
    return best_header(readers, wanted)


def best_header(readers: Mapping[str, Iterable[list[str]]], wanted: Set[str]) -> Header:
    """Return the first row that has the most of the `wanted` names, from rows by delimiter."""
    candidates = []
    for delimiter, reader in readers.items():
        for row, cells in enumerate(islice(reader, _HEADER_WITHIN_ROWS)):
            names = [cell.strip() for cell in cells]
            known = len(wanted & set(map(squash, names)))
            filled = len([name for name in names if name])
            score = (known, filled, -row)
            candidates.append((score, Header(delimiter, row, names, known)))
    header = max(candidates, key=lambda candidate: candidate[0])[1]
    for name, count in Counter(map(squash, header.names)).items():
        if count > 1 and name in wanted:
            raise BadRequestError(f"{count} columns are named {name}: rename all but one")
    return header


def csv_rows(text: TextIO, header: Header) -> Iterator[Row]:
    """Yield the rows below the header, skipping blank rows and repeated headers.

    A malformed row has an Unreadable as its values. Cells are trimmed, except in a gateway's export.
    """
    is_exact = is_csv_export(header.names)
    last_line = ""

    def lines() -> Iterator[str]:
        nonlocal last_line
        while last_line := text.readline(MAX_ROW_CHARACTERS):
            yield last_line if is_exact else last_line.strip("\ufeff\x1a")

    reader = csv.reader(lines(), delimiter=header.delimiter, skipinitialspace=True)
    squashed, line = list(map(squash, header.names)), 1
    try:
        for index, raw in enumerate(reader):
            cells = list(map(trimmed, raw))
            # Joined exports repeat their header.
            is_header = len(cells) == len(squashed) and all(
                squash(cell) == name for cell, name in zip(cells, squashed, strict=True)
            )
            if index > header.row and any(cells) and not is_header:
                problem = _problem(cells, header.names, last_line)
                values = dict(zip(header.names, raw if is_exact else cells, strict=False))
                yield Row(
                    line, Unreadable(problem=problem) if problem else values, header.delimiter
                )
            line = reader.line_num + 1
    except csv.Error as error:
        raise BadRequestError(f"line {line} is not CSV: {error}") from None


def is_totals(cells: list[str]) -> bool:
    """Return whether a row, which is not blank, is labelled as the sum of the others.

    The label may be somebody's name. "Sum" often is, so any date or other name shows that row to be
    a call. Beside "Total" those may describe a subtotal, so it takes a time of day.
    """
    label, *others = filter(None, cells)
    if label.lower() == "sum":
        return all(map(_FIGURE.fullmatch, others))
    return bool(_TOTAL.fullmatch(label)) and not any(map(_TIME_OF_DAY.search, others))


def trimmed(text: str) -> str:
    """Return a cell without the spaces around it, or the formula that keeps it text."""
    found = _FORCED_TEXT.fullmatch(text) if text.startswith("=") else None
    return (found[1] if found else text).strip()


def _problem(cells: list[str], names: list[str], last_line: str) -> str | None:
    if not last_line:
        return "a quotation mark is never closed, so the rest of the file is one cell"
    if any(cells[len(names) :]):
        return f"{len(cells)} cells under {counted(len(names), 'header')}"
    if is_totals(cells):
        return "a row of totals, which would count everything twice"
    if len(cells) < len(names) and (len(cells) == 1 or last_line[-1] not in "\r\n"):
        return f"{len(cells)} of {len(names)} cells: a note, or a row that was cut short"
    return None
