"""A loopback provider with a real prefix cache, whose entries live by an injected clock.

Its messages API follows Anthropic's rules. Its chat and Responses APIs cache as OpenAI's do, without
being asked. A token is four characters. It shares no code with the gateway's hashing.
"""

import hashlib
import json
import math
from itertools import accumulate
from typing import NamedTuple

from tests.harness.mock_provider import MockProvider
from tests.harness.mock_replies import APIS, Call

SMALLEST_PREFIX = 1024
LOOK_BACK = 20
STEP = 128
LIFETIMES = {"5m": 300, "1h": 3600}
_SETTINGS = ("tool_choice", "thinking", "reasoning", "reasoning_effort")


class Block(NamedTuple):
    part: str
    text: str
    lifetime: int | None = None  # if it is a breakpoint

    @property
    def tokens(self):
        return math.ceil(len(self.text) / 4)


def _block(part, given, role=""):
    given = {"type": "text", "text": given} if isinstance(given, str) else dict(given)
    marker = given.pop("cache_control", None)
    return Block(part, role + json.dumps(given), marker and LIFETIMES[marker.get("ttl", "5m")])


def _listed(content):
    return [content] if isinstance(content, str) else content or []


def blocks_of(request):
    """The prompt, in the order that it is cached. The settings come before the first message."""
    blocks = [_block("tools", tool) for tool in request.get("tools", ())]
    system = _listed(request.get("system") or request.get("instructions"))
    blocks += [_block("system", block) for block in system]
    blocks = [block for block in blocks if "x-anthropic-billing-header" not in block.text]
    for message in request.get("messages") or request["input"]:
        part = "system" if message["role"] == "system" else "messages"
        blocks += [_block(part, block, message["role"]) for block in _listed(message["content"])]
    if marker := request.get("cache_control"):
        blocks[-1] = blocks[-1]._replace(lifetime=LIFETIMES[marker.get("ttl", "5m")])
    return blocks


def _digests(request, pieces):
    """A digest of each prefix of (part, text) pieces."""
    state = hashlib.sha256(repr((request["model"], request.get("prompt_cache_key"))).encode())
    settings = repr([request.get(name) for name in _SETTINGS])
    for part, text in pieces:
        state.update((settings + text if part == "messages" else text).encode())
        yield state.hexdigest()


class CachingProvider(MockProvider):
    """`before_reply` is called once a request has read the cache, and before its writes can be."""

    def __init__(self, clock):
        self._clock = clock
        self._entries = {}
        self._fingerprints = {}
        self.requests = []
        self.before_reply = lambda: None
        super().__init__()

    def evict(self):
        self._entries.clear()

    def _answer(self, path, body):
        api = next(api for api in APIS if path.endswith(api.paths))
        request, began = json.loads(body), self._clock()
        blocks = blocks_of(request)
        look_up = self._at_breakpoints if api.name == "messages" else self._in_steps
        with self._lock:
            read, written, entries = look_up(request, blocks)
            total = sum(block.tokens for block in blocks)
            call = Call(api.name, len(self.calls) + 1, request["model"], input=total, output=10)
            call = call._replace(cache_read=read, cache_write=written)
            call = call._replace(cache_miss=self._diagnose(call, request, blocks))
            self.calls.append(call)
            self.requests.append(request)
        self.before_reply()
        with self._lock:
            self._entries |= {key: (began, lifetime) for key, lifetime in entries.items()}
        if request.get("stream"):
            return 200, "text/event-stream", list(api.stream(call, None, request))
        return 200, "application/json", [json.dumps(api.whole(call, None)).encode()]

    def _is_live(self, key):
        used, lifetime = self._entries.get(key, (0, -math.inf))
        return self._clock() - used <= lifetime

    def _at_breakpoints(self, request, blocks):
        """The tokens read and written, and the entries to write or renew."""
        keys = list(_digests(request, (block[:2] for block in blocks)))
        sizes = list(accumulate(block.tokens for block in blocks))
        marks = [n for n, b in enumerate(blocks) if b.lifetime and sizes[n] >= SMALLEST_PREFIX]
        looked_at = {n for mark in marks for n in range(max(0, mark - LOOK_BACK + 1), mark + 1)}
        hits = [n for n in looked_at if self._is_live(keys[n])]
        read = sizes[max(hits)] if hits else 0
        entries = {keys[n]: self._entries[keys[n]][1] for n in hits}
        entries |= {keys[n]: blocks[n].lifetime for n in marks}
        return read, sizes[marks[-1]] - read if marks else 0, entries

    def _in_steps(self, request, blocks):
        prompt = "".join(block.text.ljust(4 * block.tokens) for block in blocks)
        preamble = sum(block.tokens for block in blocks if block.part != "messages")
        ends = range(STEP, len(prompt) // 4 + 1, STEP)
        parts = ["messages" if end > preamble else "" for end in ends]
        pieces = zip(parts, (prompt[4 * (end - STEP) : 4 * end] for end in ends), strict=True)
        keys = dict(zip(ends, _digests(request, pieces), strict=True))
        steps = [end for end in ends if end >= SMALLEST_PREFIX]
        read = max((size for size in steps if self._is_live(keys[size])), default=0)
        return read, 0, {keys[size]: LIFETIMES["5m"] for size in steps}

    def _diagnose(self, call, request, blocks):
        """What a request that asks is told: the first part that differs from an earlier one's."""
        is_anthropic = call.api == "messages"
        asked = request.get("diagnostics" if is_anthropic else "prompt_cache_options")
        parts = {"model": request["model"]}
        for part in ("tools", "system", "messages"):
            parts[part] = [block.text for block in blocks if block.part == part]
        if asked or not is_anthropic:
            self._fingerprints[f"{'msg' if is_anthropic else 'resp'}_mock{call.number}"] = parts
        named = asked and (asked.get("previous_message_id") or asked.get("comparison_response_id"))
        if not named:
            return None
        if named not in self._fingerprints:
            return "previous_message_not_found"
        before = self._fingerprints[named]
        now = parts | {"messages": parts["messages"][: len(before["messages"])]}
        changed = next((part for part in now if now[part] != before[part]), None)
        if not is_anthropic and changed in ("system", "messages"):
            changed = "input"
        return changed and f"{changed}_changed"
