"""Seeded junk for every parser that the project wrote: no 500, no crash, no hang."""

import io
import json
from contextlib import suppress
from functools import cache

import grpc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.workload import publish_requests, trace_requests
from gateway.errors import BadRequestError
from gateway.events import Unreadable
from gateway.events.protobuf import to_message
from gateway.tools.files.mapping import RowMapper
from gateway.tools.files.reader import EventFile
from gateway.tools.files.values import FileOptions
from tests.harness.gateways import InProcess
from tests.harness.recordings import metered, streams
from tests.ledger.test_journal import FORMATS, PAYLOADS, encoded
from tests.receivers.test_analytics_v2_and_atlasburn import event as analytics_event
from tests.receivers.test_otlp import CALL, span

STREAMS = cache(streams)
SCALARS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(st.characters(), max_size=8)
    | st.sampled_from(
        [2**63, -(2**64), 10**400, "1e999", "\ud800", "é" * 300, "9999-12-31T23:59:59-23:59"]
    )
)
VALUES = st.recursive(
    SCALARS,
    lambda v: st.lists(v, max_size=3) | st.dictionaries(st.text(max_size=3), v, max_size=3),
    max_leaves=4,
)
STEP = {"type": "advisor_message", "model": "m", "input_tokens": 1}
DOCUMENTS = {
    "/v1/events": [
        [{"type": "InferenceEnd", "timestamp": 1, "model": "m", "input_tokens": 1, "cost_usd": 1}]
    ],
    "/v1/usage": [
        {
            "model": "m",
            "id": "1",
            "type": "message",
            "status": "x",
            "usage": {
                "input_tokens": 1,
                "cache_creation": {"ephemeral_1h_input_tokens": 1},
                "iterations": [STEP],
            },
        },
        {
            "choices": [{"delta": {"content": "x"}}],
            "error": {"code": 1},
            "usage": {"prompt_tokens": 1, "total_tokens": 2, "cost": 1, "is_byok": True},
        },
        {
            "modelVersion": "m",
            "metrics": {"latencyMs": 1},
            "usageMetadata": {"promptTokenCount": 1},
        },
    ],
    "/v1/traces": [
        {"resourceSpans": [{"scopeSpans": [{"scope": {"name": "s"}, "spans": [span(1, CALL)]}]}]}
    ],
    "/collect": [
        [analytics_event(1, providerBaseUrl="http://h", phase="p", code="c", extra={"a": [1]})]
    ],
    "/api/ingest": [
        {
            "projectId": "p",
            "events": [{"eventId": "1", "timestamp": 1, "usage": {"prompt_tokens": 1}}],
        }
    ],
}


@st.composite
def mutated(draw, value):
    """The document with one part swapped for anything."""
    if not isinstance(value, dict | list) or not value or draw(st.integers(0, 9)) == 9:
        return draw(VALUES)
    changed = value.copy()
    key = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
    changed[key] = draw(mutated(value[key]))
    return changed


@st.composite
def spliced(draw, data):
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        data = data[:at] + draw(st.binary(max_size=4)) + data[at + draw(st.integers(0, 4)) :]
    return data


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    gateway = InProcess(tmp_path_factory.mktemp("data"))
    yield gateway
    assert gateway.http.get("/metrics").status_code == 200
    assert gateway.http.get("/v1/analytics/export?format=csv").status_code == 200
    gateway.stop()


@pytest.mark.parametrize("path", DOCUMENTS)
@settings(max_examples=250)
@given(st.data())
@pytest.mark.slow
def test_any_body_gets_an_answer_or_a_400(shared, path, data):
    document = data.draw(st.sampled_from(DOCUMENTS[path]))
    body = data.draw(
        mutated(document).map(lambda d: json.dumps(d).encode())
        | spliced(json.dumps(document).encode())
    )
    reply = shared.http.post(path, content=body, headers={"content-type": "application/json"})
    assert reply.status_code in (200, 400)


@pytest.mark.parametrize(
    ("name", "valid"),
    [("Publish", next(publish_requests(3, 1))), ("Export", next(trace_requests(3, 1)))],
    ids=["events", "spans"],
)
@settings(max_examples=250)
@given(st.data())
def test_any_protobuf_gets_an_answer_or_invalid_argument(shared, name, valid, data):
    rpc = next(rpc for rpc in shared.app.rpcs if rpc.name == name)
    call = shared.channel.unary_unary(f"/{rpc.service}/{name}").future(data.draw(spliced(valid)))
    assert call.code() in (grpc.StatusCode.OK, grpc.StatusCode.INVALID_ARGUMENT)


@settings(max_examples=200)
@given(
    st.sampled_from(["spend", "usage", "export"]),
    st.dictionaries(
        st.sampled_from(["from", "to", "tz", "tenant", "period", "group_by"]),
        st.text(max_size=9)
        | st.sampled_from(
            [
                "0001-01-01T00:00+23:59",
                "9999-12-31T23:59-23:59",
                "hour",
                "day",
                "+14:00",
                "../x",
                "\0",
            ]
        ),
        max_size=3,
    ),
)
def test_any_query_gets_an_answer_or_a_400(shared, report, query):
    assert shared.http.get(f"/v1/analytics/{report}", params=query).status_code in (200, 400)


@settings(max_examples=300)
@given(st.data())
def test_a_damaged_stream_never_raises(data):
    small = [recording.body for recording in STREAMS() if len(recording.body) < 4000]
    assert isinstance(metered(data.draw(spliced(data.draw(st.sampled_from(small))))), list)


@settings(max_examples=500)
@given(
    st.sampled_from(
        [
            b'type;timestamp;cost_usd;input_tokens\nInferenceEnd;"14.03.2026 1:02 +01:00";1,5;1.000\n',
            b'[{"type": "InferenceEnd", "timestamp": "3 March 2026", "cost_usd": "1e3", "x": [1]}]',
            b'{"type": "CacheHit", "timestamp": "1773512223"}\n'
            b'{"event": {"schemaVersion": "analytics.v2"}}\n',
        ]
    ).flatmap(spliced)
)
def test_any_file_gives_rows_or_one_clear_error(content):
    with suppress(BadRequestError):
        for line, item in EventFile(io.BytesIO(content), RowMapper(), FileOptions()).events():
            assert line > 0
            assert isinstance(item, Unreadable | tuple) or to_message(item).ByteSize()


@pytest.mark.parametrize("records", FORMATS)
@given(st.data())
def test_a_damaged_journal_gives_only_whole_records(records, data):
    damaged = data.draw(spliced(bytes(encoded(records, PAYLOADS[:3]))))
    assert set(map(bytes, records.salvage(damaged))) <= set(PAYLOADS)
