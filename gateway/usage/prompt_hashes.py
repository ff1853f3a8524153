"""Works out the keyed hashes of a request's parts, by which a cache miss gets its cause.

A part is hashed as the provider's cache sees it. How the JSON is spelled, where the cache markers
are, and whether a text is a string or a block therefore make no difference. The order of the members
within a tool's schema or arguments does, since the model is shown them in that order.
"""

import hashlib
import hmac
import json
import logging
import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote

import msgspec
from msgspec.structs import replace

from gateway.events import InferenceEnd
from gateway.events.flat_json import LENIENT_JSON
from gateway.usage.prompt_layouts import PromptLayout, layout_of
from gateway.usage.values import Json, as_object, member

log = logging.getLogger(__name__)

MAX_MESSAGES = 10_000
_MAX_VALUES = 1_000_000  # parsing takes memory for each, however small
_MAX_BREAKPOINTS = 16
# Raise this when the same request would get other hashes, so that the key's id changes with them.
_SCHEME = b"bardo prompt hashes 1"
# hashlib gives up the GIL for anything longer, and may then wait 5 ms to have it back.
_SLICE_BYTES = 2047
_ENCODER = msgspec.msgpack.Encoder()
_TEXT_TYPES = ("text", "input_text", "output_text")
_DEFAULT_SETTINGS = ("auto", "default", "standard", {"type": "auto"}, {"type": "disabled"})
# Claude Code starts its system prompt with a line that differs in every request. Anthropic's cache
# leaves it out. In any other, it does cause a miss.
_BILLING_LINE = re.compile(r"x-anthropic-billing-header:[^\n]*\n*")
_IGNORES_BILLING_LINE = re.compile("claude|anthropic|bedrock", re.IGNORECASE)


class PromptHashes(NamedTuple):
    """What a request shows about its prompt, named as InferenceEnd's fields are."""

    tools_hash: str | None = None
    system_hash: str | None = None
    settings_hash: str | None = None
    message_hashes: Sequence[str] | None = None
    cache_breakpoints: str | None = None
    preamble_share: float | None = None

    def added_to(self, event: InferenceEnd) -> InferenceEnd:
        """Return the event with these values in the fields that it leaves empty."""
        own = self._asdict().items()
        return replace(event, **{name: v for name, v in own if getattr(event, name) is None})


class PromptKey:
    """A key for hashes, with a short id that tells them from those of any other key."""

    def __init__(self, secret: str) -> None:
        key = hmac.digest(_SCHEME, secret.encode(errors="replace"), "sha256")
        self._keyed = hashlib.sha256(key)
        self._id = self.hash(b"id")[:6]

    def hash(self, data: bytes) -> str:
        """Return 64 bits of the data's hash, in hexadecimal."""
        state = self._keyed.copy()
        if len(data) <= _SLICE_BYTES:
            state.update(data)
        else:
            for start in range(0, len(data), _SLICE_BYTES):
                state.update(data[start : start + _SLICE_BYTES])
        return state.hexdigest()[:16]

    def hash_with_id(self, data: bytes) -> str:
        """Return the key's id, a colon and the data's hash."""
        return f"{self._id}:{self.hash(data)}"


def hash_prompt(path: str, body: bytes, provider: str, key: PromptKey) -> PromptHashes:
    """Return the hashes of a request, which are all None if it cannot be read. This never raises."""
    layout = layout_of(unquote(path))
    if layout is None or (len(body) > _MAX_VALUES and body.count(b",") > _MAX_VALUES):
        return PromptHashes()
    try:
        request = as_object(_parsed(body))
        served_by = f"{provider} {path} {request.get('model')}"
        return _hashes(request, layout, key, bool(_IGNORES_BILLING_LINE.search(served_by)))
    except (ValueError, RecursionError):
        return PromptHashes()
    except Exception as error:  # only its type is logged, since its text may quote the prompt
        log.warning("a prompt could not be hashed (%s)", type(error).__name__)
        return PromptHashes()


def _parsed(body: bytes) -> object:
    try:
        return msgspec.json.decode(body)
    except (msgspec.DecodeError, UnicodeError):  # such as a text cut in the middle of an emoji
        return LENIENT_JSON.decode(body.decode("utf-8-sig", "replace"))


