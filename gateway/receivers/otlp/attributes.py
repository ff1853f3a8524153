"""Turns OTLP attributes into named facts, by the names in the table of emitters."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from operator import itemgetter
from typing import Any

from opentelemetry.proto.common.v1.common_pb2 import AnyValue, KeyValue

from gateway.events.fields import OWNERS
from gateway.events.tags import abridged, as_tags
from gateway.receivers.otlp import names, usage_strings
from gateway.receivers.otlp.emitters import EMITTERS
from gateway.usage.formats import joined_names
from gateway.usage.values import as_count, as_id, as_number, as_text

Facts = dict[str, Any]
_Convert = Callable[[object], object]
_Ranked = tuple[int, str, object]
"""A fact's precedence, name and value."""


class Role(IntEnum):
    """What a span says that it is. If its attributes disagree, the greatest role holds."""

    CALL = 1
    EMBEDDING = 2
    OTHER_STEP = 3
    AGENT = 4


_ROLES = {
    word: role
    for role, words in {
        Role.CALL: """chat text_completion completion generate_content generation llm acompletion
            atext_completion responses aresponses""",
        Role.EMBEDDING: "embeddings embedding aembedding",
        Role.OTHER_STEP: """invoke_workflow create_agent execute_tool agent_step workflow task
            agent tool chain retriever pending_span""",
        Role.AGENT: "invoke_agent",
    }.items()
    for word in words.split()
}
_VERCEL_CALLS = {"doGenerate": Role.CALL, "doStream": Role.CALL, "doEmbed": Role.EMBEDDING}


def role_in_name(name: str) -> Role | None:
    """Return the role that a span's name gives it, if the name marks it as no call or Vercel's."""
    word = name.partition(" ")[0]
    if word.startswith("ai."):
        return _vercel_role(word)
    is_step = word in ("invoke_agent", "invoke_workflow", "create_agent", "execute_tool")
    return Role.OTHER_STEP if is_step else None


def _vercel_role(value: object) -> Role | None:
    step = str(value)
    if not step.startswith("ai."):
        return None
    return _VERCEL_CALLS.get(step.rpartition(".")[2], Role.OTHER_STEP)


def _operation_role(value: object) -> Role | None:
    return _ROLES.get(str(value).lower())


def _kind_role(value: object) -> Role | None:
    """Return the role of a span kind, from a closed list in which an unknown kind is no call."""
    return (_operation_role(value) or Role.OTHER_STEP) if value else None


def _step_role(value: object) -> Role | None:
    return Role.OTHER_STEP if _operation_role(value) is Role.OTHER_STEP else None


def _short_text(value: object) -> str | None:
    return str(value)[:64] or None


def _model_in_json(value: object) -> str | None:
    return names.model_name(usage_strings.parse_object(value).get("model"))


def _id_in_json(*members: str) -> _Convert:
    def convert(value: object) -> str | None:
        found = usage_strings.parse_object(value)
        return next(filter(None, (as_id(found.get(name)) for name in members)), None)

    return convert


def _requested_tier(value: object) -> object:
    """Return a tier that has a price of its own. The others leave the choice to the provider."""
    return value if value in ("flex", "priority", "fast") else None


def _count_if_any(value: object) -> int | None:
    return as_count(value) or None


def _worked_out_cost(value: object) -> float | None:
    return as_number(value) or None  # Emitters send zero for a model whose price they lack.


