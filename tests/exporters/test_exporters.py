"""Prometheus and OTLP."""

import socket
import subprocess
import sys

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from gateway import CacheHit, GolemStopped, InferenceEnd, init_telemetry
from gateway.metrics.catalogue import METRICS
from gateway.tools.demo.fleet import Fleet
from gateway.tools.demo.scenarios import SETTINGS, Conditions
from tests.harness import NOW, tool, wait_for
from tests.harness.gateways import samples, total

SCRAPER = {"X-Prometheus-Scrape-Timeout-Seconds": "10"}


def publish_everything(gateway):
    fleet = Fleet(seed=1)
    for second in range(-30, 0):
        gateway.publish(*fleet.step(NOW + second, 20, Conditions(fallback_share=0.1)))
    gateway.publish(CacheHit(stale=True), InferenceEnd(model='we"ird\n\\', latency_ms=5))
    thread = {"golem_id": "leaver", "thread_id": "t", "model": "gpt-5", "cache_read_tokens": 0}
    misses = [InferenceEnd(input_tokens=tokens, **thread) for tokens in (9000, 9500)]
    gateway.publish(*misses, GolemStopped(golem_id="leaver"))


@pytest.mark.parametrize("protocol", ["grpc", "http/protobuf"])
def test_otlp_and_prometheus_show_the_same_value_for_every_metric(
    otlp_sink, start_gateway, protocol
):
    url = otlp_sink.grpc_url if protocol == "grpc" else otlp_sink.http_url
    gateway = start_gateway(otlp_endpoint=url, otlp_protocol=protocol, **SETTINGS)
    publish_everything(gateway)
    scraped = samples(gateway.http.get("/metrics").text)
    gateway.stop()  # which flushes
    pushed = otlp_sink.as_prometheus()
    assert pushed.keys() == scraped.keys()
    assert all(pushed[key] == scraped[key] for key in scraped if not key[0].startswith("process_"))
    assert {metric.name for metric in otlp_sink.metrics()} == {metric.name for metric in METRICS}
    assert all(not m.unit or m.unit[0] + m.unit[-1] == "{}" for m in otlp_sink.metrics())


def test_both_text_formats_parse_and_promtool_objects_only_to_ms(start_gateway):
    publish_everything(gateway := start_gateway(**SETTINGS))
    response = gateway.http.get(
        "/metrics", headers={"Accept": "application/openmetrics-text; version=1.0.0"}
    )
    assert response.headers["content-type"].startswith("application/openmetrics-text")
    assert len(list(text_string_to_metric_families(response.text))) == len(METRICS)
    promtool = [tool("promtool", "apt-get install prometheus"), "check", "metrics"]
    text = gateway.http.get("/metrics").text
    checked = subprocess.run(promtool, input=text, capture_output=True, text=True, check=False)
    assert {line.split()[0][-3:] for line in checked.stderr.splitlines()} == {"_ms"}


def test_each_scraper_sees_a_new_series_at_zero_first(gateway, clock):
    def scrape(**params):
        text = gateway.http.get("/metrics", headers=SCRAPER, params=params).text
        return total(samples(text), "bardo_blockrun_cost_total", tenant="new")

    assert [scrape(), scrape(scraper="b")] == [None, None]
    gateway.publish(InferenceEnd(tenant_id="new", cost_usd=5))
    assert gateway.metric("bardo_blockrun_cost_total", tenant="new") == 5
    assert [scrape(), scrape(), scrape(scraper="b"), scrape(scraper="b")] == [0, 5, 0, 5]
    clock.now += 3600
    assert scrape(scraper="late") == 5


def test_stale_hits_fallbacks_and_charges_are_at_zero_from_the_start(gateway):
    names = ("bardo_cache_stale_served", "bardo_fallback_requests", "bardo_blockrun_cost")
    assert [gateway.metric(f"{name}_total") for name in names] == [0, 0, 0]


def test_an_embedded_collector_pushes_a_zero_ahead_of_a_first_charge(otlp_sink):
    with init_telemetry(otlp_sink.grpc_url) as telemetry:
        telemetry.metrics.record(InferenceEnd(tenant_id="new", cost_usd=5))
        telemetry.flush()
    points = [
        point
        for metric in otlp_sink.metrics()
        if metric.name == "bardo_blockrun_cost_total"
        for point in metric.sum.data_points
        if "new" in str(point.attributes)
    ]
    assert [point.as_double for point in points] == [0, 5, 5]
    assert points[0].time_unix_nano < points[1].time_unix_nano


def test_ingest_goes_on_while_the_otlp_target_hangs(start_process, cleanup):
    silent = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    environment = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{silent.getsockname()[1]}",
        "OTEL_METRIC_EXPORT_INTERVAL": "50",
        "OTEL_EXPORTER_OTLP_TIMEOUT": "1",
    }
    gateway = start_process(env=environment)
    cleanup.enter_context(silent.accept()[0])  # an export is under way, and will get no answer
    assert gateway.publish(InferenceEnd(cost_usd=1)).accepted == 1
    wait_for(lambda: gateway.metric("bardo_gateway_export_failures_total", signal="metrics"))
    assert gateway.stop() == 0


def test_the_event_classes_import_without_the_heavy_libraries():
    code = "import sys; from gateway import InferenceEnd; print({'pyarrow', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_deltas_add_up_to_the_totals_and_unchanged_series_are_left_out(otlp_sink, monkeypatch):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE", "delta")
    with init_telemetry(otlp_sink.grpc_url) as telemetry:
        for cost in 5, 2:
            telemetry.metrics.record(InferenceEnd(tenant_id="new", cost_usd=cost, latency_ms=1000))
            telemetry.flush()
    sent = otlp_sink.metrics()
    costs = [m.sum for m in sent if m.name == "bardo_blockrun_cost_total"]
    assert [(s.aggregation_temporality, len(s.data_points)) for s in costs] == [(1, 1), (1, 1)]
    first, second = (s.data_points[0] for s in costs)
    assert (first.as_double, second.as_double) == (5, 2)
    assert first.start_time_unix_nano < first.time_unix_nano <= second.time_unix_nano
    durations = [m.histogram for m in sent if m.name == "gen_ai.client.operation.duration"]
    assert [(p.count, p.sum) for h in durations for p in h.data_points] == [(1, 1), (1, 1)]
