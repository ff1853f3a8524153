"""The three OTLP signals, and their protobuf and JSON encodings."""

import base64
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from google.protobuf.message import DecodeError, Message
from google.protobuf.unknown_fields import UnknownFieldSet
from opentelemetry.proto.collector.logs.v1 import logs_service_pb2 as logs
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2 as metrics
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as traces
from opentelemetry.proto.common.v1 import common_pb2
from opentelemetry.proto.resource.v1 import resource_pb2
from opentelemetry.proto.trace.v1 import trace_pb2

from gateway._support.text import excerpt
from gateway.errors import BadRequestError
from gateway.events.flat_json import load_json
from gateway.exporters.otlp.target import SignalName
from gateway.pipeline.submission import MAX_BATCH_EVENTS
from gateway.receivers.element_counts import ElementLimits, too_many
from gateway.usage.values import as_objects

_ID_MEMBERS = frozenset("traceId spanId parentSpanId trace_id span_id parent_span_id".split())
_OLD_SCOPES_FIELD = 1000  # where protobuf has kept `instrumentation_library_spans` since OTLP 0.15
_OLD_SCOPE = re.compile("^instrumentation_?[lL]ibrary")
_OWN_PATHS = "traces go to /v1/traces, logs to /v1/logs and metrics to /v1/metrics"


class Signal(NamedTuple):
    """An OTLP signal (traces, logs or metrics), with its gRPC service and message types."""

    name: SignalName
    service: str
    request: type[Message]
    response: Callable[..., Message]
    rejected_field: str
    nesting: tuple[str, str, str]
    """The fields that lead from a request to its resources, their scopes and their items."""

    def resources(self, request: Message) -> Iterator[tuple[Any, list[tuple[str, Any]]]]:
        """Yield each resource in the request, with the name and the items of each of its scopes."""
        resources, scopes, items = self.nesting
        for group in getattr(request, resources):
            yield (
                group.resource,
                [(s.scope.name, getattr(s, items)) for s in getattr(group, scopes)],
            )

    def check_counts(self, body: bytes) -> None:
        """Raise TooLargeError if a request in protobuf has too many elements to be decoded."""
        _LIMITS[self.name].check(body)

    def from_protobuf(self, body: bytes) -> Message:
        """Decode an export request from protobuf, or raise BadRequestError."""
        try:
            request = self.request.FromString(body)
        except DecodeError:
            raise self.invalid() from None
        self.check_signal(request)
        return request

    def invalid(self) -> BadRequestError:
        """Return the error for a body that is not this signal's request in protobuf."""
        return BadRequestError(f"the body is not a valid {self.request.__name__}: {_OWN_PATHS}")

    def check_signal(self, request: Message) -> None:
        """Raise BadRequestError if a request from protobuf holds what it cannot show.

        The signals nest alike, so one decodes as another, but its items' fields have wrong types.
        """
        resources, scopes, items = self.nesting
        for group in getattr(request, resources):
            if not getattr(group, scopes) and _OLD_SCOPES_FIELD in _unknown_fields(group):
                raise BadRequestError(f"instrumentation_library_{self.name} is now {scopes}")
            for scope in getattr(group, scopes)[:1]:
                for item in getattr(scope, items)[:1]:
                    if not _unknown_fields(item).isdisjoint(item.DESCRIPTOR.fields_by_number):
                        raise self.invalid()

    def from_json(self, body: bytes) -> Message:
        """Decode an export request from OTLP/JSON, or raise BadRequestError."""
        try:
            document = load_json(body) if body.strip() else {}
            if not isinstance(document, dict):
                raise ValueError("it must be an object")
            self._check_json_signal(document)
            self._check_json_counts(document)
            _ids_to_base64(document)
            return json_format.ParseDict(document, self.request(), ignore_unknown_fields=True)
        except (ValueError, TypeError, OverflowError, json_format.ParseError) as error:
            # The start of the message names the field. The rest can quote a prompt.
            cause = excerpt(str(error).rpartition("Failed to parse ")[2].partition(": ")[0], 100)
            raise BadRequestError(f"the body is not valid OTLP/JSON: {cause}") from None

    def _check_json_signal(self, document: dict[str, Any]) -> None:
        """Refuse a document with nothing of this signal, and give old members their new names."""
        own = _spellings(self.nesting[0])
        others = {name for signal in SIGNALS for name in _spellings(signal.nesting[0])} - own
        strays = document.keys() & others if document.keys() & own else document.keys()
        if strays:
            raise BadRequestError(
                f"the body has {excerpt(min(strays))}, and this path takes {min(own)}: {_OWN_PATHS}"
            )
        for group in (group for name in own for group in as_objects(document.get(name))):
            _rename_old_members(group)
            for name in _spellings(self.nesting[1]):
                for scope in as_objects(group.get(name)):
                    _rename_old_members(scope)

    def _check_json_counts(self, document: object) -> None:
        level = [document]
        for name in self.nesting:
            spellings = _spellings(name)
            lists = [d.get(key) for d in level if isinstance(d, dict) for key in spellings]
            level = [item for found in lists if isinstance(found, list) for item in found]
            if len(level) > MAX_BATCH_EVENTS:
                raise too_many(name, MAX_BATCH_EVENTS)