# Each name that a row may use, with the fact that it gives and its converter.
_READERS: dict[str, tuple[str, _Convert]] = {
    "input_tokens": ("input_tokens", as_count),
    "output_tokens": ("output_tokens", as_count),
    "cache_read_tokens": ("cache_read_tokens", as_count),
    "cache_write_tokens": ("cache_write_tokens", as_count),
    "cache_write_1h_tokens": ("cache_write_1h_tokens", as_count),
    "reasoning_tokens": ("reasoning_tokens", as_count),
    **{
        name.format(media): (name.format(media), _count_if_any)
        for name in ("input_{}_tokens", "output_{}_tokens", "cache_{}_read_tokens")
        for media in ("audio", "image", "video")
    },
    "tool_input_tokens": ("tool_input_tokens", _count_if_any),
    "total_tokens": ("total_tokens", as_count),
    "usage": ("usage", usage_strings.provider_usage),
    "usage_by_provider": ("usage", usage_strings.usage_by_provider),
    "langchain_usage": ("usage", usage_strings.langchain_usage),
    "langchain_result": ("usage", usage_strings.tiered_langchain_result),
    "langfuse_usage": ("usage", usage_strings.langfuse_usage),
    "stated_cost": ("cost_usd", as_number),
    "cost_usd": ("cost_usd", _worked_out_cost),
    "langfuse_cost": ("cost_usd", usage_strings.langfuse_cost),
    "latency_ms": ("latency_ms", as_number),
    "time_to_first_token_ms": ("time_to_first_token_ms", _count_if_any),
    "only_timing": ("only_timing", as_number),
    "model": ("model", names.model_name),
    "requested_model": ("model", names.model_name),
    "requested_in_json": ("model", _model_in_json),
    "provider": ("provider", names.provider_name),
    "service_tier": ("service_tier", as_text),
    "tier_in_json": ("service_tier", usage_strings.service_tier),
    "requested_tier": ("service_tier", _requested_tier),
    "requested_tier_in_json": (
        "service_tier",
        lambda text: _requested_tier(usage_strings.service_tier(text)),
    ),
    "platform": ("region", names.platform_of),
    "request_id": ("request_id", _short_text),
    "response_id": ("response_id", names.response_id),
    "completion_id": ("response_id", names.completion_id),
    "response_body": ("response_id", names.leading_id),
    "tenant_id": ("tenant_id", as_text),
    **{f.name: (f.name, as_id if f.is_personal else as_text) for f in OWNERS.values()},
    "user_in_json": ("user_id", _id_in_json("user_id", "userId", "langgraph_auth_user_id")),
    "session_in_json": ("session_id", _id_in_json("session_id", "sessionId", "thread_id")),
    "thread_in_json": ("thread_id", _id_in_json("thread_id")),
    "speaker": ("speaker", as_text),
    "error_type": ("error_type", _short_text),
    "operation": ("role", _operation_role),
    "span_kind": ("role", _kind_role),
    "step": ("role", _step_role),
    "vercel_step": ("role", _vercel_role),
    "agent_run": ("role", lambda _: Role.OTHER_STEP),
    "event_name": ("event_name", as_text),
    "event_kind": ("event_kind", as_text),
}
OWN_TAGS = "bardo.tag."
STANDARD_TAGS = {
    "deployment.environment": "environment",
    "deployment.environment.name": "environment",
    "service.version": "version",
}
"""The attributes that are always tags, and those tags' names. Of two, the later wins."""
_TAG = -(10**6)  # Tags have precedences below this, so they sort before every other fact.
_USAGE = "gen_ai.usage."
# These repeat a part of a count that is read, or are no count.
_NO_CHARGE = re.compile(r"details\.|text|total|cost|5m|cache_miss|prediction|time|duration|_ms$")
_MAX_CACHED = 50_000
_PRECEDENCE = itemgetter(0)
_SCALARS = frozenset(("string_value", "int_value", "double_value", "bool_value"))


