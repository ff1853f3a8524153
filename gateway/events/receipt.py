"""What a sender is told about its batch."""

import msgspec


class Rejection(msgspec.Struct, frozen=True):
    """An invalid event's index in its batch, and the reason it was rejected."""

    index: int
    reason: str


class Stopped(msgspec.Struct, frozen=True):
    """A sender that a budget or a suspension has stopped. `golem_id` is empty if it names none."""

    tenant_id: str
    golem_id: str
    reason: str


class Receipt(msgspec.Struct, frozen=True, omit_defaults=True):
    """The gateway's answer to a batch of events.

    The three counts and the number of rejections add up to the size of the batch.
    """

    accepted: int
    duplicates: int
    ignored: int
    rejected: list[Rejection]
    stopped: tuple[Stopped, ...] = ()
