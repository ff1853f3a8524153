"""The calls in a session file of Claude Code.

A reply is written as a line for each block of its content, with counts that grow from line to line.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from msgspec import Raw, Struct

from gateway.tools.files.sessions.lines import (
    Agent,
    Copy,
    SessionFile,
    call_id,
    latency,
    millis_of,
    without_folders,
)
from gateway.usage import UsageMeter
from gateway.usage.values import Json, as_count

_CLIENT = "claude-code"
_TYPES = ("user", "assistant", "system", "progress", "attachment", "queue-operation")
_INPUTS = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
_HOSTS = {"msg_bdrk_": "bedrock", "msg_vrtx_": "vertex"}
_BLOCK_START_BYTES = 200


class _Message(Struct):
    id: str | None = None
    model: str | None = None
    usage: Json | None = None
    diagnostics: Json | None = None
    stop_reason: str | None = None
    content: Raw = Raw()


class _Progress(Struct, rename="camel"):
    agent_id: str | None = None
    message: "_Line | str | None" = None


class _Line(Struct, rename="camel"):
    type: str = ""
    subtype: str | None = None
    timestamp: str | float | None = None
    session_id: str | None = None
    agent_id: str | None = None
    is_sidechain: bool | None = None
    request_id: str | None = None
    version: str | None = None
    message: _Message | str | None = None
    data: _Progress | None = None


@dataclass
class _Reply:
    """The lines of one reply so far. `message` is that of the line with the most tokens."""

    number: int
    line: _Line
    message: _Message
    start: int | None
    first: int
    end: int
    diagnostics: Json | None = None
    has_stopped: bool = False
    size: tuple[int, int] = (0, 0)

    def add(self, message: _Message, time: int) -> None:
        if (size := _size(message)) >= self.size:
            self.message, self.size = message, size
        self.end = max(self.end, time)
        self.diagnostics = message.diagnostics or self.diagnostics
        self.has_stopped |= message.stop_reason is not None


@dataclass
class _Thread:
    """The main agent of a file, or one sub-agent."""

    reply: _Reply | None = None
    asked: int | None = None
    """The time of the latest input since the reply began."""
    message_id: str | None = None
    ends: dict[str, int] = field(default_factory=dict)
    """When each reply with that message id and no request id ended, by its key."""

    def continues(self, line: _Line, message: _Message) -> bool:
        """Return whether the line is more of the open reply."""
        if self.reply is None:
            return False
        earlier = self.reply.message
        if (message.id, line.request_id) != (earlier.id, self.reply.line.request_id):
            return False
        # Some relays give every reply one id. A tool's result can also lie between two blocks.
        if line.request_id or self.asked is None:
            return True
        return not any(_inputs(earlier)) or _inputs(message) == _inputs(earlier)

    def close(self, *, is_last: bool = False) -> Iterator[Copy]:
        """Yield the open reply, if there is one and it used any tokens."""
        reply, self.reply = self.reply, None
        if reply is None or not any(reply.size):
            return
        line, message = reply.line, reply.message
        key = self._key(reply)
        meter = UsageMeter()
        said = {"id": message.id, "model": without_folders(message.model), "usage": message.usage}
        meter.read(said | {"diagnostics": reply.diagnostics})
        is_side_chain = bool(line.is_sidechain or line.agent_id)
        known = {
            "event_id": key,
            "timestamp": reply.end,
            "latency_ms": latency(reply.start, reply.end),
            "golem_id": _CLIENT,
            "reported_by": f"file:{_CLIENT}",
            "provider": _provider(message),
            "request_id": line.request_id,
            "session_id": line.session_id,
            "thread_id": (line.agent_id or "sidechain") if is_side_chain else line.session_id,
            "tags": {"version": line.version} if line.version else None,
        }
        is_open = is_last and not reply.has_stopped
        replayed = f"{message.id} {message.model}" if message.id and line.request_id else None
        if events := meter.finish(known):
            yield Copy(key, reply.number, events, is_open, is_side_chain, replayed)

    def _key(self, reply: _Reply) -> str:
        """Return the call's id. It leaves out the session, since a fork copies history."""
        message = reply.message
        if reply.line.request_id:
            return call_id(_CLIENT, message.id, reply.line.request_id)
        if not message.id:
            return call_id(_CLIENT, reply.first, message.model, _inputs(message))
        if message.id != self.message_id:
            self.message_id, self.ends = message.id, {}
        key = call_id(_CLIENT, message.id, message.model, _inputs(message))
        is_another = self.ends.setdefault(key, reply.end) < reply.first
        return call_id(_CLIENT, key, reply.first) if is_another else key


def _copies(file: SessionFile) -> Iterator[Copy]:
    threads: dict[object, _Thread] = {}
    for number, outer in file.lines(_Line, b'"usage"'):
        line = _unwrapped(outer)
        if line.type not in ("user", "assistant", "system"):
            continue
        name = line.agent_id or bool(line.is_sidechain)
        thread = threads.get(name) or threads.setdefault(name, _Thread())
        message = line.message if isinstance(line.message, _Message) else _Message()
        if line.type == "user":
            thread.asked = millis_of(line.timestamp)
            if not _is_tool_result(message):
                yield from thread.close()
        elif line.type == "system":
            if line.subtype in ("turn_duration", "compact_boundary"):
                yield from thread.close()
        elif message.usage and message.model != "<synthetic>":
            if (time := millis_of(line.timestamp)) is None:
                file.note_unreadable(number)
                continue
            if not thread.continues(line, message):
                yield from thread.close()
            if thread.reply is None:
                thread.reply = _Reply(number, line, message, thread.asked, time, time)
                thread.asked = None
            thread.reply.add(message, time)
    for thread in threads.values():
        yield from thread.close(is_last=True)


def _unwrapped(line: _Line) -> _Line:
    """Return the sub-agent's line that a line of progress holds, or else the line itself."""
    if line.type != "progress" or not line.data or not isinstance(line.data.message, _Line):
        return line
    inner = line.data.message
    inner.session_id, inner.version = line.session_id, line.version
    inner.timestamp = inner.timestamp or line.timestamp
    inner.agent_id, inner.is_sidechain = line.data.agent_id, True
    return inner


def _is_tool_result(message: _Message) -> bool:
    start = bytes(memoryview(message.content)[:_BLOCK_START_BYTES])
    return b'"tool_use_id"' in start or b'"tool_result"' in start


def _inputs(message: _Message) -> list[int]:
    usage = message.usage or {}
    return [as_count(usage.get(name)) or 0 for name in _INPUTS]


def _size(message: _Message) -> tuple[int, int]:
    return as_count((message.usage or {}).get("output_tokens")) or 0, sum(_inputs(message))


def _provider(message: _Message) -> str | None:
    """Return who served the call, or None for another maker's model behind a relay."""
    host = next((h for prefix, h in _HOSTS.items() if str(message.id).startswith(prefix)), None)
    return host or ("anthropic" if str(message.model).startswith("claude") else None)


def _writes(line: dict[str, Any]) -> bool:
    kind = line.get("type")
    if kind in _TYPES:
        return "sessionId" in line and not line.keys().isdisjoint(("uuid", "message", "operation"))
    return kind == "file-history-snapshot" or (kind == "summary" and "leafUuid" in line)


CLAUDE_CODE = Agent("Claude Code", _writes, _copies)
