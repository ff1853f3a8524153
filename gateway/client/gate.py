"""Knows whether a budget stops a caller, from the gateway's gate and its replies to batches."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from gateway._support.clock import Clock
from gateway.client.endpoint import Endpoint
from gateway.errors import BadRequestError
from gateway.events import GolemEvent
from gateway.events.receipt import Stopped
from gateway.events.types import DEFAULT_TENANT

log = logging.getLogger("gateway.client")

TIMEOUT_SECONDS = 0.8
_CACHE_SECONDS = 1
_PAUSE_AFTER_FAILURE_SECONDS = 5
_STOP_SECONDS = 300
_MAX_REMEMBERED = 1000
_IDS = ("tenant_id", "golem_id", "feature_id", "user_id", "session_id")

Question = Mapping[str, Any]
"""The fields of a GateRequest."""


class Answer(NamedTuple):
    """The gateway's verdict on whether a budget blocks a caller. The default allows the call."""

    blocked: bool = False
    reason: str = ""
    retry_after_seconds: int | None = None


class BudgetGate:
    """A client of the gateway's budget gate, which caches each answer for a second."""

    def __init__(self, endpoint: Endpoint, put: Callable[[Question], Answer], clock: Clock) -> None:
        self.endpoint = endpoint
        self._put = put
        self._clock = clock
        self._answers: dict[object, tuple[float, Answer]] = {}
        self._stops: dict[tuple[str, str], tuple[float, Answer]] = {}
        """What replies to batches have said, by the tenant and the golem that events give."""
        self._failed_at = -float("inf")

    def ask(self, who: Mapping[str, Any], provider: str = "", models: Sequence[str] = ()) -> Answer:
        """Return whether a budget blocks the caller with this attribution, or lets free models pass.

        After a failure of the gate, it is not asked for five seconds. Calls then go ahead, unless
        the reply to a batch has lately said that their sender is stopped.
        """
        now = self._clock()
        ids = {name: str(who[name]) for name in _IDS if who.get(name)}
        sender = ids.get("tenant_id", ""), ids.get("golem_id", "")
        if 0 <= now - self._failed_at < _PAUSE_AFTER_FAILURE_SECONDS:
            return self._last_word(sender, now)
        try:
            tags = dict(who.get("tags") or {})
            key = (*ids.items(), provider, *models, *tags.items())
            answered_at, answer = self._answers.get(key, (-float("inf"), Answer()))
            if 0 <= now - answered_at < _CACHE_SECONDS:
                return answer
            answer = self._put({**ids, "provider": provider, "models": models, "tags": tags})
        except BadRequestError as error:  # one caller's ids may cause it, so others are asked about
            log.warning("the budget gate gave %s, so a call goes ahead", error)
            answer = Answer()
        except Exception as error:
            self._failed_at = now
            log.warning("the budget gate gave no answer, so calls go ahead: %s", error)
            return self._last_word(sender, now)
        if not answer.blocked and not models:
            self._stops.pop(sender, None)
        if len(self._answers) >= _MAX_REMEMBERED:
            self._answers.clear()
        self._answers[key] = now, answer
        return answer

    def note(self, events: Sequence[GolemEvent], stopped: Sequence[Stopped]) -> None:
        """Take in what the reply to a batch says of its senders."""
        if not stopped and not self._stops:
            return
        senders = {(event.tenant_id or "", event.golem_id or "") for event in events}
        reasons = {(stop.tenant_id, stop.golem_id): stop.reason for stop in stopped}
        for (tenant, golem), reason in list(reasons.items()):
            if (tenant, golem) not in senders or tenant == DEFAULT_TENANT:
                reasons["", golem] = reason  # the gateway filled in the tenant
        for sender in senders:
            was_stopped = self._stops.pop(sender, None) is not None
            if was_stopped != (sender in reasons):
                self._answers.clear()
            if sender in reasons:
                if not was_stopped:
                    log.warning("the gateway says to stop calling models: %r", reasons[sender])
                if len(self._stops) >= _MAX_REMEMBERED:
                    self._stops.clear()
                self._stops[sender] = self._clock(), Answer(True, reasons[sender])

    def _last_word(self, sender: tuple[str, str], now: float) -> Answer:
        told_at, answer = self._stops.get(sender, (now, Answer()))
        return answer if abs(now - told_at) < _STOP_SECONDS else Answer()
