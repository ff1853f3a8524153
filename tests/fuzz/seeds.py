"""The valid inputs from which each target starts, built from the project's own test data."""

import gzip
import io
import json

import pyarrow as pa
from pyarrow import parquet

from benchmarks.workload import publish_requests, trace_requests
from gateway.events.schema import FIELDS, KNOWN_TYPES
from gateway.receivers.otlp.wire import LOGS, TRACES
from tests.fuzz.targets import RECORDS
from tests.harness import NOW, ROOT
from tests.harness.gateways import request_of
from tests.harness.mock_replies import APIS, Call
from tests.receivers.test_otlp import CALL, EMITTERS, END, pairs, span
from tests.system.test_parsers import DOCUMENTS
from tests.tools.test_import import workbook

_VALUES = {dict: {"team": "a"}, list: ["a", "b"], int: 3, float: 0.5, bool: True, str: "gpt-4o"}
_ROW = {"timestamp": "2026-03-14T01:02:03Z", "model": "gpt-4o", "input_tokens": 9, "cost_usd": 1.5}


def _json(document):
    return json.dumps(document).encode()


def _full_event(kind):
    fields = {name: _VALUES[FIELDS[name].kind] for name in kind.__struct_fields__}
    return kind(**fields | {"timestamp": round(NOW * 1000)})


def _protobuf():
    events = list(map(_full_event, KNOWN_TYPES))
    requests = [*map(request_of, events), request_of(*events[:4])]
    return [next(publish_requests(3, 1)), *(request.SerializeToString() for request in requests)]


def _otlp_json():
    """Yield each request with its signal."""
    resource = {"attributes": pairs({"service.name": "app"})}
    for scope, nested in EMITTERS.values():
        spans = [span(n, values, parent=n + 1) for n, values in enumerate(nested, 1)]
        scoped = {"scope": {"name": scope}, "spans": spans}
        yield TRACES, _json({"resourceSpans": [{"resource": resource, "scopeSpans": [scoped]}]})
    record = {
        "eventName": "gen_ai.client.inference.operation.details",
        "timeUnixNano": END,
        "traceId": "ab" * 16,
        "spanId": "cd" * 8,
        "attributes": pairs(CALL | {"gen_ai.request.model": "gpt-4o"}),
    }
    yield LOGS, _json({"resourceLogs": [{"scopeLogs": [{"logRecords": [record]}]}]})


def _otlp_protobuf():
    converted = [signal.from_json(body).SerializeToString() for signal, body in _otlp_json()]
    return [next(trace_requests(2, 1)), *converted]


def _streams():
    yield from map(_json, DOCUMENTS["/v1/usage"])
    for api in APIS:
        call = Call(api.name, 1, "gpt-4o", input=100, cache_read=60, output=20, reasoning=5)
        whole = api.whole(call, None)
        yield _json(whole)
        yield _json(api.error)
        yield _json({"custom_id": "1", "response": {"status_code": 200, "body": whole}}) + b"\n"
        yield b"".join(api.stream(call, None, {"stream_options": {"include_usage": True}}))


def _files():
    csv = 'type;timestamp;cost_usd;input_tokens\nInferenceEnd;"14.03.2026 1:02 +01:00";1,5;1.000\n'
    yield from (csv.encode(), csv.encode("utf-16"), gzip.compress(csv.encode(), mtime=0))
    yield b"Date,Model,Prompt tokens,Cost\n3/14/2026 1:02 PM,m,12,$0.50\nTotal,,12,$0.50\n"
    yield from (_json([_ROW]), _json({"data": [_ROW]}), _json(_ROW) + b"\n" + _json(_ROW))
    yield _json(DOCUMENTS["/collect"][0])
    for path in sorted((ROOT / "tests/compatibility/inputs").glob("first.*")):
        yield path.read_bytes()
    yield workbook([list(_ROW), [(46095.5,), "gpt-4o", 9, 1.5]])
    typed = io.BytesIO()
    parquet.write_table(pa.Table.from_pylist([_ROW]), typed, compression="none")
    yield typed.getvalue()


SEEDS = {
    "protobuf": _protobuf,
    "otlp-protobuf": _otlp_protobuf,
    "otlp-json": lambda: [body for _, body in _otlp_json()],
    "streams": _streams,
    "files": _files,
    "journal": lambda: [RECORDS[0], b"".join(RECORDS), b"".join(RECORDS)[:-9]],
}
