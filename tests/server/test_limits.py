"""Each limit refuses clearly, and nothing within the limits can do harm."""

import gzip
import json
import socket

import grpc
import pytest

from gateway import InferenceEnd
from gateway._support.address import Address
from gateway.events.schema import FIELDS
from tests.harness import wait_for
from tests.harness.gateways import samples, total

MIB = 2**20


def connect(gateway, first=b""):
    connection = socket.create_connection(Address.parse(gateway.http_address), timeout=30)
    connection.sendall(first)
    return connection


def posting(length):
    return b"POST /v1/events HTTP/1.1\r\nhost: localhost\r\ncontent-length: %d\r\n\r\n" % length


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (lambda: b" " * (16 * MIB + 1), 413, "over 16 MiB"),
        (lambda: gzip.compress(b" " * (16 * MIB + 1)), 413, "decompressed body is over 16 MiB"),
        (lambda: b"[" + b"{}," * 100_000 + b"{}]", 413, "limit is 100,000"),
        (lambda: b"{}\n" * 100_002, 413, "limit is 100,000"),
        (lambda: b"[" * 101 + b"]" * 101, 400, "nested over 100 deep"),
        (lambda: b'{"a":"]]\\"]","b":' * 101, 400, "nested over 100 deep"),
        (lambda: b"[[" + b"[]," * 1_000_000 + b"0]]", 400, "objects and arrays"),
    ],
)
def test_a_request_over_a_limit_is_refused_with_that_limit(gateway, body, status, cause):
    headers = {"content-encoding": "gzip"} if (content := body())[0] == 0x1F else {}
    reply = gateway.http.post("/v1/events", content=content, headers=headers)
    assert reply.status_code == status
    assert cause in reply.json()["error"]["message"]


def test_brackets_in_strings_are_not_depth(gateway):
    assert gateway.post({"type": "InferenceEnd", "prompt": '\\"[' * 500})["accepted"] == 1


@pytest.mark.parametrize("compression", [None, grpc.Compression.Gzip])
def test_grpc_takes_5_mib_and_refuses_17(gateway, compression):
    events = [InferenceEnd(model="m" * 250, golem_id="g" * 250)] * 11_000
    assert gateway.publish(*events, compression=compression).accepted == 11_000
    with pytest.raises(grpc.RpcError) as refused:
        gateway.publish(InferenceEnd(model="m" * 17 * MIB), compression=compression)
    assert refused.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED


def test_bytes_in_flight_are_bounded_and_given_back(start_gateway):
    gateway = start_gateway(limits={"in_flight_bytes": 1000})
    with connect(gateway, posting(2000) + b" " * 990):
        wait_for(lambda: gateway.http.post("/v1/events", content=" " * 99).status_code == 503)
    wait_for(lambda: gateway.http.post("/v1/events", content=" " * 5000).status_code == 200)


@pytest.mark.parametrize("first", [b"", b"GET / HT", posting(10) + b"{"])
def test_a_peer_that_stalls_is_told_and_dropped(start_gateway, first):
    with connect(start_gateway(limits={"slow_seconds": 0.2}), first) as connection:
        assert connection.makefile("rb").read().startswith(b"HTTP/1.1 408")


def test_an_idle_connection_outlives_the_limit_on_slow_ones(start_gateway):
    gateway = start_gateway(limits={"slow_seconds": 0.2})
    with connect(gateway, posting(0)) as idle, connect(gateway) as stalled:
        assert idle.recv(9999).startswith(b"HTTP/1.1 200")
        assert stalled.recv(99)
        idle.sendall(posting(0))
        wait_for(lambda: b"HTTP/1.1 200" in idle.recv(9999), 5)


def test_headers_and_connections_are_bounded(start_gateway):
    gateway = start_gateway(limits={"connections": 3})
    assert gateway.http.get("/healthz", headers={"x": "y" * 70_000}).status_code == 413
    with connect(gateway), connect(gateway), connect(gateway), connect(gateway) as last:
        assert last.recv(99).startswith(b"HTTP/1.1 503")
    wait_for(lambda: gateway.http.get("/healthz").status_code == 200)


def test_one_tenant_cannot_take_every_subscription(gateway):
    acme, globex = (gateway.using(gateway.key(tenant)) for tenant in ("acme", "globex"))
    held = [acme.subscribe() for _ in range(32)]
    assert "32 subscribers" in acme.subscribe().details()
    assert globex.subscribe().is_active()
    held.pop().cancel()
    wait_for(lambda: dict(acme.subscribe().initial_metadata()).get("bardo-cursor"))


def test_a_key_over_its_rate_waits_and_others_do_not(gateway):
    slow = gateway.using(gateway.key(events_per_second=10))
    assert slow.publish(*[InferenceEnd()] * 50).accepted == 50
    refused = slow.http.post("/v1/events", json={"type": "InferenceEnd"})
    assert (refused.status_code, refused.headers["retry-after"]) == (429, "3")
    assert gateway.using(gateway.key()).publish(InferenceEnd()).accepted == 1
    gateway.clock.now += 3
    assert slow.publish(InferenceEnd()).accepted == 1


@pytest.mark.slow
def test_junk_names_leave_memory_and_metrics_bounded_and_the_totals_right(start_process):
    gateway = start_process()

    def send(numbers):
        names = [{"tenant_id": f"t{n}", "model": f"m{n}", "provider": f"p{n}"} for n in numbers]
        for at in range(0, len(names), 5000):
            gateway.publish(
                *(
                    InferenceEnd(**n, cost_usd=0.01, input_tokens=1, cache_read_tokens=0)
                    for n in names[at : at + 5000]
                )
            )
        return gateway.http.get("/metrics").text, gateway.memory_mb()

    (early, memory), (late, memory_after) = send(range(20_000)), send(range(20_000, 100_000))
    assert late.count("\n") == early.count("\n") < 30_000
    assert memory_after < memory + 100
    assert total(samples(late), "bardo_blockrun_cost_total") == pytest.approx(1000)
    report = gateway.all_spend(group_by="tenant")
    assert len(report["groups"]) == len(report["by_model"]) == 10_001
    assert sum(group["requests"] for group in report["groups"]) == 100_000


def test_the_largest_valid_events_overflow_no_sum(start_gateway):
    gateway = start_gateway(spread_pct=1000)
    largest = {
        name: field.kind(field.range.high)
        for name, field in FIELDS.items()
        if field.range and name in InferenceEnd.__struct_fields__ and name != "spread_usd"
    }
    assert gateway.publish(*[InferenceEnd(**largest)] * 20_000).accepted == 20_000
    assert gateway.spend()["total_spend_usdc"] == 20_000 * 11e6
    assert gateway.metric("bardo_blockrun_cost_total") == pytest.approx(20_000 * 1e6)
    assert (
        json.loads(gateway.http.get("/v1/analytics/export").text.split("\n")[0])["spread_usd"]
        == 1e7
    )