class Vocabulary:
    """A table that turns OTLP attributes into named facts, such as `input_tokens`."""

    def __init__(self, rows: Iterable[Mapping[str, str]], tags: Sequence[str] = ()) -> None:
        """Take each emitter's attribute names, the most preferred first, and those that are tags."""
        tag_names = [*STANDARD_TAGS.items(), *zip(tags, tags, strict=True)]
        self._tags: dict[str, list[tuple[int, str]]] = {}
        for rank, (key, name) in enumerate(tag_names, _TAG - len(tag_names) - 1):
            self._tags.setdefault(key, []).append((rank, name))
        spellings = [
            (reader, key) for row in rows for reader, keys in row.items() for key in keys.split()
        ]
        # The model or tier that answered is preferred to that asked for, whichever row names it.
        spellings.sort(key=lambda spelling: spelling[0].startswith("requested"))
        self._meanings: dict[str, list[tuple[int, str, _Convert]]] = {}
        for rank, (reader, key) in enumerate(spellings):
            self._meanings.setdefault(key, []).append((-rank, *_READERS[reader]))
            if reader == "provider":
                self._meanings[key].append((-rank, "region", names.platform_of))
        self._never_repeated = {key for reader, key in spellings if reader.startswith("response")}
        self._known: dict[int, tuple[_Ranked, ...]] = {}

    def read(self, attributes: Iterable[KeyValue]) -> Facts:
        """Return the facts in the attributes, taking each from its most preferred spelling."""
        return _best([fact for item in attributes for fact in self._facts(item.key, item)])

    def read_encoded(self, attributes: Iterable[bytes]) -> Facts:
        """Return the facts in attributes that are still serialized.

        This is much quicker than `read`, since most attributes recur from span to span and are
        decoded only once.
        """
        known = self._known
        found: list[_Ranked] = []
        for data in attributes:
            # The cache is keyed by hash, so that it holds no prompt.
            facts = known.get(hash(data))
            if facts is None:
                attribute = KeyValue.FromString(data)
                key = attribute.key
                facts = self._facts(key, attribute)
                if key not in self._never_repeated:
                    if len(known) >= _MAX_CACHED:
                        known.clear()
                    known[hash(data)] = facts
            found += facts
        return _best(found)

    def _facts(self, key: str, attribute: KeyValue) -> tuple[_Ranked, ...]:
        facts: tuple[_Ranked, ...] = ()
        if key.startswith(OWN_TAGS):
            return _tag(_TAG - 1, key.removeprefix(OWN_TAGS), attribute.value)
        for precedence, name in self._tags.get(key, ()):
            facts += _tag(precedence, name, attribute.value)
        meanings = self._meanings.get(key)
        if not meanings:
            return facts + _unknown_count(key, attribute.value) if key.startswith(_USAGE) else facts
        holder = attribute.value
        sent: object = holder.string_value or _scalar(holder)
        if sent is None:
            return facts
        for precedence, name, convert in meanings:
            value = convert(sent)
            if value is not None:
                facts += ((int(value) if type(value) is Role else precedence, name, value),)
        return facts


def _scalar(holder: AnyValue) -> object:
    kind = holder.WhichOneof("value") or ""
    return getattr(holder, kind) if kind in _SCALARS else None


def _unknown_count(key: str, holder: AnyValue) -> tuple[_Ranked, ...]:
    """Return the fact that marks a call's price as partial, if the attribute may be a charge."""
    if _NO_CHARGE.search(key) or not as_number(_scalar(holder)):
        return ()
    return ((0, "unpriced_usage", joined_names([key])),)


def _tag(precedence: int, name: str, holder: AnyValue) -> tuple[_Ranked, ...]:
    sent = [_scalar(item) for item in holder.array_value.values] or _scalar(holder)
    return tuple((precedence, *tag) for tag in abridged(as_tags({name: sent})).items() if tag[1])


def _best(found: list[_Ranked]) -> Facts:
    """Return the facts by name. The preferred spelling sorts last, so it overwrites the others."""
    found.sort(key=_PRECEDENCE)
    if not found or found[0][0] > _TAG:
        return {name: value for _, name, value in found}
    facts: Facts = {name: value for rank, name, value in found if rank > _TAG}
    facts["tags"] = {name: value for rank, name, value in found if rank < _TAG}
    return facts


def gen_ai_vocabulary(tags: Sequence[str] = ()) -> Vocabulary:
    """Return the vocabulary of all the emitters, in which these attributes are tags too."""
    return Vocabulary((emitter.attributes for emitter in EMITTERS), tags)
