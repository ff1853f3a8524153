"""Finds a conversation that has no session and whose first message changed, by how it last ended.

That is what a sliding window, or a summary followed by the latest turns, does to a history.
"""

from msgspec.structs import replace

from gateway.diagnosis.calls import Call
from gateway.diagnosis.causes import Entry, Miss, least_loss

MAX_ENDINGS = 256


class Endings:
    """The latest call of each of one owner's recent conversations."""

    __slots__ = ("calls",)

    def __init__(self) -> None:
        self.calls: dict[bytes, Call] = {}
        """By first message. The most recent comes last."""

    def note(self, call: Call) -> None:
        """Remember a call that has hashes of its messages, without those hashes."""
        history = call.request.history
        if history is None:
            return
        self.calls.pop(history.first, None)
        request = call.request._replace(history=history._replace(marks=b""))
        self.calls[history.first] = replace(call, request=request)
        if len(self.calls) > MAX_ENDINGS:
            del self.calls[next(iter(self.calls))]

    def missed_by(self, call: Call) -> Miss | None:
        """Return what a call lost of the conversation that it carries on, if there is one."""
        later = call.request.history
        for earlier in reversed(self.calls.values()):
            history = earlier.request.history
            if history and later and earlier.end <= call.end and history.is_reopened_in(later):
                lost = min(earlier.left, call.left) - call.read
                if lost < least_loss(call):
                    return None
                return Entry(earlier).explain(call, lost, is_conversation=True)
        return None
