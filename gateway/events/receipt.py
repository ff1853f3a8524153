"""What a sender is told about its batch."""

import msgspec


class Rejection(msgspec.Struct, frozen=True):
    index: int
    reason: str


class Receipt(msgspec.Struct, frozen=True):
    """The three counts and the rejections add up to the size of the batch."""

    accepted: int
    duplicates: int
    ignored: int
    rejected: list[Rejection]
