"""Applies the rule for timestamps, which `events/timestamps.py` states, to a whole batch."""

import numpy as np

from gateway.events.batch import EventBatch, Numbers, to_column
from gateway.events.timestamps import is_in_seconds


def with_times_in_millis(batch: EventBatch) -> EventBatch:
    """Return the batch with each timestamp that its sender gave in seconds in milliseconds.

    This is to numbers what `parse_timestamp` is to text. A time goes through one of them, once.
    """
    times = batch.numbers("timestamp")
    in_seconds = is_in_seconds(times) & (times != 0)
    if not in_seconds.any():
        return batch
    millis = times * np.where(in_seconds, 1000, 1)
    return batch.with_columns(timestamp=to_column(millis, batch.has("timestamp")))


def times_of(batch: EventBatch, now_millis: int) -> Numbers:
    """Return each event's time. No time, or 0, means now."""
    times = batch.numbers("timestamp", now_millis)
    return times if times.all() else np.where(times == 0, now_millis, times)
