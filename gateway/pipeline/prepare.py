"""Every step before the commit. None of them has an effect, so a failed commit leaves no trace."""

from collections.abc import Mapping
from typing import NamedTuple

from gateway.events import OtherEvent
from gateway.events.batch import EventBatch, Mask
from gateway.pipeline.normalise import normalise
from gateway.pipeline.price import Pricer
from gateway.pipeline.validate import Fault, find_faults


class Prepared(NamedTuple):
    batch: EventBatch
    """The valid events of known types, normalised and priced."""
    kept: Mask
    """Which rows of the original batch those are."""
    faults: dict[int, Fault]
    token_corrections: int


def prepare(
    batch: EventBatch, pricer: Pricer, now: float, known_faults: Mapping[int, Fault] | None = None
) -> Prepared:
    now_millis = round(now * 1000)
    faults = {**find_faults(batch, now_millis), **(known_faults or {})}
    kept = ~batch.is_type(OtherEvent)
    kept[list(faults)] = False
    normalised, corrections = normalise(batch.filter(kept), now_millis)
    return Prepared(pricer.price(normalised), kept, faults, corrections)
