"""How the pipeline reports on itself, without knowing who listens."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Protocol

from gateway.events.batch import EventBatch
from gateway.pipeline.submission import Source
from gateway.pipeline.validate import Cause


class Outcome(StrEnum):
    ACCEPTED = "accepted"
    DUPLICATE = "duplicate"
    IGNORED = "ignored"
    REJECTED = "rejected"
    REFUSED = "refused"
    """The whole request was turned away, and the sender may try again."""


class Monitor(Protocol):
    def count_events(self, source: Source, outcome: Outcome, events: int) -> None: ...

    def count_rejections(self, cause: Cause, events: int) -> None: ...

    def count_token_corrections(self, events: int) -> None: ...

    def time_acknowledgements(self, seconds: Sequence[float]) -> None: ...

    def follow_sequences(self, arrived: EventBatch) -> None:
        """Sees every event but the duplicates: ignored ones take sequence numbers too."""
