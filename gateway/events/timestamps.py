"""Timestamps are integer Unix milliseconds everywhere inside the gateway.

A sender's number is in seconds if it is below `SECONDS_BELOW`. That is decided once, where the
number is decoded: text can name a time before March 1973, whose milliseconds are as small.
"""

import math
import re
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LEAP_SECOND = re.compile(r"(\d\d:\d\d):60")
SECONDS_BELOW = 10**11


def to_millis(moment: datetime) -> int:
    """Convert a datetime that has a time zone to Unix milliseconds, rounding down."""
    return (moment - _EPOCH) // timedelta(milliseconds=1)


def from_millis(millis: int, zone: tzinfo = UTC) -> datetime:
    """Convert Unix milliseconds to a datetime in `zone`."""
    return (_EPOCH + timedelta(milliseconds=millis)).astimezone(zone)


EARLIEST = to_millis(datetime(1, 1, 1, tzinfo=UTC))


def parse_rfc3339(text: str, zone: tzinfo = UTC) -> int:
    """Parse a date or an RFC 3339 time into Unix milliseconds.

    `zone` applies if the text names none. Raises ValueError if the text is neither.
    """
    moment = datetime.fromisoformat(_LEAP_SECOND.sub(r"\1:59", text.strip().upper()))
    return to_millis(moment if moment.tzinfo else moment.replace(tzinfo=zone))


def is_in_seconds(sent: Any) -> Any:  # noqa: ANN401
    """Return whether a sender's Unix time is in seconds. For an array of times, return a mask."""
    return (sent > -SECONDS_BELOW) & (sent < SECONDS_BELOW)


def parse_timestamp(value: object) -> int:
    """Convert Unix milliseconds, Unix seconds or RFC 3339 text to Unix milliseconds.

    A number below 1e11 is read as seconds. Raises ValueError if the value is not a time.
    """
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            return parse_rfc3339(str(value))
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 2**62:
        raise ValueError("not a time")
    return round(value * 1000) if is_in_seconds(value) else math.floor(value)
