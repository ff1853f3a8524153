"""Timestamps are integer Unix milliseconds everywhere inside the gateway."""

import math
import re
from datetime import UTC, datetime, timedelta, tzinfo

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LEAP_SECOND = re.compile(r"(\d\d:\d\d):60")
_SECONDS_BELOW = 1e11


def to_millis(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(milliseconds=1)


def from_millis(millis: int, zone: tzinfo = UTC) -> datetime:
    return (_EPOCH + timedelta(milliseconds=millis)).astimezone(zone)


EARLIEST = to_millis(datetime(1, 1, 1, tzinfo=UTC))


def parse_rfc3339(text: str, zone: tzinfo = UTC) -> int:
    """A date or a time; `zone` applies where the text names none. Raises ValueError."""
    moment = datetime.fromisoformat(_LEAP_SECOND.sub(r"\1:59", text.strip().upper()))
    return to_millis(moment if moment.tzinfo else moment.replace(tzinfo=zone))


def parse_timestamp(value: object) -> int:
    """Unix milliseconds, Unix seconds (below 1e11) or RFC 3339. Raises ValueError."""
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            return parse_rfc3339(str(value))
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 2**62:
        raise ValueError("not a time")
    return round(value * 1000) if abs(value) < _SECONDS_BELOW else math.floor(value)
