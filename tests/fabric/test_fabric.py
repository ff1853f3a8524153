"""Live events: in process, over gRPC and as server-sent events."""

import asyncio
import threading
from itertools import islice

import grpc
import msgspec
import pytest

from gateway import (
    CacheHit,
    EventFabric,
    InferenceEnd,
    InferenceStart,
    Lagged,
    emit_inference_event,
)
from gateway.events.batch import EventBatch
from gateway.fabric.encoding import SharedEncoding
from gateway.fabric.ring import Ring
from tests.harness import NOW, wait_for


def ends(ticks, **fields):
    return [InferenceEnd(tick=tick, **fields) for tick in ticks]


def drain(subscription):
    return [delivery for some in iter(subscription.poll, []) for delivery in some]


def test_nothing_is_built_or_serialised_without_a_subscriber(gateway, monkeypatch):
    built = []
    to_events, replace = EventBatch.to_events, msgspec.structs.replace
    monkeypatch.setattr(EventBatch, "to_events", lambda b: built.append(len(b)) or to_events(b))
    monkeypatch.setattr(
        msgspec.structs, "replace", lambda e, **f: built.append(1) or replace(e, **f)
    )

    def send_three():
        gateway.publish(*ends([1, 2]))
        emit_inference_event(gateway.app.fabric, "g", 3, InferenceEnd())

    send_three()
    assert built == []
    live = gateway.subscribe()
    send_three()
    assert [response.event.tick for response in islice(live, 3)] == [1, 2, 3]
    assert sum(built) == 3


def test_an_emitted_event_reaches_an_async_subscriber_from_another_thread(clock):
    fabric = EventFabric(clock=clock)

    def runtime():
        emit_inference_event(fabric, "other", 1, CacheHit())
        emit_inference_event(fabric, "ember", 2, InferenceStart())
        emit_inference_event(fabric, "ember", 3, CacheHit(similarity=1))
        fabric.close()

    async def listen():
        with fabric.subscribe(types=[CacheHit], golem_ids=["ember"]) as subscription:
            asyncio.get_running_loop().call_soon(threading.Thread(target=runtime).start)
            return [event async for event in subscription]

    envelope = {"golem_id": "ember", "tick": 3, "tenant_id": "default", "timestamp": NOW * 1000}
    assert asyncio.run(listen()) == [CacheHit(similarity=1, **envelope)]
    assert not fabric.has_subscribers()


@pytest.mark.parametrize("batch_size", [10, 1000])
def test_a_slow_subscriber_is_told_what_it_missed_and_holds_no_one_back(batch_size):
    fabric = EventFabric()
    slow, quick, seen = fabric.subscribe(), fabric.subscribe(), []
    for start in range(0, 15_000, batch_size):
        fabric.publish(EventBatch.from_events(ends(range(start, start + batch_size))))
        seen += [delivery.item.tick for delivery in drain(quick)]
    assert seen == list(range(15_000))
    assert fabric.worst_lag() == 15_000
    gap, *rest = [delivery.item for delivery in drain(slow)]
    assert 0 < gap.skipped <= 5_000
    assert [event.tick for event in rest] == list(range(gap.skipped, 15_000))


def test_a_cursor_resumes_within_ten_thousand_events_and_reports_the_gap_beyond():
    fabric = EventFabric()
    subscription = fabric.subscribe()
    fabric.publish(EventBatch.from_events(ends(range(10_005))))
    cursors = [delivery.cursor for delivery in drain(subscription)]
    assert fabric.subscribe(cursor=cursors[4]).poll()[0].item.tick == 5
    older = drain(fabric.subscribe(cursor=cursors[1]))
    assert (older[0].item, older[1].item.tick) == (Lagged(3), 5)


def test_filters_combine_on_both_transports(gateway):
    wanted = {"tenant_id": "acme", "golem_id": "g"}
    over_grpc = gateway.subscribe(types=["inference.end"], tenant_ids=["acme"], golem_ids=["g"])
    with gateway.sse(type="InferenceEnd,InferenceError", tenant="acme", golem_id="g") as frames:
        gateway.publish(
            CacheHit(**wanted),
            InferenceEnd(tenant_id="acme"),
            InferenceEnd(golem_id="g"),
            InferenceEnd(model="a\n\nb", cost_usd=0, **wanted),
        )
        flat = {"type": "InferenceEnd", "timestamp": NOW * 1000, "model": "a\n\nb", "cost_usd": 0}
        assert next(frames)[1] == flat | wanted
    assert next(over_grpc).event.inference_end.model == "a\n\nb"
    over_grpc.cancel()
    wait_for(lambda: gateway.metric("bardo_gateway_subscribers") == 0)


