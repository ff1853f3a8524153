"""Asks a provider why its cache missed, which takes the id of the conversation's last response."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import msgspec

from gateway._support.fair_cache import FairCache
from gateway.usage.values import as_text

MAX_REMEMBERED = 50_000
_MAX_NEW_MESSAGES = 200


class _Question(NamedTuple):
    """How one API is asked."""

    route: str
    models: str
    """A pattern for the models that take the question. Others refuse the request."""
    options: str
    previous_id: str
    """The member of `options` that names the response to compare with."""
    on_first_turn: bool
    """Whether the provider keeps something to compare with only for requests that ask."""


_QUESTIONS = (
    _Question("/messages", "", "diagnostics", "previous_message_id", on_first_turn=True),
    _Question(
        "/responses",
        r"gpt-(5\.([6-9]|\d\d)|[6-9])",
        "prompt_cache_options",
        "comparison_response_id",
        on_first_turn=False,
    ),
)


class Turn(NamedTuple):
    """What tells which conversation a request belongs to."""

    tenant: str
    caller: Hashable
    """The upstream and the call's owners."""
    has_thread: bool
    message_hashes: Sequence[str]

    def key(self, length: int) -> int:
        """Return the key of the caller's request that had only the first `length` messages.

        It takes only the last two, so that a conversation is found after an edit of its history.
        """
        last = () if self.has_thread else self.message_hashes[max(0, length - 2) : length]
        return hash((self.caller, *last))


class LastResponses:
    """The ids of the latest responses of recent conversations. Use it from the event loop."""

    def __init__(self) -> None:
        self._ids: FairCache[str] = FairCache(MAX_REMEMBERED)

    def note(self, turn: Turn, response_id: str) -> None:
        """Remember the response to a turn."""
        if turn.has_thread or turn.message_hashes:
            self._ids.put(turn.tenant, turn.key(len(turn.message_hashes)), response_id)

    def before(self, turn: Turn) -> str | None:
        """Return the id of the response to the longest request that this one continues."""
        if turn.has_thread:
            return self._ids.get(turn.tenant, turn.key(0))
        lengths = range(len(turn.message_hashes), 0, -1)[:_MAX_NEW_MESSAGES]
        found = (self._ids.get(turn.tenant, turn.key(length)) for length in lengths)
        return next(filter(None, found), None)


def can_be_asked(path: str) -> bool:
    """Return whether the API at this path has diagnostics."""
    return _question_for(path) is not None


def _question_for(path: str) -> _Question | None:
    return next((q for q in _QUESTIONS if path.rstrip("/").endswith(q.route)), None)


def asking_for_diagnostics(path: str, body: bytes, previous_id: str | None) -> bytes | None:
    """Return the request's body, changed to ask why the cache missed.

    Return None if its API or model cannot be asked, or if it already asks.
    """
    question = _question_for(path)
    if question is None:
        return None
    decode = msgspec.json.decode
    try:
        members = decode(body, type=dict[str, msgspec.Raw])  # the rest stays as it is
        model = decode(members.get("model", b"null"), type=str)
        options = decode(members.get(question.options, b"null"), type=dict | None) or {}
        previous_id = as_text(decode(members.get("previous_response_id", b"null"))) or previous_id
    except (msgspec.MsgspecError, UnicodeError, RecursionError):
        return None
    if question.previous_id in options or not re.search(question.models, model):
        return None
    if not (previous_id or question.on_first_turn):
        return None
    asked = options | {question.previous_id: previous_id}
    return msgspec.json.encode({**members, question.options: asked})
