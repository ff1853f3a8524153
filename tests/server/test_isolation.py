"""One sender, however heavy, leaves room for the rest."""

import asyncio
import gzip
import json
import threading
from contextlib import ExitStack

import grpc
import pytest
from hypothesis import given
from hypothesis import strategies as st
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest

from gateway import InferenceEnd
from gateway.access import Caller
from gateway.errors import BadRequestError, BusyError, TooLargeError
from gateway.events import decoder
from gateway.events.batch import EventBatch
from gateway.ledger.tables import event_rows
from gateway.metrics import collector
from gateway.pipeline import batching
from gateway.pipeline.commit import Committer
from gateway.pipeline.prepare import Prepared, prepare
from gateway.pipeline.price import Pricer
from gateway.proto.telemetry_pb2 import PublishResponse
from gateway.receivers import element_counts, golem_json
from gateway.receivers.otlp import calls, wire
from gateway.receivers.otlp.attributes import gen_ai_vocabulary
from gateway.server import admission
from gateway.server.api.reports import ReportRunner
from tests.harness import NOW, wait_for
from tests.harness.gateways import request_of
from tests.harness.senders import analytics_event
from tests.harness.strategies import any_events
from tests.pipeline.test_backpressure import SlowDisk
from tests.server.test_limits import connect

PRICER = Pricer(spread_pct=10)
PROTOBUF = {"content-type": "application/x-protobuf"}
SERVICE = "/bardo.telemetry.v1.TelemetryService"


def field(number, content=b""):
    size, prefix = len(content), bytearray([number << 3 | 2])
    while size > 127:
        prefix.append(size & 127 | 128)
        size >>= 7
    return bytes(prefix) + bytes([size]) + content


def uploading(path, headers=""):
    head = f"POST {path} HTTP/1.1\r\nhost: localhost\r\ncontent-length: 900000\r\n{headers}\r\n"
    return head.encode()


def test_millions_of_empty_elements_are_refused_before_they_are_decoded(gateway, monkeypatch):
    monkeypatch.setattr(wire, "_SHALLOW_TRACES", None)
    monkeypatch.setattr(wire.Signal, "from_protobuf", None)
    bodies = {
        ("traces", "spans"): field(1, field(2, field(2) * 8_000_000)),
        ("traces", "resource_spans"): field(1) * 8_000_000,
        ("logs", "scope_logs"): field(1, field(2) * 100_001),
        ("metrics", "resource_metrics"): b"\x8a\x00\x00" * 100_001,  # an overlong tag
    }
    for (signal, name), body in bodies.items():
        headers = PROTOBUF | {"content-encoding": "gzip"}
        reply = gateway.http.post(f"/v1/{signal}", content=gzip.compress(body, 1), headers=headers)
        assert (reply.status_code, f"too many {name};" in reply.text) == (413, True)


def test_lists_at_any_depth_count_towards_one_limit(monkeypatch):
    monkeypatch.setattr(element_counts, "MAX_ELEMENTS", 100)
    limits = element_counts.ElementLimits(wire.METRICS.request, wire.METRICS.nesting, is_deep=True)

    def gauge(points):
        return field(1, field(2, field(2, field(1, b"\n" * 200) + field(5, field(1) * points))))

    limits.check(gauge(97))
    with pytest.raises(TooLargeError, match="elements of lists"):
        limits.check(gauge(98))
    with pytest.raises(BadRequestError):
        limits.check(gauge(97)[:-1])


def test_every_call_and_otlp_json_count_their_elements_first(gateway):
    exports = [f"/{signal.service}/Export" for signal in wire.SIGNALS]
    for method in f"{SERVICE}/Publish", f"{SERVICE}/PublishAnalytics", *exports:
        with pytest.raises(grpc.RpcError, match="the request has too many"):
            gateway.channel.unary_unary(method)(field(1) * 300_000)
        with pytest.raises(grpc.RpcError, match="the limit is 100,000"):
            gateway.channel.unary_unary(method)(field(1) * 100_001)
    reply = gateway.http.post("/v1/logs", json={"resourceLogs": [{}] * 100_001})
    assert (reply.status_code, "too many resource_logs" in reply.text) == (413, True)


def test_an_event_of_countless_unknown_fields_is_ignored_without_listing_them(gateway, monkeypatch):
    monkeypatch.setattr(decoder, "UnknownFieldSet", None)
    reply = gateway.channel.unary_unary(f"{SERVICE}/Publish")(field(1, b"\xf8\x7f\x00" * 10**6))
    assert PublishResponse.FromString(reply).ignored == 1


