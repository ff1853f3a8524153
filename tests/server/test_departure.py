"""What an orchestrator needs: probes, a drain on SIGTERM, and connections that move."""

import signal
import subprocess
from contextlib import suppress

import grpc
import httpx
import pytest

from gateway import InferenceEnd
from tests.harness import free_port, tool, wait_for
from tests.harness.gateways import samples, total

SCRAPER = {"X-Prometheus-Scrape-Timeout-Seconds": "10"}


def test_sigterm_turns_it_not_ready_and_it_serves_on_until_a_second_one(start_process):
    gateway = start_process(env={"BARDO_SHUTDOWN__DELAY_SECONDS": "600"})
    assert gateway.metric("process_resident_memory_bytes") == pytest.approx(
        gateway.memory_mb() * 2**20, rel=0.3
    )
    assert gateway.metric("process_cpu_seconds_total") > 0
    gateway.process.send_signal(signal.SIGTERM)
    wait_for(lambda: gateway.http.get("/readyz").status_code == 503)
    assert gateway.publish(InferenceEnd(cost_usd=1)).accepted == 1
    alive = gateway.http.get("/healthz")
    assert (alive.status_code, alive.headers["connection"]) == (200, "close")
    assert gateway.stop() == 0


def test_it_stops_once_prometheus_has_had_the_last_counts(start_process):
    gateway = start_process(env={"BARDO_SHUTDOWN__SCRAPE_SECONDS": "600"})

    def scrape():
        text = gateway.http.get("/metrics", headers=SCRAPER).text
        return total(samples(text), "bardo_blockrun_cost_total", tenant="new")

    def is_refused():
        with suppress(grpc.RpcError):
            gateway.publish(InferenceEnd())
            return False
        return True

    scrape()
    gateway.publish(InferenceEnd(tenant_id="new", cost_usd=5))
    gateway.process.send_signal(signal.SIGTERM)
    wait_for(is_refused)
    seen = []
    with suppress(httpx.TransportError):
        wait_for(lambda: seen.append(scrape()))
    assert (seen[0], seen[-1], gateway.process.wait(60)) == (0, 5, 0)


def test_probes_need_no_certificate_and_reach_nothing_else(start_gateway, tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
    subprocess.run([tool("openssl"), *request.split(), "-out", cert, "-keyout", key], check=True)
    probes = f"127.0.0.1:{free_port()}"
    start_gateway(probes=probes, tls={"cert_file": cert, "key_file": key, "client_ca_file": cert})
    paths = ("healthz", "readyz", "metrics", "v1/analytics/spend")
    assert [httpx.get(f"http://{probes}/{p}").status_code for p in paths] == [200, 200, 404, 404]


def test_an_old_grpc_connection_is_replaced_and_its_streams_go_on(start_gateway):
    gateway, states = start_gateway(limits={"grpc_connection_seconds": 1}), []
    live = gateway.subscribe()
    gateway.channel.subscribe(states.append)
    wait_for(lambda: grpc.ChannelConnectivity.IDLE in states)
    gateway.channel.unsubscribe(states.append)
    assert gateway.publish(InferenceEnd(event_id="1")).accepted == 1
    assert next(live).event.event_id == "1"
