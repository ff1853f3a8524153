"""Asks the gateway whether a budget is spent. Any failure lets the call through."""

import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import NamedTuple

from gateway._support.clock import Clock
from gateway.client.endpoint import Endpoint

log = logging.getLogger("gateway.client")

_TIMEOUT_SECONDS = 0.8
_CACHE_SECONDS = 1
_PAUSE_AFTER_FAILURE_SECONDS = 5
_MAX_CACHED_ANSWERS = 1000
_BAD_QUESTION = (400, 403, 413)  # one caller's ids may cause these, so others are still asked about
_MEMBERS = {
    "tenant_id": "tenantId",
    "golem_id": "projectId",
    "feature_id": "featureId",
    "user_id": "userId",
    "session_id": "sessionId",
}


class Answer(NamedTuple):
    """The gateway's verdict on whether a budget blocks a caller. The default allows the call."""

    blocked: bool = False
    reason: str = ""
    retry_after_seconds: int | None = None


class BudgetGate:
    """A client of the gateway's budget gate, which caches each answer for a second."""

    def __init__(self, endpoint: Endpoint, clock: Clock) -> None:
        self.endpoint = endpoint
        self._clock = clock
        self._answers: dict[tuple[str | None, ...], tuple[float, Answer]] = {}
        self._failed_at = -float("inf")

    def ask(self, who: Mapping[str, str], provider: str = "", models: Sequence[str] = ()) -> Answer:
        """Return whether a budget blocks the caller with this attribution, or lets free models pass.

        After a failure of the gateway, every call is allowed for five seconds without asking.
        """
        now = self._clock()
        if 0 <= now - self._failed_at < _PAUSE_AFTER_FAILURE_SECONDS:
            return Answer()
        try:
            key = (*map(who.get, _MEMBERS), provider, *models)
            cached = self._answers.get(key)
            if cached:
                answered_at, answer = cached
                if 0 <= now - answered_at < _CACHE_SECONDS:
                    return answer
            ids = {member: who.get(name) for name, member in _MEMBERS.items()}
            answer = self._post({**ids, "provider": provider, "models": models})
        except Exception as error:
            self._failed_at = now
            log.warning("the budget gate gave no answer, so calls go ahead: %s", error)
            return Answer()
        if len(self._answers) >= _MAX_CACHED_ANSWERS:
            self._answers.clear()
        self._answers[key] = now, answer
        return answer

    def _post(self, question: Mapping[str, object]) -> Answer:
        with closing(self.endpoint.http_connection(_TIMEOUT_SECONDS)) as connection:
            connection.request(
                "POST", "/api/gate", json.dumps(question).encode(), self.endpoint.headers
            )
            reply = connection.getresponse()
            if reply.status in _BAD_QUESTION:
                log.warning("the budget gate gave status %d, so a call goes ahead", reply.status)
                return Answer()
            if reply.status != 200:
                raise ValueError(f"status {reply.status}")
            verdict = json.loads(reply.read(2**16))
        return Answer(
            verdict["blocked"] is True, verdict["reason"] or "", verdict.get("retry_after_seconds")
        )