TRACES = Signal(
    "traces",
    "opentelemetry.proto.collector.trace.v1.TraceService",
    traces.ExportTraceServiceRequest,
    traces.ExportTraceServiceResponse,
    "rejected_spans",
    ("resource_spans", "scope_spans", "spans"),
)
LOGS = Signal(
    "logs",
    "opentelemetry.proto.collector.logs.v1.LogsService",
    logs.ExportLogsServiceRequest,
    logs.ExportLogsServiceResponse,
    "rejected_log_records",
    ("resource_logs", "scope_logs", "log_records"),
)
METRICS = Signal(
    "metrics",
    "opentelemetry.proto.collector.metrics.v1.MetricsService",
    metrics.ExportMetricsServiceRequest,
    metrics.ExportMetricsServiceResponse,
    "rejected_data_points",
    ("resource_metrics", "scope_metrics", "metrics"),
)
SIGNALS = (TRACES, LOGS, METRICS)
_LIMITS = {s.name: ElementLimits(s.request, s.nesting, is_deep=True) for s in SIGNALS}


def _spellings(field: str) -> set[str]:
    first, _, second = field.partition("_")
    return {field, first + second.title()}


def _unknown_fields(message: Message) -> set[int]:
    fields: Any = UnknownFieldSet(message)  # its stub does not say that it can be iterated
    return {field.field_number for field in fields}


def _rename_old_members(parent: dict[str, Any]) -> None:
    """Rename `instrumentationLibrarySpans` and the like, as OTLP did in version 0.15."""
    for old in list(filter(_OLD_SCOPE.match, parent)):
        new = _OLD_SCOPE.sub("scope", old)
        if not parent.get(new):
            parent[new] = parent.pop(old)


def _shallow_traces() -> type[Message]:
    """Build a variant of the trace request class that leaves span attributes as bytes."""
    pool = descriptor_pool.DescriptorPool()
    for module in (common_pb2, resource_pb2, trace_pb2, traces):
        file = descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        for field in (f for m in file.message_type if m.name == "Span" for f in m.field):
            if field.name == "attributes":
                field.type = field.TYPE_BYTES
                field.ClearField("type_name")
        pool.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(
        pool.FindMessageTypeByName(TRACES.request.DESCRIPTOR.full_name)
    )


_SHALLOW_TRACES = _shallow_traces()


def with_encoded_attributes(body: bytes) -> Message:
    """Decode a trace request from protobuf, leaving each span attribute as bytes."""
    return _SHALLOW_TRACES.FromString(body)


def _ids_to_base64(document: object) -> None:
    """Convert ids in place from OTLP's hex to the base64 that protobuf's JSON parser expects."""
    pending = [document]
    while pending:
        value = pending.pop()
        if isinstance(value, list):
            pending += value
        elif isinstance(value, dict):
            for name, item in value.items():
                if name in _ID_MEMBERS and isinstance(item, str):
                    value[name] = _hex_to_base64(name, item)
                elif isinstance(item, dict | list):
                    pending.append(item)


def _hex_to_base64(name: str, text: str) -> str:
    try:
        return base64.b64encode(bytes.fromhex(text)).decode()
    except ValueError:
        raise ValueError(f"{name} is not hexadecimal") from None
