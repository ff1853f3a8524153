"""The rows of a JSON, JSON Lines or CSV file, each with the line on which it starts."""

import csv
import io
import json
from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO, NamedTuple

from gateway.errors import BadRequestError
from gateway.events import Unreadable
from gateway.events.flat_json import load_json


class Row(NamedTuple):
    line: int
    values: object
    """A mapping, unless the file has something else there."""


def read_rows(file: BinaryIO) -> Iterator[Row]:
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    try:
        head = []
        for line in text:
            head.append(line)
            if line.strip():
                break
        first, lines = "".join(head).strip(), chain(head, text)
        if first.startswith("{") and first.endswith("}"):
            yield from _json_lines(lines)
        elif first.startswith(("{", "[")):
            yield from _json_document("".join(lines))
        else:
            yield from _csv(lines)
    except UnicodeError:
        raise BadRequestError("it is not UTF-8 text") from None


def _json_lines(lines: Iterator[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if line.strip():
            try:
                yield Row(number, load_json(line.encode()))
            except ValueError as error:
                yield Row(number, Unreadable(problem=f"not JSON: {error}"))


def _json_document(text: str) -> Iterator[Row]:
    decoder, line, counted = json.JSONDecoder(), 1, 0
    at = text.index("[") + 1 if text.lstrip().startswith("[") else 0
    while at < len(text):
        if text[at] in " \t\r\n,]":
            at += 1
            continue
        line, counted = line + text.count("\n", counted, at), at
        try:
            value, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise BadRequestError(f"line {error.lineno} is not JSON: {error.msg}") from None
        yield Row(line, value)


def _csv(lines: Iterator[str]) -> Iterator[Row]:
    reader = csv.reader(lines)
    header = next(reader, [])
    line = reader.line_num + 1
    for cells in reader:
        if len(cells) > len(header):
            yield Row(line, Unreadable(problem=f"{len(cells)} cells under {len(header)} headers"))
        elif cells:
            yield Row(line, {name: cell or None for name, cell in zip(header, cells, strict=False)})
        line = reader.line_num + 1
