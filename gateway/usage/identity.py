"""Finds whose call a request to a provider is, from what its client already sends."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from gateway.events.flat_json import load_item
from gateway.usage.values import as_id, as_object, as_text


class Agent(NamedTuple):
    """A coding agent. Of the headers that are listed for an id, the first present holds."""

    golem_id: str
    """The `service.name` of its own telemetry."""
    user_agent: str
    """How its User-Agent begins, in lower case."""
    session_headers: str = ""
    thread_headers: str = ""
    """Without one of them, the thread is the session."""
    golem_header: str = ""


AGENTS = (
    Agent("claude-code", "claude-cli/", "x-claude-code-session-id", "x-claude-code-agent-id"),
    Agent("codex", "codex", "session-id session_id", "thread-id thread_id", "originator"),
    Agent("gemini-cli", "geminicli"),
    Agent(
        "opencode",
        "opencode/",
        "x-opencode-parent-session-id x-parent-session-id x-opencode-session-id x-session-affinity",
        "x-opencode-session-id x-session-affinity",
    ),
)

_OLD_CLAUDE_CODE_USER = re.compile(
    r"user_(?P<device_id>\w+)_account_(?P<account_uuid>[0-9a-f-]*)_session_(?P<session_id>[\w-]+)"
)
_MAX_ID_CHARACTERS = 60
_MAX_MEMBER_BYTES = 65_536
_ABSENT = msgspec.Raw(b"null")
_BAD_JSON = (msgspec.MsgspecError, UnicodeError, RecursionError)


class _Request(msgspec.Struct):
    """The members are decoded one by one, so that an odd one does not hide another."""

    user: msgspec.Raw = _ABSENT
    safety_identifier: msgspec.Raw = _ABSENT
    metadata: msgspec.Raw = _ABSENT


_DECODER = msgspec.json.Decoder(_Request)


def agent_of(headers: Mapping[str, str]) -> Agent | None:
    """Return the coding agent that sent a request with these headers, if one did."""
    user_agent = headers.get("user-agent", "").lower()
    return next((agent for agent in AGENTS if user_agent.startswith(agent.user_agent)), None)


def owners_named(headers: Mapping[str, str], body: bytes) -> dict[str, str]:
    """Return the user, session, thread and golem that a request shows, by their fields' names."""

    def first(names: str) -> str | None:
        return as_text(next(filter(None, map(headers.get, names.split())), None))

    user, session = _user_and_session(body)
    found = {"user_id": user, "session_id": session}
    if agent := agent_of(headers):
        found["session_id"] = session = first(agent.session_headers) or session
        found["thread_id"] = first(agent.thread_headers) or session
        found["golem_id"] = as_text(first(agent.golem_header), _MAX_ID_CHARACTERS) or agent.golem_id
    return {name: value for name, value in found.items() if value}


def end_user(body: bytes) -> str | None:
    """Return OpenAI's `user` or `safety_identifier`, or Anthropic's `metadata.user_id`, or None."""
    return _user_and_session(body)[0]


def _user_and_session(body: bytes) -> tuple[str | None, str | None]:
    """Skip the other members, so that no prompt is decoded."""
    try:
        request = _DECODER.decode(body.removeprefix(b"\xef\xbb\xbf"))
    except _BAD_JSON:
        return None, None
    user = (
        as_id(_decoded(request.user))
        or as_id(_decoded(request.safety_identifier))
        or as_id(as_object(_decoded(request.metadata)).get("user_id"))
    )
    # Claude Code packs its device, account and session into the user's id.
    if user and user.startswith("{"):
        ids = as_object(load_item(user.encode()))
    else:
        ids = old.groupdict() if (old := _OLD_CLAUDE_CODE_USER.fullmatch(user or "")) else {}
    person = as_id(ids.get("account_uuid")) or as_id(ids.get("device_id"))
    return person or user, as_id(ids.get("session_id"))


def _decoded(member: msgspec.Raw) -> object:
    try:
        return msgspec.json.decode(member) if len(member) <= _MAX_MEMBER_BYTES else None
    except _BAD_JSON:
        return None
