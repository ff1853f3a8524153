"""The rows of a JSON or JSON Lines file."""

import json
import re
from collections.abc import Iterable, Iterator, Set
from typing import Literal, TextIO

from gateway.errors import BadRequestError
from gateway.events import Unreadable
from gateway.events.flat_json import LENIENT_JSON, load_item
from gateway.tools.files import langfuse
from gateway.tools.files.rows import MAX_ROW_CHARACTERS, Row, squash

_BETWEEN_VALUES = re.compile(r"[\s,\[\]\ufeff\x1a]*")
_CHUNK_CHARACTERS = 2**16
_WRAPPER_START = re.compile(
    r'\{(\s*"[^"]*"\s*:\s*("[^"]*"|[\w.+-]+)\s*,)*'
    r'\s*"(data|results|records|rows|items|events|logs)"\s*:\s*\['
)
_PAGE_MEMBERS = frozenset(("count", "error", "requestid"))  # fields, but also said of a whole page
_BUCKET_STARTS = frozenset(("start_time", "starting_at"))


def is_json_lines(start: str) -> bool:
    """Return whether the start of a file looks like JSON Lines.

    Any of the first five lines may hold the whole object that shows it, so a first line that was
    cut short loses only that line.
    """
    lines = start.strip().splitlines()[:5]
    return not start.lstrip().startswith("[") and any(
        line.startswith("{") and isinstance(load_item(line.encode()), dict) for line in lines
    )


def json_lines(text: TextIO) -> Iterator[Row]:
    """Yield a row for each line that is not blank. An overlong line is an Unreadable."""
    for number, line in enumerate(iter(lambda: text.readline(MAX_ROW_CHARACTERS), ""), 1):
        if len(line) == MAX_ROW_CHARACTERS:
            while line and line[-1] not in "\r\n":
                line = text.readline(MAX_ROW_CHARACTERS)
            yield Row(number, Unreadable(problem="the line is over 4 MiB"))
        elif content := line.strip().strip("\ufeff\x1a"):
            yield Row(number, load_item(content.encode()))


def json_values(text: TextIO) -> Iterator[Row]:
    """Yield the items of an array, or objects that follow one another.

    About one value is in memory at a time. Of a wrapper that is too large, the records are given.
    """
    buffer, at, line, has_ended = "", 0, 1, False
    place: Literal["outside", "records", "after", "rest"] = "outside"  # of such a wrapper
    while True:
        start = _BETWEEN_VALUES.match(buffer, at).end()  # type: ignore[union-attr]
        if place == "records" and "]" in buffer[at:start]:
            place = "after"
        line, at = line + buffer.count("\n", at, start), start
        if place == "after" and at < len(buffer):  # Read its other members as an object.
            buffer, at, place = "{" + buffer[at:], 0, "rest"
        try:
            value, end = LENIENT_JSON.raw_decode(buffer, at)
        except (json.JSONDecodeError, RecursionError) as error:
            if has_ended and at == len(buffer) and place == "outside":
                return
            is_too_large = len(buffer) - at > MAX_ROW_CHARACTERS
            wrapper = _WRAPPER_START.match(buffer, at) if is_too_large else None
            if wrapper and place == "outside":
                line, at, place = line + wrapper[0].count("\n"), wrapper.end(), "records"
                continue
            if has_ended or is_too_large:
                line += buffer.count("\n", at, getattr(error, "pos", at))
                cause = getattr(error, "msg", "nested too deeply")
                raise BadRequestError(f"line {line} is not JSON: {cause}") from None
        else:
            if end < len(buffer) or has_ended:  # a number might go on in the next chunk
                if place == "rest":
                    place = "outside"
                else:
                    yield Row(line, value)
                line, at = line + buffer.count("\n", at, end), end
                continue
        more = text.read(max(_CHUNK_CHARACTERS, len(buffer) - at))
        buffer, at, has_ended = buffer[at:] + more, 0, not more


def unwrapped(rows: Iterable[Row], wanted: Set[str]) -> Iterator[Row]:
    """Yield the rows, with each page of an API's reply replaced by the records in it."""
    for row in rows:
        for record in _records(row.values, wanted):
            results = record.get("results") if isinstance(record, dict) else None
            if observations := langfuse.observations(record):
                yield from (Row(row.line, observation) for observation in observations)
            elif (
                isinstance(record, dict)
                and _are_records(results)
                and _BUCKET_STARTS & record.keys()
            ):
                bucket = {name: value for name, value in record.items() if name != "results"}
                yield from (Row(row.line, bucket | result) for result in record["results"])
            else:
                yield Row(row.line, record)


def _records(value: object, wanted: Set[str]) -> list[object]:
    """Return the one list of objects in a wrapper, or else the value alone.

    An object that has any of the `wanted` names is a record itself.
    """
    if not isinstance(value, dict) or "schemaVersion" in value or langfuse.observations(value):
        return [value]
    lists = {name: items for name, items in value.items() if _are_records(items)}
    if not lists:
        return [value]
    own = wanted & set(map(squash, value.keys() - lists.keys()))
    if own - _PAGE_MEMBERS or (own and "data" not in lists):
        return [value]
    filled = [items for items in lists.values() if items]
    if len(filled) == 1:
        return list(filled[0])
    return [] if not filled and "data" in lists else [value]


def _are_records(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)
