"""Decides what to store: decodes, validates, normalises and prices submitted events.

Nothing is counted here, so a failed commit leaves no trace.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np

from gateway._support.clock import Clock
from gateway.diagnosis.history import with_histories
from gateway.events import OtherEvent
from gateway.events.batch import EventBatch, Mask, repeated
from gateway.pipeline.normalise import normalise
from gateway.pipeline.price import Pricer
from gateway.pipeline.pseudonyms import Pseudonyms
from gateway.pipeline.submission import Submission
from gateway.pipeline.tenants import apply_keys
from gateway.pipeline.validate import Fault, find_faults


class Prepared(NamedTuple):
    """A batch that is ready to store, with an account of the rows that were left out."""

    batch: EventBatch
    """The valid events of known types, normalised and priced."""
    kept: Mask
    """A mask of the original batch's rows that are in `batch`."""
    faults: dict[int, Fault]
    token_corrections: int
    numbering: EventBatch
    """The tenant, golem and sequence number of each of the original batch's rows."""
    arrived_at: float
    """The time that events without one were given. Matching knows them by it."""

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return what preparing the parts as one batch would have given."""
        faults: dict[int, Fault] = {}
        offset = 0
        for part in parts:
            faults |= {offset + row: fault for row, fault in part.faults.items()}
            offset += len(part.kept)
        return cls(
            EventBatch.concat([part.batch for part in parts]),
            np.concatenate([part.kept for part in parts]),
            faults,
            sum(part.token_corrections for part in parts),
            EventBatch.concat([part.numbering for part in parts]),
            parts[0].arrived_at,
        )


class EventPreparer:
    """The preparer of every submission but those of analytics.v2. Any thread may use it."""

    def __init__(self, pricer: Callable[[], Pricer], pseudonyms: Pseudonyms, clock: Clock) -> None:
        self._pricer = pricer
        self._pseudonyms = pseudonyms
        self._clock = clock

    def prepare(self, group: Sequence[Submission]) -> Prepared:
        """Prepare the submissions as one batch."""
        return self._prepare(group, self._clock())

    def prepare_in_parts(self, whole: Submission, size: int) -> list[tuple[Submission, Prepared]]:
        """Prepare a large submission, `size` events at a time.

        If one part fails, the sender sends them all again. So the parts stay apart only if every
        event has an id.
        """
        parts, now = whole.in_parts(size), self._clock()
        prepared = [self._prepare([part], now) for part in parts]
        if all(part.batch.has("event_id").all() for part in prepared):
            return list(zip(parts, prepared, strict=True))
        return [(whole, Prepared.join(prepared))]

    def _prepare(self, group: Sequence[Submission], now: float) -> Prepared:
        batch, tenant_faults = apply_keys(_decode(group), group)
        batch = self._pseudonyms.apply(batch)
        return prepare(batch, self._pricer(), now, tenant_faults)


def _decode(group: Sequence[Submission]) -> EventBatch:
    """Return the group's events as one batch, with their sources."""
    batches = []
    for (source, events_format), run in groupby(group, lambda s: (s.source, s.format)):
        batch: EventBatch = events_format.decode([submission.events for submission in run])
        batches.append(batch.with_columns(source=repeated(source.value, len(batch))))
    return EventBatch.concat(batches)


def prepare(
    batch: EventBatch, pricer: Pricer, now: float, known_faults: Mapping[int, Fault] | None = None
) -> Prepared:
    """Validate, normalise and price a batch, leaving out invalid events and unknown types."""
    now_millis = round(now * 1000)
    faults = {**find_faults(batch, now_millis), **(known_faults or {})}
    kept = ~batch.is_type(OtherEvent)
    kept[list(faults)] = False
    normalised, corrections = normalise(with_histories(batch.filter(kept)), now_millis)
    numbering = batch.select("tenant_id", "golem_id", "sequence")
    return Prepared(pricer.price(normalised), kept, faults, corrections, numbering, now)
