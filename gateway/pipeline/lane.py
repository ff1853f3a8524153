"""The two steps that take submissions into one table of the ledger: prepare, then commit."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from gateway.errors import GatewayError, RetryableError
from gateway.events.receipt import Receipt
from gateway.pipeline.submission import Submission

log = logging.getLogger(__name__)

_Prepared = TypeVar("_Prepared")


class Preparer(Protocol[_Prepared]):
    """The step that decides what to store. It counts nothing, and any thread may run it."""

    def prepare(self, group: Sequence[Submission]) -> _Prepared:
        """Prepare the submissions as one batch."""

    def prepare_in_parts(self, whole: Submission, size: int) -> list[tuple[Submission, _Prepared]]:
        """Prepare a large submission, as parts of `size` events if they can be committed apart."""


@dataclass(frozen=True)
class Lane(Generic[_Prepared]):
    """A preparer, and the function that commits what it has prepared."""

    preparer: Preparer[_Prepared]
    commit: Callable[[Sequence[Submission], _Prepared], list[Receipt]]
    """Runs on the commit thread. If it raises, none of the group's events was counted."""

    def run(
        self, group: Sequence[Submission], prepared: _Prepared | None = None
    ) -> Sequence[Receipt | GatewayError]:
        """Prepare the group unless that is done, and commit it. Return each submission's answer.

        A `MemoryError` is raised, because it is the gateway's fault and not a request's.
        """
        try:
            if prepared is None:
                prepared = self.preparer.prepare(group)
            return self.commit(group, prepared)
        except RetryableError as error:
            return [type(error)(str(error)) for _ in group]
        except MemoryError:
            raise
        except BaseException:  # a Rust panic is no Exception, and the thread must outlive one
            if len(group) > 1:  # one request must not fail those that it shares a commit with
                return [answer for one in group for answer in self.run([one])]
            log.exception("a batch could not be processed")
            return [GatewayError("the batch could not be processed; the gateway's log says why")]
