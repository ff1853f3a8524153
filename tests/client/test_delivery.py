"""Bursts, outages and drops, over each protocol."""

import enum
import json
import socket
import sys
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from gateway import InferenceEnd, InferenceToken
from gateway.client import Client
from gateway.client.endpoint import Endpoint
from gateway.client.http_transport import HttpTransport
from gateway.client.route import choose_route
from gateway.client.transport import TryAgainError
from tests.harness import free_port, wait_for
from tests.harness.gateways import InProcess
from tests.harness.providers import stored

DROPPED = "bardo_gateway_client_dropped_events_total"


@pytest.fixture(params=["grpc", "http"])
def ports(request):
    return request.param, {name: f"127.0.0.1:{free_port()}" for name in ("grpc", "http")}


@pytest.fixture
def connect(ports, cleanup, clock):
    protocol, addresses = ports
    where = {"address" if protocol == "grpc" else "http_address": addresses[protocol]}
    return lambda **options: cleanup.enter_context(
        Client(**where, **{"backoff_seconds": 0.001, "clock": clock, **options})
    )


@pytest.fixture
def bring_up(ports, cleanup, clock, tmp_path):
    def start():
        gateway = InProcess(tmp_path, clock, **ports[1])
        cleanup.callback(gateway.stop)
        return gateway

    return start


def make_call(client):
    with client.call("gpt-5") as call:
        call.set(input_tokens=900, output_tokens=40, cost_usd=1)


def test_a_thousand_calls_that_end_together_are_all_stored(bring_up, connect):
    gateway, client = bring_up(), connect()
    with ExitStack() as calls:
        for _ in range(1000):
            calls.enter_context(client.call("gpt-5", cost_usd=1))
    assert client.flush(60)
    assert gateway.all_spend()["total_spend_usdc"] == 1000


@pytest.mark.parametrize(("calls", "seconds_apart"), [(3000, 0.1), (10_000, 0)])
@pytest.mark.slow
def test_five_minutes_of_calls_or_a_burst_outlast_an_outage(
    bring_up, connect, clock, calls, seconds_apart
):
    client = connect()
    for _ in range(calls):
        make_call(client)
        clock.now += seconds_apart
    assert not client.flush(0.2)
    gateway = bring_up()
    assert client.flush(60)
    assert (client.stats.sent, client.stats.dropped) == (2 * calls, 0)
    assert gateway.all_spend()["total_spend_usdc"] == calls


def test_a_queue_is_bounded_in_bytes_and_its_drops_show_at_the_gateway(bring_up, connect):
    client = connect(max_queue_bytes=100_000)
    kept = sum(client.emit(InferenceEnd(purpose="p" * 250, cost_usd=1)) for _ in range(1000))
    assert 50 <= kept <= 200  # the queue, and the batch on its way
    assert not client.emit(InferenceToken(model="m" * 60_000))
    gateway = bring_up()
    assert client.flush(60) and client.flush(60)
    assert gateway.all_spend()["total_spend_usdc"] == kept
    assert gateway.metric(DROPPED) == client.stats.dropped == 1001 - kept


def test_a_repeated_or_malformed_report_of_drops_adds_nothing(gateway):
    for report in ("3;a", "3;a", "3;b", "-1;c", "9" * 99 + ";d", "many"):
        reply = gateway.http.post("/v1/events", json=[], headers={"x-bardo-dropped": report})
        assert reply.status_code == 200
    assert gateway.metric(DROPPED) == 6


def test_both_protocols_store_and_refuse_the_same_values(bring_up, connect):
    gateway, client = bring_up(), connect()
    tier = enum.Enum("Tier", {"FAST": "T1"}, type=str).FAST
    for bad in ({"cost_usd": float("nan")}, {"input_tokens": "9"}, {"model": "\ud800"}):
        client.emit(InferenceEnd(**bad))
    client.emit(InferenceEnd(cost_usd=-1))
    good = InferenceEnd(tier=tier, input_tokens=np.int64(9), cost_usd=np.float32(2), user_id=7)
    client.emit(good, captured=True)
    assert client.flush()
    (event,) = stored(gateway)
    expected = {"tier": "T1", "input_tokens": 9, "cost_usd": 2, "user_id": "7"}
    assert event.items() >= expected.items()
    assert (client.stats.dropped_invalid, gateway.metric(DROPPED)) == (4, 3)
    assert gateway.metric("bardo_gateway_events_total", source="instrumentation") == 1


def test_a_key_is_sent_and_a_refused_batch_is_not_retried(bring_up, connect):
    gateway = bring_up()
    key = gateway.key("acme")
    good, bad = connect(key=key), connect(key="wrong")
    for client in (good, bad):
        client.emit(InferenceEnd(cost_usd=1))
    assert (good.flush(), bad.flush(), bad.stats.dropped_undeliverable) == (True, False, 1)
    assert gateway.using(key).all_spend()["total_spend_usdc"] == 1


def test_http_retries_what_may_pass_with_the_same_body(cleanup):
    receipt = json.dumps({"accepted": 1, "duplicates": 0, "ignored": 0, "rejected": []})
    replies, bodies = [(503, "<html>"), (429, "{}"), (200, receipt[:9]), (200, receipt)], []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            bodies.append(self.rfile.read(int(self.headers["content-length"])))
            status, body = replies.pop(0)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body.encode())

    server = cleanup.enter_context(HTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    cleanup.callback(server.shutdown)
    with Client(http_address=f"127.0.0.1:{server.server_port}", backoff_seconds=0.001) as client:
        client.emit(InferenceEnd())
        assert client.flush()
    assert bodies == [bodies[0]] * 4


def test_http_to_the_grpc_port_says_what_to_set(gateway):
    with pytest.raises(TryAgainError, match="BARDO_HTTP"):
        HttpTransport(Endpoint(gateway.grpc_address)).publish([InferenceEnd()], False, "")


def test_closing_gives_up_on_a_stalled_gateway_and_counts_the_loss(ports, connect, cleanup):
    host, port = ports[1][ports[0]].split(":")
    stalled = cleanup.enter_context(socket.create_server((host, int(port))))
    client = connect(batch_size=1)
    client.emit(InferenceEnd())
    cleanup.enter_context(stalled.accept()[0])
    client.emit(InferenceEnd())
    client.close(0)
    wait_for(lambda: client.stats.dropped_undeliverable == 2)


@pytest.mark.parametrize(
    ("has_grpc", "address", "http_address", "transport", "url"),
    [
        (True, None, None, "GrpcTransport", "http://127.0.0.1:4318"),
        (True, "gw:5317", "gw:5318", "GrpcTransport", "http://gw:5318"),
        (True, None, "gw:5318", "HttpTransport", "http://gw:5318"),
        (True, "http://gw:4318/", None, "HttpTransport", "http://gw:4318"),
        (False, None, None, "HttpTransport", "http://127.0.0.1:4318"),
        (False, "https://[::1]:4317", None, "HttpTransport", "https://[::1]:4318"),
        (False, "gw:5317", "gw:5318", "HttpTransport", "http://gw:5318"),
        (False, "https://gw", None, "HttpTransport", "https://gw"),
        (False, "gw:8000", None, "HttpTransport", "http://gw:8000"),
    ],
)
def test_the_route_follows_what_is_installed_and_named(
    monkeypatch, has_grpc, address, http_address, transport, url
):
    if not has_grpc:
        monkeypatch.setitem(sys.modules, "gateway.client.grpc_transport", None)
    route = choose_route(address, http_address, None)  # which connects to nothing
    assert (type(route.connect()).__name__, route.http.url) == (transport, url)