def test_a_collectors_full_batch_passes_the_count(gateway):
    attribute = field(9, field(1, b"some.key") + field(2, field(1, b"value\n\n\n")))
    body = field(1, field(2, field(2, attribute * 16) * 8192))
    assert gateway.http.post("/v1/traces", content=body, headers=PROTOBUF).status_code == 200
    assert gateway.metric("bardo_gateway_events_total", outcome="ignored") == 8192


def test_the_limits_on_json_hold_for_all_its_lines_together(gateway):
    line = b'{"a":[' + b"[]," * 999 + b"0]}"
    for path in "/v1/events", "/collect", "/v1/usage":
        reply = gateway.http.post(path, content=b'{"unclosed\n' + (line + b"\n") * 1000)
        assert (reply.status_code, "1,000,000 objects and arrays" in reply.text) == (400, True)
    with pytest.raises(grpc.RpcError, match="1,000,000 objects and arrays"):
        gateway.channel.unary_unary(f"{SERVICE}/PublishAnalytics")(field(1, line) * 1000)
    scalars = b'{"events":[' + b"0," * 3_000_000 + b"0]}"
    assert "3,000,000 values" in gateway.http.post("/api/ingest", content=scalars).text
    assert gateway.http.post("/v1/usage", content=b"\n" * 1_000_001).status_code == 413


def test_a_large_resource_is_hashed_once_and_still_tells_records_apart(monkeypatch):
    def ids(filler):
        request = ExportLogsServiceRequest()
        group = request.resource_logs.add()
        group.resource.attributes.add(key="filler").value.string_value = filler * 2**20
        for number in range(50):
            record = group.scope_logs.add().log_records.add(time_unix_nano=number + 1)
            record.event_name = "gen_ai.client.inference.operation.details"
            record.attributes.add(key="gen_ai.request.model").value.string_value = "m"
            record.attributes.add(key="gen_ai.usage.input_tokens").value.int_value = 1
        found = calls.calls_in_logs(request, gen_ai_vocabulary())
        return {event.event_id for event in found.events().to_events()}

    hashed, real = [], calls.hashlib.blake2b
    monkeypatch.setattr(
        calls.hashlib, "blake2b", lambda data, **how: hashed.append(len(data)) or real(data, **how)
    )
    first = ids("a")
    assert sum(hashed) < 2 * 2**20
    assert (len(first), first == ids("a"), first & ids("b")) == (50, True, set())


def test_scrapes_the_gate_and_other_tenants_do_not_wait_behind_parsing(gateway, monkeypatch):
    heavy, other = gateway.key("heavy"), gateway.using(gateway.key("other"))
    admin = gateway.using(gateway.key(None, "admin"))
    entered, release, real = threading.Event(), threading.Event(), golem_json._parse

    def parse(body):
        if body.startswith(b"stall"):
            entered.set()
            release.wait(60)
        return real(body)

    monkeypatch.setattr(golem_json, "_parse", parse)
    request = uploading("/v1/events", f"authorization: Bearer {heavy}\r\n") + b"stall " * 150_000
    with ExitStack() as held:
        held.callback(release.set)
        for _ in range(12):
            held.enter_context(connect(gateway, request))
        assert entered.wait(30)
        assert admin.http.get("/metrics", timeout=20).status_code == 200
        assert other.http.post("/api/gate", json={}, timeout=20).status_code == 200
        large = json.dumps({"type": "InferenceEnd", "note": "x" * 900_000})
        assert other.http.post("/v1/events", content=large, timeout=20).json()["accepted"] == 1


def test_unfinished_keyless_uploads_leave_keyed_senders_alone(start_gateway, monkeypatch):
    monkeypatch.setattr(admission, "KEYLESS_BYTES", 50_000)
    gateway = start_gateway(limits={"in_flight_bytes": 50_000})
    key = gateway.key()
    events = [{"model": "m", "usage": {"prompt_tokens": 1}}] * 500
    key_last = {"events": events, "apiKey": key}
    assert gateway.http.post("/api/ingest", json=key_last).json()["accepted"] == 500
    with ExitStack() as held:

        def fill_the_allowance():
            for _ in range(8):
                held.enter_context(connect(gateway, uploading("/api/ingest") + b" " * 6000))
            return gateway.http.post("/api/ingest", json=key_last).status_code == 503

        wait_for(fill_the_allowance)
        assert gateway.using(key).post(*[{"type": "InferenceEnd"}] * 500)["accepted"] == 500
        key_first = {"apiKey": key, "events": events}
        assert gateway.http.post("/api/ingest", json=key_first).json()["accepted"] == 500


