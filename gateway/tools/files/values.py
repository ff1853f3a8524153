"""Turns a row's values into an event, in the way that its file writes numbers and dates."""

import re
from collections.abc import Mapping
from datetime import UTC, tzinfo
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec

from gateway.events import GolemEvent, Unreadable
from gateway.events.flat_json import parse_event
from gateway.events.schema import FIELDS, TYPE_BY_NAME
from gateway.tools.files.dates import DateOrder, DateStyle
from gateway.tools.files.numbers import DecimalMark, NumberStyle
from gateway.tools.files.record import Sum
from gateway.tools.files.rows import Row, squash

KINDS = {name: field.kind for name, field in FIELDS.items()} | {"type": str}
_TYPE_NAMES = {squash(name): kind.__name__ for name, kind in TYPE_BY_NAME.items()}
_NO_VALUE = frozenset(("", "null", "\\n", "n/a", "#n/a", "-", "\u2013", "\u2014"))
_NO_NUMBER = _NO_VALUE | {"na", "none"}  # as text, these can be real names
_TRUTHS = {"yes": True, "y": True, "t": True, "no": False, "n": False, "f": False}


class FileOptions(NamedTuple):
    """The user's options for reading a file. An option that is None is worked out from the file."""

    encoding: str | None = None
    decimal: DecimalMark | None = None
    dates: DateOrder | None = None
    zone: tzinfo = UTC
    start: int | None = None
    """The Unix milliseconds that times are counted from, if `dates` is a unit."""


class ValueStyle:
    """The way that one file writes its values.

    Call `survey` with every row, then `settle`, then `event`.
    """

    def __init__(self, options: FileOptions) -> None:
        self._numbers = NumberStyle(options.decimal)
        self._dates = DateStyle(options.dates, options.zone, options.start)

    def survey(self, fields: Mapping[str, Any], row: Row) -> None:
        """Note what one row shows about the file's dates and numbers."""
        for field, value in fields.items():
            for part in value.parts if isinstance(value, Sum) else (value,):
                if not isinstance(part, str):
                    continue
                if field == "timestamp":
                    if has_value(part):
                        self._dates.survey(part.strip(), row.line)
                elif (kind := KINDS[field]) in (int, float):
                    self._numbers.survey(
                        part, row.line, is_whole=kind is int, delimiter=row.delimiter
                    )

    def settle(self) -> None:
        """Choose how to read the file, or raise BadRequestError if it leaves that in doubt."""
        self._numbers.settle()
        self._dates.settle()

    def event(
        self, fields: Mapping[str, Any], constants: Mapping[str, str], *, trims_text: bool
    ) -> GolemEvent:
        """Return the event, or an Unreadable. With `trims_text`, text such as `NULL` is no value."""
        members: dict[str, Any] = {}
        for field, value in fields.items():
            try:
                if isinstance(value, Sum):
                    members[field] = self._sum(field, value)
                elif isinstance(value, str) and (trims_text or KINDS[field] is not str):
                    members[field] = self._value(field, value.strip())
                else:
                    members[field] = value
            except ValueError as error:
                return Unreadable(problem=f"{field}: {error}")
        members |= constants
        members["type"] = type_name(members.get("type"))
        event = parse_event(members)
        # A time that was read here is in milliseconds, even if it is small enough for seconds.
        millis = members.get("timestamp")
        was_read = isinstance(fields.get("timestamp"), str) and isinstance(millis, int)
        if was_read and event.timestamp not in (None, millis):
            return msgspec.structs.replace(event, timestamp=millis)
        return event

    def _value(self, field: str, text: str) -> object:
        kind = KINDS[field]
        if text.lower() in (_NO_VALUE if kind is str and field != "event_id" else _NO_NUMBER):
            return None
        if field == "timestamp":
            return self._dates.millis(text)
        if kind is list:
            return re.findall(r"""[^\s,;"'\[\]]+""", text)
        if kind is bool:
            return _TRUTHS.get(text.lower(), text)
        return text if kind is str else self._numbers.plain(text)

    def _sum(self, field: str, total: Sum) -> float | None:
        parts = [self._value(field, p.strip()) if isinstance(p, str) else p for p in total.parts]
        try:
            # Decimals keep 0.1 + 0.2 at 0.3.
            numbers = [Decimal(str(part)) for part in parts if part is not None]
            return float(sum(numbers) * total.factor) if numbers else None
        except ArithmeticError:
            raise ValueError("a part of the sum is not a number") from None


def type_name(name: object) -> object:
    """Return the proper spelling of an event type's name, or anything else as it is."""
    return _TYPE_NAMES.get(squash(name), name) if isinstance(name, str) else name


def is_blank(value: object) -> bool:
    """Return whether a cell of text is empty, or holds a word such as `NULL`."""
    return isinstance(value, str) and value.strip().lower() in _NO_VALUE


def has_value(value: object) -> bool:
    """Return whether a number or a time is there, and is not blank or a word such as `N/A`."""
    return value.strip().lower() not in _NO_NUMBER if isinstance(value, str) else value is not None