def _hashes(
    request: Json, layout: PromptLayout, key: PromptKey, ignores_billing_line: bool
) -> PromptHashes:
    blocks = _Blocks(layout.content)
    # A deferred tool enters the prompt only in the message that loads it.
    loaded = [tool for tool in _items(request, layout.tools) if not member(tool, "defer_loading")]
    tools = _encoded(blocks.read(loaded))
    chosen = _members(request, layout.settings).items()
    settings = {path: value for path, value in chosen if value not in _DEFAULT_SETTINGS}
    hashes = PromptHashes(
        tools_hash=key.hash_with_id(tools),
        settings_hash=key.hash_with_id(json.dumps(settings, sort_keys=True).encode()),
    )
    if _members(request, layout.held_history):
        return hashes  # the system prompt may be in the part that the provider holds
    messages = _items(request, layout.messages)
    if not messages:
        return PromptHashes()

    roles = (member(message, "role") for message in messages)
    first = next((n for n, role in enumerate(roles) if role not in layout.system_roles), None)
    first = len(messages) if first is None else first
    given = _items(request, layout.system)
    leading = blocks.read(_without_billing_line(given) if ignores_billing_line else given)
    system = _encoded(leading + [blocks.read_message(message) for message in messages[:first]])
    history = [_encoded(blocks.read_message(message)) for message in messages[first:]]
    if request.get("cache_control"):
        blocks.mark()
    preamble = len(tools) + len(system)
    return hashes._replace(
        system_hash=key.hash_with_id(system),
        message_hashes=list(map(key.hash, history)) if 0 < len(history) <= MAX_MESSAGES else None,
        cache_breakpoints=",".join(map(str, sorted(blocks.marked)[-_MAX_BREAKPOINTS:])) or None,
        preamble_share=round(preamble / (preamble + sum(map(len, history))), 4),
    )


class _Blocks:
    """A reader of a prompt's blocks, which numbers them and takes their cache markers out."""

    def __init__(self, content: str) -> None:
        self._content = content
        self._count = 0
        self.marked: set[int] = set()

    def mark(self) -> None:
        """Note a breakpoint at the last block that was read."""
        if self._count:
            self.marked.add(self._count)

    def read(self, content: object, step: int = 1) -> list[object]:
        """Return each text as a string, and each other block as its members in order of name.

        Each block adds `step` to the count.
        """
        if type(content) is str:
            self._count += step if content else 0
            return [content] if content else []
        plain: list[object] = []
        for block in content if type(content) is list else _as_list(content):
            if type(block) is not dict:
                if block:
                    self._count += step
                    plain.append(block)
                continue
            if "cachePoint" in block:
                self.mark()
                continue
            self._count += step
            if "cache_control" in block and block.pop("cache_control"):
                self.mark()
            if "prompt_cache_breakpoint" in block:
                del block["prompt_cache_breakpoint"]
            if "content" in block:  # a tool's result
                block["content"] = self.read(block["content"], 0)
            given = block if len(block) < 3 or "text" not in block else _without_nulls(block)
            if "text" in given and len(given) == 1 + (given.get("type") in _TEXT_TYPES):
                plain.append(given["text"])
            else:
                plain.append(sorted(given.items()))
        return plain

    def read_message(self, message: object) -> object:
        """Return a message's role or other members, and its blocks."""
        if type(message) is not dict:
            message = {"role": "user", self._content: message}
        blocks = self.read(message.pop(self._content, None))
        if not blocks:  # such as a tool call in OpenAI's APIs
            self._count += 1
        if len(message) > 1:
            if message.pop("cache_control", None):
                self.mark()
            if message.get("type") == "message":
                del message["type"]
            message = _without_nulls(message)
        return message if len(message) < 2 else sorted(message.items()), blocks


def _without_nulls(members: Json) -> Json:
    return {name: value for name, value in members.items() if value is not None}


def _without_billing_line(system: list[Any]) -> list[object]:
    text = system[0] if system else None
    text = text.get("text") if isinstance(text, dict) else text
    line = _BILLING_LINE.match(text) if isinstance(text, str) else None
    if line is None:
        return system
    rest = line.string[line.end() :]
    return [system[0] | {"text": rest} if rest and system[0] != text else rest, *system[1:]]


def _members(request: Json, paths: str) -> Json:
    return _without_nulls({path: member(request, *path.split(".")) for path in paths.split()})


def _items(request: Json, paths: str) -> list[Any]:
    return [item for value in _members(request, paths).values() for item in _as_list(value)]


def _as_list(value: object) -> list[Any]:
    if type(value) is list:
        return value
    return [] if value is None else [value]


def _encoded(value: object) -> bytes:
    try:
        return _ENCODER.encode(value)  # quicker than JSON, since no text needs escaping
    except (UnicodeError, OverflowError):
        return json.dumps(value).encode()