def test_a_tenant_gets_only_its_share_of_the_bytes_in_flight(start_gateway):
    gateway = start_gateway(limits={"in_flight_bytes": 1000})
    key, other = gateway.key("heavy"), gateway.using(gateway.key("other"))
    heavy = gateway.using(gateway.key("heavy"))
    with connect(gateway, uploading("/v1/events", f"authorization: Bearer {key}\r\n") + b" " * 450):
        wait_for(lambda: heavy.http.post("/v1/events", content=" " * 99).status_code == 503)
        assert other.http.post("/v1/events", content=" " * 500).status_code == 200


def test_each_batch_of_a_stream_counts_in_the_share_until_it_is_answered(start_gateway):
    gateway = start_gateway(limits={"in_flight_bytes": 1000})
    key = gateway.key("heavy")
    heavy, batch = gateway.using(key), request_of(InferenceEnd(model="m" * 200))
    replies = gateway.stub.PublishStream(iter([batch] * 10), metadata=heavy.metadata)
    assert sum(reply.accepted for reply in replies) == 10
    with connect(gateway, uploading("/v1/events", f"authorization: Bearer {key}\r\n") + b" " * 450):
        wait_for(lambda: heavy.http.post("/v1/events", content=" " * 99).status_code == 503)
        refused = gateway.stub.PublishStream(iter([batch]), metadata=heavy.metadata)
        with pytest.raises(grpc.RpcError, match="bytes in flight"):
            next(refused)
        assert refused.code() == grpc.StatusCode.UNAVAILABLE


def test_tenants_share_the_queue_and_take_turns_even_within_a_batch(start_gateway, monkeypatch):
    commits, real = [], Committer.commit

    def commit(self, group, prepared):
        commits.append([(s.caller.tenant, len(s)) for s in group])
        return real(self, group, prepared)

    monkeypatch.setattr(Committer, "commit", commit)
    monkeypatch.setattr(batching, "SETTINGS", batching.BatchSettings(max_weight=4))
    gateway = start_gateway(limits={"queue_events": 12})
    heavy, other = (gateway.using(gateway.key(tenant)) for tenant in ("heavy", "other"))
    admin, disk, receipts = gateway.using(gateway.key(None, "admin")), SlowDisk(monkeypatch), []
    events = [
        {"type": "InferenceEnd", "event_id": f"e{n}", "input_tokens": 4 - n} for n in range(6)
    ]
    sending = threading.Thread(target=lambda: receipts.append(heavy.post(*events)))
    sending.start()
    wait_for(lambda: disk.syncs)
    refused = heavy.http.post("/v1/events", json=events[0])
    call = gateway.stub.Publish.future(request_of(InferenceEnd()), metadata=other.metadata)
    wait_for(lambda: admin.metric("bardo_gateway_queue_events") == 7)
    disk.release.set()
    sending.join()
    assert (refused.status_code, call.result().accepted) == (503, 1)
    assert commits == [[("heavy", 2)], [("other", 1)], [("heavy", 2)], [("heavy", 2)]]
    assert (receipts[0]["accepted"], receipts[0]["rejected"][0]["index"]) == (5, 5)

    heavy.post(*[{"type": "InferenceEnd"}] * 5)  # without ids, a retry of a part would count again
    assert commits[-1] == [("heavy", 5)]


def test_a_light_request_does_not_share_its_turn_with_a_heavy_one(start_gateway, monkeypatch):
    commits, real = [], Committer.commit

    def commit(self, group, prepared):
        commits.append([len(submission) for submission in group])
        return real(self, group, prepared)

    monkeypatch.setattr(Committer, "commit", commit)
    monkeypatch.setattr(batching, "SETTINGS", batching.BatchSettings(max_weight=8))
    gateway = start_gateway()
    heavy, other = (gateway.using(gateway.key(tenant)) for tenant in ("heavy", "other"))
    admin, disk = gateway.using(gateway.key(None, "admin")), SlowDisk(monkeypatch)
    events = [{"type": "InferenceEnd", "event_id": f"e{n}"} for n in range(7)]
    sending = threading.Thread(target=heavy.post, args=events)
    sending.start()
    wait_for(lambda: disk.syncs)
    call = gateway.stub.Publish.future(request_of(InferenceEnd()), metadata=other.metadata)
    wait_for(lambda: admin.metric("bardo_gateway_queue_events") == 8)
    disk.release.set()
    sending.join()
    assert call.result().accepted == 1
    assert commits == [[4], [1], [3]]


