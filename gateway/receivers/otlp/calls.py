"""Extraction of LLM calls, as events, from OTLP spans and log records."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from google.protobuf.message import Message
from opentelemetry.proto.trace.v1.trace_pb2 import Status

from gateway._support.text import truncate
from gateway.events.batch import EventBatch
from gateway.events.fields import OWNERS, PERSONAL_IDS
from gateway.events.schema import EventType
from gateway.events.tags import abridged
from gateway.receivers.otlp.attributes import Facts, Vocabulary
from gateway.receivers.otlp.emitters import EMITTERS, Emitter, LogEvents
from gateway.receivers.otlp.facts import (
    has_usage,
    is_call,
    quirks_of_emitter,
    quirks_of_scope,
    to_event,
)
from gateway.receivers.otlp.names import SPAN_PROVIDERS, model_in_span_name
from gateway.receivers.otlp.wire import LOGS, TRACES, Signal
from gateway.usage.error_messages import safe_message

_FROM_RESOURCE = ("tenant_id", *(field.name for field in OWNERS.values()))
_CALL_DETAILS = "gen_ai.client.inference.operation.details"
_STATUS_ERROR = Status.STATUS_CODE_ERROR
_MAX_HASHED_RESOURCE_BYTES = 16 * 1024
_MAX_ROWS = 2000  # held as dictionaries, which take several times the memory of columns
_NANOS_PER_MS = 1_000_000
_NO_TRACE, _NO_SPAN = bytes(16), bytes(8)
_Program = tuple[Emitter, LogEvents, Vocabulary]
_PROGRAMS: list[_Program] = [
    (emitter, emitter.log_events, Vocabulary([emitter.log_events.attributes]))
    for emitter in EMITTERS
    if emitter.log_events
]


class Findings:
    """What one request holds."""

    def __init__(self) -> None:
        self.links: list[tuple[bytes, bytes, bytes]] = []
        """The trace id, own id and parent's id of each span that has a parent."""
        self.unread: Counter[str] = Counter()
        """For each scope, how many items look like model calls but have no readable usage."""
        self._kinds: list[EventType] = []
        self._rows: list[Facts] = []
        self._batches: list[EventBatch] = []

    def add_event(self, kind: EventType, fields: Facts) -> None:
        """Add the event of a call."""
        self._kinds.append(kind)
        self._rows.append(fields)
        if len(self._rows) == _MAX_ROWS:
            self._make_columns()

    def events(self) -> EventBatch:
        """Return the events that were added, in order."""
        if self._rows or not self._batches:
            self._make_columns()
        self._batches = [EventBatch.concat(self._batches)]
        return self._batches[0]

    def _make_columns(self) -> None:
        self._batches.append(EventBatch.from_rows(self._kinds, self._rows))
        self._kinds, self._rows = [], []


class _Resource:
    """What the items of a resource take from it, worked out once for all of them."""

    def __init__(self, message: Any, vocabulary: Vocabulary) -> None:  # noqa: ANN401
        self._message = message
        facts = vocabulary.read(message.attributes)
        self.inherited = {name: facts[name] for name in _FROM_RESOURCE if name in facts}
        self._tags = abridged(facts.get("tags", {}))

    def add_tags(self, facts: Facts) -> None:
        """Add the resource's tags to an item's, which win."""
        if "tags" in facts:
            facts["tags"] = abridged(self._tags | facts["tags"])
        elif self._tags:
            facts["tags"] = self._tags

    @cached_property
    def identity(self) -> bytes:
        """The resource's part in a derived id: its bytes, or their digest if they are many."""
        content: bytes = self._message.SerializeToString(deterministic=True)
        is_large = len(content) > _MAX_HASHED_RESOURCE_BYTES
        return hashlib.blake2b(content).digest() if is_large else content


def calls_in_spans(request: Message, vocabulary: Vocabulary) -> Findings:
    """Find the LLM calls in a trace request whose span attributes are still serialized."""
    found = Findings()
    for resource, scope, spans in _scopes(TRACES, request, vocabulary):
        scope_name = truncate(scope)
        quirks = quirks_of_scope(scope_name)
        shared = [*resource.inherited.items(), ("reported_by", truncate(f"span:{scope_name}"))]
        for span in spans:
            parent = span.parent_span_id
            has_parent = len(parent) == 8 and parent != _NO_SPAN
            if has_parent:
                found.links.append((span.trace_id, span.span_id, parent))
            # Slicing copies the attributes out in one call, which is quicker than iterating.
            facts = vocabulary.read_encoded(span.attributes[:])
            name = span.name
            if "model" not in facts:  # OpenLIT sets no attributes on some failed calls.
                model = model_in_span_name(name)
                if model:
                    facts["model"] = model
            if not is_call(facts, quirks, name):
                continue
            failed = "error_type" in facts or span.status.code == _STATUS_ERROR
            if not failed and not has_usage(facts):
                # LangSmith records the exception, but leaves the status OK.
                failed = any(event.name == "exception" for event in span.events)
                if not failed:
                    found.unread[scope_name] += 1
                    continue
            for inherited, value in shared:
                facts.setdefault(inherited, value)
            if "provider" not in facts:
                facts["provider"] = SPAN_PROVIDERS.get(name)
            _identify(facts, span, resource)
            start, end = span.start_time_unix_nano, span.end_time_unix_nano
            facts["timestamp"] = (end or start) // _NANOS_PER_MS or None
            if 0 < start <= end:
                facts["latency_ms"] = (end - start) / _NANOS_PER_MS
            if has_parent:
                facts["parent_span_id"] = parent.hex()
            if failed and (why := safe_message(facts.get("error_type"), span.status.message)):
                facts["error_message"] = why
            resource.add_tags(facts)
            found.add_event(*to_event(facts, quirks, failed=failed))
    return found


