"""Gateway, Prometheus and Alertmanager as processes, from the shipped files with time sped up."""

import subprocess
import time
from itertools import count

import httpx
import pytest

from gateway import CacheHit, InferenceEnd
from gateway.metrics.ratios import WINDOW_SECONDS
from gateway.tools.demo.fleet import Fleet
from gateway.tools.demo.scenarios import SCENARIOS
from tests.harness import ROOT, tool, wait_for
from tests.harness.monitoring import INSTALL, Webhook, alertmanager, prometheus

HIT_RATE_ALERTS = {"BardoCacheHitRateLow", "BardoPrefixCacheHitRateLow"}


@pytest.fixture
def webhook(cleanup):
    server = cleanup.enter_context(Webhook())
    cleanup.callback(server.shutdown)
    return server


@pytest.fixture
def manager(tmp_path, cleanup, webhook):
    return cleanup.enter_context(alertmanager(tmp_path, f"http://127.0.0.1:{webhook.server_port}/"))


@pytest.mark.slow
def test_a_collapse_of_the_hit_rates_pages_and_recovery_resolves(
    start_process, tmp_path, cleanup, manager, webhook
):
    gateway = start_process()
    monitor = cleanup.enter_context(prometheus(tmp_path, gateway.http_address, manager))

    def traffic(hits, ends, reads):
        end = InferenceEnd(input_tokens=1000, cache_read_tokens=reads, cost_usd=0.01)
        gateway.publish(*[CacheHit(cache_layer="L3_hash")] * hits, *[end] * ends)

    traffic(hits=10, ends=10, reads=800)
    wait_for(lambda: monitor.values("job:bardo_cache_hit_rate:weighted") == [0.5])
    traffic(hits=0, ends=80, reads=0)
    wait_for(lambda: webhook.alerts("firing").keys() >= HIT_RATE_ALERTS)
    firing = webhook.alerts("firing")
    assert firing["BardoCacheHitRateLow"] == ("notify", "The cache hit rate is 10%, below 30%.")
    assert firing["BardoPrefixCacheHitRateLow"][0] == "page"
    assert "BardoCacheStaleServed" not in firing

    traffic(hits=1000, ends=1000, reads=900)
    wait_for(lambda: webhook.alerts("resolved").keys() >= HIT_RATE_ALERTS)

    def one_stale_hit_pages():
        """Serve one, and watch while it is in the alert's window, which a stall can outlast."""
        gateway.publish(CacheHit(cache_layer="L2_semantic", stale=True))
        window_ends = time.monotonic() + 10

        def has_paged():
            return "BardoCacheStaleServed" in webhook.alerts("firing")

        wait_for(lambda: has_paged() or time.monotonic() > window_ends)
        return has_paged()

    def a_first_charge_is_seen():
        """Charge a new tenant. Only one scrape gets its zero, and that scrape can time out."""
        tenant = f"new-{next(attempts)}"
        series = f'bardo_blockrun_cost_total{{tenant="{tenant}"}}'
        gateway.publish(InferenceEnd(tenant_id=tenant, cost_usd=5))
        wait_for(lambda: sum(monitor.values(series)) == 5)
        return sum(monitor.values(f"increase({series}[5m])")) >= 5

    attempts = count()
    wait_for(one_stale_hit_pages)
    wait_for(a_first_charge_is_seen)

    gateway.kill()
    wait_for(lambda: "BardoGatewayDown" in webhook.alerts("firing"))
    other = {"alertname": "BardoPipelineSlow", "job": "bardo-gateway", "severity": "warning"}
    httpx.post(f"http://{manager}/api/v2/alerts", json=[{"labels": other}]).raise_for_status()

    def inhibitors():
        (listed,) = httpx.get(
            f"http://{manager}/api/v2/alerts?filter=alertname=BardoPipelineSlow"
        ).json()
        return listed["status"]["inhibitedBy"]

    # The notice above may date from slow scrapes, and Alertmanager inhibits in its own time.
    assert wait_for(inhibitors)


@pytest.mark.slow
def test_each_scenario_fires_the_alerts_that_it_names_and_no_others(
    start_gateway, tmp_path, cleanup, clock
):
    gateway = start_gateway(spread_pct=20)
    monitor = cleanup.enter_context(prometheus(tmp_path, gateway.http_address))
    fleet = Fleet(seed=7)
    for scenario in (s for s in SCENARIOS.values() if not s.incident):
        named = {word.strip(",") for word in scenario.expect.split() if word.startswith("Bardo")}
        clock.now += WINDOW_SECONDS

        def alerts_as_traffic_flows(scenario=scenario, named=named):
            clock.now += 1
            gateway.publish(*fleet.step(clock.now, 20, scenario.conditions))
            # The bursts of this test, unlike a real fleet's steady pace, look like a spike.
            found = monitor.query('ALERTS{alertname!="BardoCacheInvalidationSpike",incident=""}')
            states = {
                (series["metric"]["alertname"], series["metric"]["alertstate"]) for series in found
            }
            watched = monitor.values("job:bardo_inference_requests:increase5m > 200")
            return watched and states == {(name, "firing") for name in named}

        wait_for(alerts_as_traffic_flows)


def test_the_shipped_files_pass_their_own_checkers():
    for program, *arguments in (
        ("promtool", "check", "config", "deploy/prometheus/prometheus.yml"),
        ("amtool", "check-config", "deploy/alertmanager/alertmanager.yml"),
    ):
        subprocess.run([tool(program, INSTALL), *arguments], cwd=ROOT, check=True)