@pytest.mark.parametrize("has_ids", [False, True])
def test_a_large_batch_is_priced_while_others_commit(start_gateway, monkeypatch, has_ids):
    began, release, real = threading.Event(), threading.Event(), Pricer.price

    def price(self, batch):
        if batch.is_in("model", ["slow"]).any():
            began.set()
            release.wait(60)
        return real(self, batch)

    monkeypatch.setattr(Pricer, "price", price)
    monkeypatch.setattr(batching, "SETTINGS", batching.BatchSettings(max_weight=2))
    gateway = start_gateway()
    heavy, other = (gateway.using(gateway.key(tenant)) for tenant in ("heavy", "other"))
    admin = gateway.using(gateway.key(None, "admin"))
    events = [
        InferenceEnd(event_id=f"e{n}" if has_ids else None, model="slow", cost_usd=cost)
        for n, cost in enumerate([1, 2, 4, -1, 8])
    ]
    call = gateway.stub.Publish.future(request_of(*events), metadata=heavy.metadata)
    assert began.wait(60)
    assert other.post({"type": "InferenceEnd"})["accepted"] == 1
    assert not call.done()
    release.set()
    assert (call.result().accepted, [r.index for r in call.result().rejected]) == (4, [3])
    assert heavy.spend()["total_spend_usdc"] == 15
    assert admin.metric("bardo_gateway_queue_events") == 0


@given(st.lists(any_events, min_size=1, max_size=8), st.integers(1, 3))
def test_a_batch_that_is_prepared_in_parts_equals_one_that_is_prepared_whole(events, size):
    def prepared(part):
        return prepare(EventBatch.from_events(part), PRICER, NOW)

    whole = prepared(events)
    joined = Prepared.join([prepared(events[at : at + size]) for at in range(0, len(events), size)])
    assert (joined.faults, joined.kept.tolist()) == (whole.faults, whole.kept.tolist())
    assert joined.token_corrections == whole.token_corrections
    assert joined.numbering.columns == whole.numbering.columns
    assert event_rows(joined.batch).to_pylist() == event_rows(whole.batch).to_pylist()


def test_a_large_batch_of_analytics_is_committed_in_parts(start_gateway, monkeypatch):
    monkeypatch.setattr(batching, "SETTINGS", batching.BatchSettings(max_weight=4))
    gateway = start_gateway()
    sender, disk = gateway.using(gateway.key("heavy")), SlowDisk(monkeypatch)
    disk.release.set()
    batch = [*map(analytics_event, range(4)), 7, analytics_event(0)]
    reply = sender.http.post("/collect", json=batch).json()
    assert (reply["accepted"], reply["duplicates"], reply["rejected"][0]["index"]) == (4, 1, 4)
    assert disk.syncs == 2


def test_no_commit_waits_while_a_batch_is_added_to_the_metrics(gateway, monkeypatch, clock):
    began, release, real = threading.Event(), threading.Event(), collector.add_to_totals

    def add_to_totals(*arguments):
        began.set()
        release.wait(60)
        real(*arguments)

    monkeypatch.setattr(collector, "add_to_totals", add_to_totals)
    gateway.post({"type": "InferenceEnd", "cost_usd": 1})
    assert began.wait(60)
    for _ in range(3):
        clock.now += 5
        assert gateway.stub.Publish(request_of(InferenceEnd(cost_usd=1)), timeout=30).accepted == 1
    release.set()
    assert gateway.metric("bardo_blockrun_cost_total") == 4


def test_a_tenants_reports_take_one_thread_and_half_of_the_waiting_places():
    async def run():
        runner, release = ReportRunner(), threading.Event()
        heavy, other = (Caller("key", tenant, is_confined=True) for tenant in ("heavy", "other"))
        slow = [asyncio.create_task(runner.run(lambda: release.wait(30), heavy)) for _ in range(16)]
        await asyncio.sleep(0)
        with pytest.raises(BusyError):
            await runner.run(int, heavy)
        assert await runner.run(lambda: "report", other) == "report"
        assert not any(task.done() for task in slow)
        release.set()
        assert all(await asyncio.gather(*slow))
        runner.close()

    asyncio.run(run())


def test_a_burst_far_over_a_keys_rate_is_refused_and_the_gate_still_answers(gateway):
    slow = gateway.using(gateway.key(events_per_second=10))
    refused = slow.http.post("/v1/events", json=[{"type": "InferenceEnd"}] * 20_000)
    assert (refused.status_code, "allows 600 at once" in refused.text) == (413, True)
    assert slow.publish(*[InferenceEnd()] * 600).accepted == 600
    refused = slow.http.post("/v1/events", json={"type": "InferenceEnd"})
    assert (refused.status_code, refused.headers["retry-after"]) == (429, "59")
    assert slow.http.post("/api/gate", json={}).status_code == 200
