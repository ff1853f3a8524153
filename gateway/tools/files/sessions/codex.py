"""The calls in a session file of Codex.

Older versions write a running total after each call, and again at other times. Newer ones also
write a record of each call, which holds.
"""

import re
from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from gateway.events import InferenceEnd
from gateway.tools.files.sessions.lines import (
    Agent,
    Copy,
    SessionFile,
    call_id,
    latency,
    millis_of,
    without_folders,
)
from gateway.usage.formats import joined_names, service_tier
from gateway.usage.values import Json, as_count, as_text

_CLIENT = "codex"
_TYPES = ("session_meta", "turn_context", "event_msg", "response_item", "token_usage_record")
_COUNTS = {
    "input_tokens": "input_tokens",
    "cached_input_tokens": "cache_read_tokens",
    "cache_write_input_tokens": "cache_write_tokens",
    "output_tokens": "output_tokens",
    "reasoning_output_tokens": "reasoning_tokens",
}
_UUID_7 = re.compile(r"([0-9a-f]{8})-([0-9a-f]{4})-7")
_PAUSE_MILLIS = 500  # A fork writes its parent's lines faster than this, and no model answers so.


class _Info(Struct):
    total_token_usage: Json | None = None
    last_token_usage: Json | None = None


class _Payload(Struct):
    type: str = ""
    role: str | None = None
    id: str | None = None
    session_id: str | None = None
    forked_from_id: str | None = None
    source: Any = None
    cli_version: str | None = None
    model_provider: str | None = None
    thread_id: str | None = None
    turn_id: str | None = None
    model: str | None = None
    service_tier: str | None = None
    thread_settings: "_Payload | None" = None
    info: _Info | None = None
    response_id: str | None = None
    usage: Json | None = None


class _Line(Struct):
    type: str
    payload: _Payload
    timestamp: str | float | None = None


class _Inheritance:
    """Follows whether the lines are still those that a fork or a sub-agent took from its parent.

    They come first, in one burst, and with the time at which they were copied.
    """

    def __init__(self) -> None:
        self.lasts = False
        self._session: str | None = None
        self._latest: int | None = None

    def read(self, line: _Line, time: int) -> None:
        payload, latest, self._latest = line.payload, self._latest, time
        if line.type == "session_meta" and self._session is None:
            self._session = payload.id or ""
            is_sub_agent = isinstance(payload.source, dict) and "subagent" in payload.source
            self.lasts = bool(payload.forked_from_id) or is_sub_agent
        elif line.type == "session_meta":
            self.lasts |= payload.id != self._session
        elif self.lasts:
            has_paused = latest is not None and time - latest >= _PAUSE_MILLIS
            # Such ids begin with the time at which they were made.
            began, turn = (_UUID_7.match(i or "") for i in (self._session, payload.turn_id))
            is_own_turn = began and turn and turn.groups() >= began.groups()
            self.lasts = not (has_paused or is_own_turn)