def test_a_subscriber_resumes_after_its_cursor_and_never_sees_a_duplicate(gateway):
    with gateway.sse() as frames:
        gateway.publish(InferenceEnd(event_id="a", tick=1))
        cursor, _ = next(frames)
    gateway.publish(InferenceEnd(event_id="a", tick=1), *ends([2, 3]))
    with gateway.sse(headers={"Last-Event-ID": cursor}) as frames:
        assert [data["tick"] for _, data in islice(frames, 2)] == [2, 3]
    assert next(gateway.subscribe(cursor=cursor)).event.tick == 2

    gateway.restart()
    gateway.publish(*ends([4]))
    with gateway.sse(headers={"Last-Event-ID": cursor}) as frames:
        assert next(frames)[1] == {"type": "Lagged", "skipped": 0, "restarted": True}
        assert next(frames)[1]["tick"] == 4


def test_a_subscriber_can_resume_though_it_left_before_its_first_event(gateway):
    with gateway.http.stream("GET", "/v1/events") as response:
        cursor = response.headers["bardo-cursor"]
        assert list(islice(response.iter_lines(), 3)) == [": subscribed", f"id: {cursor}", ""]
    gateway.publish(*ends([1]))
    with gateway.sse(headers={"Last-Event-ID": cursor}) as frames:
        assert next(frames)[1]["tick"] == 1


def test_tiny_batches_are_joined_though_larger_ones_come_between():
    ring = Ring()
    for size in [1] * 63 + [64]:
        ring.append(EventBatch.from_events(ends(range(size))))
    assert [ring.chunk_from(at)[:2] for at in (0, 63)] == [(0, 63), (63, 64)]


def test_a_bad_filter_or_cursor_is_refused(gateway):
    assert "InferenceEnd" in gateway.http.get("/v1/events?type=Nope").json()["error"]["message"]
    assert gateway.subscribe(cursor="nonsense").code() == grpc.StatusCode.INVALID_ARGUMENT


@pytest.mark.slow
def test_an_idle_subscriber_that_pings_stays_connected(gateway):
    """gRPC's default drops a client at its third early ping. Six seconds apart is three in twenty."""
    options = [("grpc.keepalive_time_ms", 6000), ("grpc.http2.max_pings_without_data", 0)]
    with grpc.insecure_channel(gateway.grpc_address, options) as channel:
        call = channel.unary_stream("/bardo.telemetry.v1.TelemetryService/Subscribe")(
            b"", timeout=27
        )
        assert call.code() == grpc.StatusCode.DEADLINE_EXCEEDED


def test_subscribers_share_one_encoding_of_each_event_whatever_their_filters():
    fabric, encoded = EventFabric(), []

    def encode(cursor, event):
        encoded.append(event.tick)
        return f"{cursor.rpartition('-')[2]}:{event.tick}".encode()

    encoding = SharedEncoding(encode)
    odd, everything = fabric.subscribe(tenants=["t1"]), fabric.subscribe()
    fabric.publish(
        EventBatch.from_events([InferenceEnd(tick=n, tenant_id=f"t{n % 2}") for n in range(4)])
    )
    assert asyncio.run(odd.receive_encoded(encoding)) == [b"2:1", b"4:3"]
    assert asyncio.run(everything.receive_encoded(encoding)) == [b"1:0", b"2:1", b"3:2", b"4:3"]
    assert encoded == [1, 3, 0, 2]


def test_a_batched_subscriber_gets_the_same_items_in_fewer_messages(gateway):
    single, batched = gateway.subscribe(), gateway.subscribe(batched=True)
    gateway.publish(*(InferenceEnd(tick=n) for n in range(600)))
    items = [next(single) for _ in range(600)]
    assert [item.event.tick for item in items] == list(range(600))
    assert [item for _ in range(3) for item in next(batched).batch] == items
