"""What a real gateway shows under an injected clock, played through the unchanged alert rules.

Healthy traffic runs for PLAY_MINUTES, which `make alert-days` sets to a whole day. That also
plays every incident, rather than one.
"""

import os
import random
import re
from collections import defaultdict

import pytest

from gateway.tools.demo.fleet import Fleet
from gateway.tools.demo.rhythm import requests_a_second
from gateway.tools.demo.scenarios import SCENARIOS, SETTINGS, Conditions
from tests.harness.monitoring import run_promtool

MINUTES = int(os.environ.get("PLAY_MINUTES", "25"))
SCRAPER = {"X-Prometheus-Scrape-Timeout-Seconds": "10"}
ALL_INCIDENTS = [name for name in SCENARIOS if name != "healthy"]
INCIDENTS = ALL_INCIDENTS if "PLAY_MINUTES" in os.environ else ["cache-collapse"]


class Recording:
    """A gateway with the demo's budgets, its senders, and a scrape for each minute that passes."""

    def __init__(self, gateway, folder):
        self.gateway = gateway
        self.minutes = 0
        self._folder = folder
        self._fleet = Fleet(seed=7)
        self._random = random.Random(7)
        self._series = defaultdict(dict)
        self.next_minute()

    def next_minute(self):
        text = self.gateway.http.get("/metrics", headers=SCRAPER).raise_for_status().text
        for line in ["up 1", *text.splitlines()]:
            if not line.startswith("#"):
                name, _, value = line.rpartition(" ")
                self._series[name][self.minutes] = value
        self.minutes += 1
        self.gateway.clock.now += 60

    def usual_requests(self):
        return round(60 * requests_a_second(self.gateway.clock.now))

    def golems(self, requests, conditions):
        self.gateway.publish(*self._fleet.step(self.gateway.clock.now, requests, conditions))

    def plain_app(self, cached_tokens):
        """Export over OTLP one call of 4,000 input tokens for each count of cached ones."""
        spans = [self._span(cached) for cached in cached_tokens]
        body = {"resourceSpans": [{"scopeSpans": [{"spans": spans}]}]}
        self.gateway.http.post("/v1/traces", json=body).raise_for_status()

    def _span(self, cached):
        attributes = {
            "gen_ai.operation.name": {"stringValue": "chat"},
            "gen_ai.provider.name": {"stringValue": "openai"},
            "gen_ai.request.model": {"stringValue": "gpt-4o"},
            "gen_ai.usage.input_tokens": {"intValue": 4000},
            "gen_ai.usage.output_tokens": {"intValue": self._random.randrange(20, 900)},
            "gen_ai.usage.cache_read.input_tokens": {"intValue": cached},
        }
        end = int(self.gateway.clock.now) * 10**9
        return {
            "traceId": self._random.randbytes(16).hex(),
            "spanId": self._random.randbytes(8).hex(),
            "name": "chat gpt-4o",
            "startTimeUnixNano": end - 2 * 10**9,
            "endTimeUnixNano": end,
            "attributes": [{"key": key, "value": value} for key, value in attributes.items()],
        }

    def assert_fired(self, alerts, severity=".+"):
        """Require that just these alerts of the severity fired, at any time in the recording."""
        series = []
        for name, values in self._series.items():
            metric, _, labels = name.removesuffix("}").partition("{")
            series.append(
                {
                    "series": f'{metric}{{job="bardo-gateway",instance="a",{labels}}}',
                    "values": " ".join(values.get(n, "stale") for n in range(self.minutes)),
                }
            )
        firing = f'ALERTS{{alertstate="firing",severity=~"{severity}"}}'
        check = {
            "expr": f"group by (alertname) (count_over_time({firing}[2d]))",
            "eval_time": f"{self.minutes - 1}m",
            "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in alerts],
        }
        situation = {"interval": "1m", "input_series": series, "promql_expr_test": [check]}
        run_promtool(self._folder, [situation])


@pytest.fixture
def recording(start_gateway, tmp_path):
    return Recording(start_gateway(**SETTINGS), tmp_path)


def test_a_plain_otlp_app_pages_nobody(recording):
    """It reports zero cached tokens, but for a burst as it wakes and every two hours after."""
    for minute in range(MINUTES):
        if not 600 <= minute < 1080:
            cached = 3584 if minute % 120 < 3 else 0
            recording.plain_app([cached] * recording.usual_requests())
        recording.next_minute()
    assert recording.gateway.metric("bardo_prefix_cache_hit_rate") == 0
    recording.assert_fired([], "critical")


def test_a_healthy_golem_fleet_pages_nobody(recording):
    for _ in range(MINUTES):
        recording.golems(recording.usual_requests(), Conditions())
        recording.next_minute()
    assert recording.gateway.metric("bardo_prefix_cache_hit_rate") > 0.5
    recording.assert_fired([], "critical")


def test_an_idle_gateway_pages_nobody(recording):
    for _ in range(MINUTES):
        recording.next_minute()
    recording.assert_fired([])


def test_a_plain_app_pages_when_its_healthy_rate_falls(recording):
    for cached in [3584] * 18 + [0] * 20:
        recording.plain_app([cached] * 10)
        recording.next_minute()
    recording.assert_fired(["BardoPrefixCacheHitRateLow"])


@pytest.mark.parametrize("name", INCIDENTS)
def test_each_incident_of_the_demo_raises_its_alerts(recording, name):
    scenario = SCENARIOS[name]
    for _ in range(19):
        recording.golems(60, scenario.conditions)
        recording.next_minute()
    recording.assert_fired(re.findall(r"Bardo\w+", scenario.expect))
