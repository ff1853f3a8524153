"""Times as people write them. The whole file decides whether the day or the month comes first."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal

from dateutil import parser

from gateway._support.text import excerpt
from gateway.errors import BadRequestError
from gateway.events.timestamps import parse_rfc3339, parse_timestamp, to_millis

DateOrder = Literal["dmy", "mdy", "ymd", "excel", "unix", "seconds", "milliseconds"]

_NUMBER = re.compile(r"-?\d+([.,]\d+)?")
_ROUNDED = re.compile(r"\d[.,]\d{1,8}[eE]\+?\d+")
_SHORT_DATE = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_COMPACT_DATE = re.compile(r"20\d\d[01]\d[0-3]\d(\d{6})?")
_NAMED_OFFSET = re.compile(r"(GMT|UTC) ?(?=[-+]\d)")  # dateutil would turn the sign around
_EXCEL_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001
_EXCEL_DAYS = range(36_526, 73_051)  # the years 2000 to 2099
_YEAR_2000_SECONDS = 946_684_800
_UNIT_MILLIS = {"seconds": 1000, "milliseconds": 1}
_DIFFERENT_DEFAULTS = (datetime(2001, 1, 1), datetime(2002, 3, 3))  # noqa: DTZ001


class DateStyle:
    """The way that one file writes its dates.

    Call `survey` with every time, then `settle`, then `millis`.
    """

    def __init__(self, order: DateOrder | None, zone: tzinfo, start: int | None = None) -> None:
        if (order in _UNIT_MILLIS) != (start is not None):
            raise BadRequestError("--start goes with --dates seconds or --dates milliseconds")
        self._start = start
        self._order = order
        self._zone = zone
        self._evidence: dict[DateOrder, str] = {}
        self._doubt: str | None = None
        self._small_number: str | None = None
        self._has_real_times = False

    def survey(self, text: str, line: int) -> None:
        """Note what one value shows, or leaves in doubt, about the file's date order."""
        place = f"{excerpt(text)} on line {line}"
        if not _NUMBER.fullmatch(text) or _number(text) >= _YEAR_2000_SECONDS:
            self._has_real_times = True
        elif _number(text) // 1 not in _EXCEL_DAYS and not _COMPACT_DATE.fullmatch(text):
            self._small_number = self._small_number or place
        if found := _SHORT_DATE.match(text):
            first, second = int(found[1]), int(found[3])
            if len(found[4]) == 2 and found[2] == "-":
                doubt = "may start with the year or the day: pass --dates ymd, dmy or mdy"
            elif first > 12 or second > 12 or found[2] == ".":
                self._evidence.setdefault("mdy" if second > 12 else "dmy", place)
                return
            elif first == second:
                return
            else:
                doubt = "may start with the day or the month: pass --dates dmy or --dates mdy"
        elif _COMPACT_DATE.fullmatch(text):
            doubt = "may be a date or Unix time: pass --dates ymd or --dates unix"
        elif _NUMBER.fullmatch(text) and _number(text) // 1 in _EXCEL_DAYS:
            doubt = "may be a spreadsheet's day or Unix time: pass --dates excel or --dates unix"
        else:
            return
        self._doubt = self._doubt or f"{place} {doubt}"

    def settle(self) -> None:
        """Choose the date order, or raise BadRequestError if the file leaves it in doubt."""
        if self._order is None and self._small_number and not self._has_real_times:
            raise BadRequestError(
                f"{self._small_number} is too small for a date: if times count from a start, pass "
                "--start TIME with --dates seconds or --dates milliseconds, or else --dates unix"
            )
        if self._order is None and len(self._evidence) == 2:
            raise BadRequestError(
                f"{self._evidence['dmy']} starts with the day, and {self._evidence['mdy']} with "
                "the month: say which is right with --dates dmy or --dates mdy"
            )
        if self._order is None and self._doubt and not self._evidence:
            raise BadRequestError(self._doubt)
        self._order = self._order or next(iter(self._evidence), None)

    def millis(self, text: str) -> int:
        """Return the time in Unix milliseconds, or raise ValueError if it cannot be read."""
        if _ROUNDED.fullmatch(text):
            raise ValueError(f"{excerpt(text)} has lost digits, as a spreadsheet rounds them")
        try:
            return self._read(text)
        except (ValueError, ArithmeticError):
            raise ValueError(
                f"{excerpt(text)} is not a whole date, or its zone is unknown"
            ) from None

    def _read(self, text: str) -> int:
        if self._start is not None:
            return self._start + round(_number(text) * _UNIT_MILLIS[str(self._order)])
        if _NUMBER.fullmatch(text) and not (self._order == "ymd" and _COMPACT_DATE.fullmatch(text)):
            if self._order != "excel":
                return parse_timestamp(_number(text))
            since = timedelta(milliseconds=round(_number(text) * 86_400_000))
            return to_millis((_EXCEL_EPOCH + since).replace(tzinfo=self._zone))
        with suppress(ValueError):
            return parse_rfc3339(text, self._zone)
        if found := _SHORT_DATE.match(text):
            # Order the parts here: dateutil would swap a day and a month that do not fit the order.
            parts = dict(zip(self._order or "dmy", map(int, found.group(1, 3, 4)), strict=True))
            year = parts["y"] + (2000 if parts["y"] < 100 else 0)
            text = datetime(year, parts["m"], parts["d"]).date().isoformat() + text[found.end() :]  # noqa: DTZ001
        text = _NAMED_OFFSET.sub("", text[:100])
        # Two defaults give different results only if the text leaves out part of the date.
        first, second = (
            parser.parse(text, default=day, tzinfos=self._resolve_zone)
            for day in _DIFFERENT_DEFAULTS
        )
        if first != second:
            raise ValueError("part of the date is missing")
        return to_millis(first)

    def _resolve_zone(self, name: str | None, offset: int | None) -> tzinfo:
        if offset is not None:
            return timezone(timedelta(seconds=offset)) if offset else UTC
        if name:
            raise ValueError("abbreviations such as CST name several zones")
        return self._zone


def _number(text: str) -> float:
    return float(text.replace(",", "."))