def calls_in_logs(request: Message, vocabulary: Vocabulary) -> Findings:
    """Find the LLM calls in a log request: GenAI events, and the events of known programs."""
    found = Findings()
    for resource, scope, records in _scopes(LOGS, request, vocabulary):
        scope_name, inherited = truncate(scope), resource.inherited
        for record in records:
            facts = inherited | vocabulary.read(record.attributes)
            body = record.body.string_value[:64]
            # Codex's exporter puts a source location in the record's own event name.
            event_names = (record.event_name, facts.get("event_name", ""), body)
            program = _program(event_names, f"{scope_name} {body} {inherited.get('golem_id')}")
            if program:
                if not _read_program_event(facts, record, resource, *program):
                    continue
                # The resource is the only place where whoever runs a program can name its user.
                facts |= {name: inherited[name] for name in PERSONAL_IDS if name in inherited}
                emitter = program[0][0]
                quirks, reporter = quirks_of_emitter(emitter), scope_name or emitter.name
            else:
                quirks, reporter = quirks_of_scope(scope_name), scope_name
                name = next(filter(None, event_names), "")
                is_report = name == _CALL_DETAILS or has_usage(facts)
                if not (name.startswith("gen_ai.") and is_report and is_call(facts, quirks, name)):
                    continue
                _identify(facts, record, resource)  # It shares its span's id, if it has a span.
            failed = "error_type" in facts
            if not failed and not has_usage(facts):
                found.unread[reporter] += 1
                continue
            moment = record.time_unix_nano or record.observed_time_unix_nano
            facts["timestamp"] = moment // _NANOS_PER_MS or None
            facts["reported_by"] = truncate(f"log:{reporter}")
            resource.add_tags(facts)
            found.add_event(*to_event(facts, quirks, failed=failed))
    return found


def _scopes(
    signal: Signal, request: Message, vocabulary: Vocabulary
) -> Iterator[tuple[_Resource, str, Any]]:
    for message, scopes in signal.resources(request):
        resource = _Resource(message, vocabulary)
        for name, items in scopes:
            yield resource, name, items


def _identify(facts: Facts, item: Any, resource: _Resource) -> None:  # noqa: ANN401
    """Add an event id and traceparent from the span's ids, or else an id from the content.

    The response's id is never used, because some providers give the same one to different calls.
    """
    trace, span = item.trace_id, item.span_id
    if len(trace) == 16 and len(span) == 8 and trace != _NO_TRACE and span != _NO_SPAN:
        ids = f"{trace.hex()}-{span.hex()}"
        facts["event_id"] = f"otlp:{ids}"
        facts["traceparent"] = f"00-{ids}-01"
    else:
        facts["event_id"] = _digest(item, resource)


def _digest(item: Message, resource: _Resource) -> str:
    content = item.SerializeToString(deterministic=True) + resource.identity
    return f"otlp:{hashlib.blake2b(content, digest_size=16).hexdigest()}"


def _program(event_names: tuple[str, ...], signs: str) -> tuple[_Program, bool] | None:
    """Return the program whose call or error a record names, and whether it is the error.

    An event name without its prefix counts if the prefix appears in `signs`.
    """
    for program in _PROGRAMS:
        events = program[1]
        for name in filter(None, (events.call, events.error)):
            is_named = f"{events.prefix}.{name}" in event_names
            if is_named or (name in event_names and events.prefix in signs.replace("-", "_")):
                return program, name == events.error
    return None


def _read_program_event(
    facts: Facts,
    record: Any,  # noqa: ANN401
    resource: _Resource,
    program: _Program,
    failed: bool,
) -> bool:
    """Add the facts in a program's own attributes, and return whether they are about a call."""
    _, events, vocabulary = program
    own = vocabulary.read(record.attributes)
    if own.pop("event_kind", None) != events.call_kind:
        return False
    if own.pop("only_timing", None) is not None and not has_usage(own):
        return False  # Codex times each event of a stream, and reports the usage apart.
    if "tool_input_tokens" in own:
        own["input_tokens"] = own.get("input_tokens", 0) + own.pop("tool_input_tokens")
    speaker = own.pop("speaker", None)
    status = own.pop("error_type", events.error)
    own.pop("tags", None)  # The first reading has them all.
    facts |= own
    facts["provider"] = events.provider
    if "session_id" in facts and (speaker is None or speaker.startswith(events.main_speakers)):
        facts.setdefault("thread_id", facts["session_id"])
    if failed:
        facts["error_type"] = status
    request_id = own.get("request_id")
    if events.id_prefix and request_id and not failed:
        # The id includes the time, since a proxy in between may hand out one request id twice.
        facts["event_id"] = f"{events.id_prefix}:{request_id}:{record.time_unix_nano}"
    else:
        facts["event_id"] = _digest(record, resource)
    return True
