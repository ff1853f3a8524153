"""Finds the events of a batch that must be rejected, and says why."""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from gateway.events import OtherEvent, Unreadable
from gateway.events.batch import EventBatch, Mask, text_lengths
from gateway.events.fields import Range
from gateway.events.schema import FIELDS
from gateway.events.timestamps import EARLIEST
from gateway.pipeline.times import times_of

MAX_TEXT_BYTES = 256
MAX_AHEAD_MILLIS = 86_400_000
_NOT_LIMITED = ("error", "error_message", "problem")  # an overlong error is cut, not refused


class Cause(StrEnum):
    """The reason for a rejection, from a fixed list that can serve as a metric label."""

    MALFORMED = "malformed"
    NUMBER = "bad_number"
    TEXT = "string_too_long"
    TIME = "bad_timestamp"
    TENANT = "wrong_tenant"


class Fault(NamedTuple):
    """The cause of an event's rejection, and the explanation that its sender gets."""

    cause: Cause
    reason: str


def find_faults(batch: EventBatch, now_millis: int) -> dict[int, Fault]:
    """Return the first fault of each invalid row, by row number.

    The checks run on whole columns, so Python loops only over the invalid rows.
    """
    faults: dict[int, Fault] = {}
    is_known_type = ~batch.is_type(OtherEvent)

    def rows(bad: Mask) -> list[int]:
        return [row for row in np.flatnonzero(bad & is_known_type).tolist() if row not in faults]

    if "problem" in batch:
        problems = batch.column("problem").to_pylist()
        for row in rows(batch.is_type(Unreadable)):
            faults[row] = Fault(Cause.MALFORMED, problems[row])

    # In the schema's order, so that an event's reason does not depend on the rest of its batch.
    for name in filter(batch.columns.__contains__, FIELDS):
        field = FIELDS[name]
        if field.range:
            values = batch.numbers(name)
            low, high = field.range
            if not (values.min() >= low and values.max() <= high):  # NaN fails both
                for row in rows(~((values >= low) & (values <= high))):
                    reason = f"{name} {_describe(values[row].item(), field.range)}"
                    faults[row] = Fault(Cause.NUMBER, reason)
        elif field.kind is str and name not in _NOT_LIMITED:
            lengths = text_lengths(batch.columns[name])
            if lengths.max() > MAX_TEXT_BYTES:
                for row in rows(lengths > MAX_TEXT_BYTES):
                    reason = f"{name} is {lengths[row]} bytes long; the limit is {MAX_TEXT_BYTES}"
                    faults[row] = Fault(Cause.TEXT, reason)

    if "timestamp" in batch:
        times = times_of(batch, now_millis)
        for row in rows((times > now_millis + MAX_AHEAD_MILLIS) | (times < EARLIEST)):
            if fault := time_fault(int(times[row]), now_millis):
                faults[row] = fault
    return faults


def time_fault(millis: int, now_millis: int) -> Fault | None:
    """Return a fault if the timestamp is before the year 1 or over a day ahead, or else None."""
    if EARLIEST <= millis <= now_millis + MAX_AHEAD_MILLIS:
        return None
    when = "over a day ahead" if millis > 0 else "before the year 1"
    return Fault(Cause.TIME, f"timestamp {millis} is {when}, read as Unix milliseconds")


def _describe(value: float, allowed: Range) -> str:
    if not math.isfinite(value):
        return f"is not a finite number ({value})"
    if value > allowed.high:
        return f"is too large ({value}); the limit is {allowed.high:,}"
    if allowed.low == 0:
        return f"is negative ({value})"
    return f"is too small ({value}); the limit is {allowed.low:,}"
