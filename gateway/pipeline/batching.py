"""The batching policy: which of the waiting requests make up the next commit.

- Groups. Whatever queues up during one commit becomes the next, so a lone sender never waits.
- Turns. A group takes one request from each sender in turn, until it is full.
- Parts. A request that is larger than a group is cut up, so that others commit between its parts.
- Gathering. When small requests crowd in, a short pause lets more of them share the next commit.
"""

from collections import OrderedDict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from gateway.pipeline.submission import Submission


@dataclass(frozen=True)
class BatchSettings:
    """The numbers of the batching policy."""

    max_weight: int = 4096
    """The most in a group, as events in protobuf. More gains nothing, and makes the first wait."""
    max_bytes: int = 512 * 1024
    """A larger request is prepared ahead of its commit, since even a few events can be much work."""
    gather_seconds: float = 0.004
    """The length of the pause."""
    gather_from_requests: int = 3
    """There is a pause only after a commit that at least this many requests shared."""
    gather_below_events: int = 500
    """Nor is there one with this many events at hand, which cost as much as the commit itself."""


SETTINGS = BatchSettings()


class Request(Protocol):
    """What the policy needs to know of something that waits."""

    @property
    def submission(self) -> Submission:
        """The events and their sender."""

    @property
    def group_key(self) -> object:
        """Requests can share a commit if they have the same key, and it is not None."""


_Request = TypeVar("_Request", bound=Request)


class Batcher(Generic[_Request]):
    """The waiting requests, in the order of their turns. It has no thread, clock or lock."""

    def __init__(self, settings: BatchSettings) -> None:
        self._settings = settings
        self._waiting: OrderedDict[str | None, deque[_Request]] = OrderedDict()
        """What each sender has waiting, with the sender whose turn is next at the front."""

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def part_size(self, submission: Submission) -> int | None:
        """Return the most events in each part of a large submission, or None for a small one."""
        if submission.caller.sender is None:  # Without keys there are no turns to take.
            return None
        size = self._settings.max_weight // submission.format.weight
        is_large = len(submission) > size or submission.size_bytes > self._settings.max_bytes
        return size if is_large else None

    def add(self, requests: Iterable[_Request]) -> None:
        """Put each request behind the others of its sender."""
        for request in requests:
            self._waiting.setdefault(request.submission.caller.sender, deque()).append(request)

    def next_group(self) -> list[_Request]:
        """Remove and return the requests of the next commit, if any are waiting."""
        group: list[_Request] = []
        room = self._settings.max_weight
        while self._waiting:
            sender, requests = next(iter(self._waiting.items()))
            submission = requests[0].submission
            weight = len(submission) * (1 if sender is None else submission.format.weight)
            if group and not self._may_join(requests[0], weight, group[0], room):
                break
            room -= weight
            group.append(requests.popleft())
            if requests:
                self._waiting.move_to_end(sender)
            else:
                del self._waiting[sender]
        return group

    def end_turn(self, committed: Sequence[_Request]) -> None:
        """Put a group's senders behind those that have begun to wait during its commit."""
        for sender in dict.fromkeys(request.submission.caller.sender for request in committed):
            if sender in self._waiting:
                self._waiting.move_to_end(sender)

    def pause_after(self, committed: Sequence[_Request], queued_events: int) -> float:
        """Return for how many seconds requests should gather before the next commit."""
        if len(committed) < self._settings.gather_from_requests:
            return 0
        events = max(sum(len(request.submission) for request in committed), queued_events)
        return self._settings.gather_seconds if events < self._settings.gather_below_events else 0

    def _may_join(self, request: _Request, weight: int, first: _Request, room: int) -> bool:
        # A heavy request gains little by sharing, and those ahead of it would wait for all of it.
        is_light = weight <= min(room, self._settings.max_weight // 2)
        return is_light and first.group_key is not None and request.group_key is first.group_key
