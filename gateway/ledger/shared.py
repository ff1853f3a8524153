"""What a ledger offers beyond `Ledger`, if several gateways write to it."""

from typing import NamedTuple, Protocol, runtime_checkable

import pyarrow as pa

from gateway.events.batch import Mask


class Writes(NamedTuple):
    """The events that other gateways have stored or merged, in the order in which they did."""

    rows: pa.RecordBatch
    is_ended: Mask
    """The rows that a merge ended. They come before those that it added."""
    is_whole: bool
    """False if there were too many, and some were left out."""


@runtime_checkable
class SharedLedger(Protocol):
    """A ledger that can tell one gateway what the others have written."""

    def written_elsewhere(self) -> Writes:
        """Return what other gateways have written since the last call. Only one thread may ask."""