class _Session:
    """What the lines so far say of the next call."""

    def __init__(self, file: SessionFile) -> None:
        self._file = file
        self._inheritance = _Inheritance()
        self._own = _Payload()
        self._latest_session: str | None = None
        self._turn: str | None = None
        self._model: str | None = None
        self._tier: str | None = None
        self._total: Json | None = None
        self._recorded: list[int] | None = None
        """The counts of the latest record, which a running total is about to repeat."""
        self._turn_has_records = False
        self._asked: int | None = None
        self._start: int | None = None
        self._answered: int | None = None
        self.calls: list[Copy] = []
        self.counted: tuple[list[int], Copy] | None = None
        """The call of the latest running total, which a record may yet replace."""

    def read(self, number: int, line: _Line, time: int) -> None:
        payload = line.payload
        self._inheritance.read(line, time)
        if line.type == "session_meta":
            self._own = self._own if self._latest_session else payload
            self._latest_session = payload.id
        elif line.type == "turn_context":
            self._turn_has_records &= payload.turn_id is not None and payload.turn_id == self._turn
            self._turn, self._model = payload.turn_id, payload.model or self._model
            self._tier = payload.service_tier or self._tier
            self._asked, self._start, self._answered = time, None, None
        elif payload.thread_settings:
            self._model = payload.thread_settings.model or self._model
            self._tier = payload.thread_settings.service_tier
        elif line.type == "response_item":
            self._time(payload, time)
        elif line.type == "token_usage_record":
            self._read_record(number, payload, time)
        elif payload.type == "token_count" and payload.info:
            self._read_total(number, payload.info, time)

    def _time(self, item: _Payload, time: int) -> None:
        if item.type.endswith("_output") or item.role not in (None, "assistant"):
            self._asked = time
        else:
            self._start, self._answered = self._start or self._asked, time

    def _read_record(self, number: int, record: _Payload, time: int) -> None:
        if not record.usage:
            self._file.note_unreadable(number)
            return
        counts = _counts(record.usage)
        self._recorded, self._turn_has_records = counts, True
        if self.counted and self.counted[0] == counts:
            self.counted = None
        if record.thread_id and self._own.id:
            is_inherited = record.thread_id != self._own.id
        else:
            is_inherited = self._inheritance.lasts
        if is_inherited:
            self._file.inherited += 1
        elif any(counts):
            key = call_id(_CLIENT, record.response_id or [self._turn, time], counts)
            self.calls.append(self._call(key, number, record.usage, time, record.response_id))

    def _read_total(self, number: int, info: _Info, time: int) -> None:
        total, usage = info.total_token_usage, info.last_token_usage
        if total and total == self._total:
            return
        self._total = total
        if not usage:
            if total and any(_counts(total)):
                self._file.note_unreadable(number)
            return
        counts, recorded, self._recorded = _counts(usage), self._recorded, None
        if self._turn_has_records or counts == recorded or not any(counts):
            return
        if self._inheritance.lasts:
            self._file.inherited += 1
            return
        # Two sessions can have the same counts. A copy that is taken for a call has the same turn.
        key = call_id(
            _CLIENT, self._turn or self._latest_session, _counts(total) if total else time, counts
        )
        self.calls += [self.counted[1]] if self.counted else []
        self.counted = counts, self._call(key, number, usage, time, None)

    def _call(self, key: str, number: int, usage: Json, time: int, response: str | None) -> Copy:
        # The counts may be written only after the tools that the reply called have run.
        has_waited = self._answered and self._asked and self._asked > self._answered
        end = self._answered if self._answered and has_waited else time
        start = self._start or self._asked
        self._asked, self._start, self._answered = time, None, None
        own = self._own
        counts: Json = {field: as_count(usage.get(name)) for name, field in _COUNTS.items()}
        unknown = (n for n in usage.keys() - {*_COUNTS, "total_tokens"} if as_count(usage[n]))
        event = InferenceEnd(
            event_id=key,
            timestamp=end,
            latency_ms=latency(start, end),
            golem_id=_CLIENT,
            reported_by=f"file:{_CLIENT}",
            provider=as_text(own.model_provider),
            model=without_folders(self._model),
            service_tier=service_tier({"service_tier": self._tier}, {}),
            response_id=response,
            session_id=own.session_id or own.id,
            thread_id=own.id,
            tags={"version": own.cli_version} if own.cli_version else None,
            unpriced_usage=joined_names(unknown),
            **counts,
        )
        return Copy(key, number, [event])


def _copies(file: SessionFile) -> Iterator[Copy]:
    session = _Session(file)
    for number, line in file.lines(_Line, b"token_usage"):
        if (time := millis_of(line.timestamp)) is not None:
            session.read(number, line, time)
            yield from session.calls
            session.calls.clear()
        else:
            file.note_unreadable(number)
    if session.counted:
        yield session.counted[1]


def _counts(usage: Json) -> list[int]:
    return [as_count(usage.get(name)) or 0 for name in _COUNTS]


def _writes(line: dict[str, Any]) -> bool:
    return line.get("type") in _TYPES and isinstance(line.get("payload"), dict)


CODEX = Agent("Codex", _writes, _copies)
