"""What a real gateway shows under an injected clock, played through the unchanged alert rules.

Healthy traffic runs for PLAY_MINUTES, which `make alert-days` sets to a whole day. That also
plays every incident, rather than one.
"""

import os
import re

import pytest

from gateway.tools.demo.scenarios import SCENARIOS, SETTINGS, Conditions
from tests.harness.scrapes import Recording

MINUTES = int(os.environ.get("PLAY_MINUTES", "25"))
ALL_INCIDENTS = [name for name, s in SCENARIOS.items() if name != "healthy" and not s.incident]
INCIDENTS = ALL_INCIDENTS if "PLAY_MINUTES" in os.environ else ["cache-collapse"]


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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_plain_app_pages_when_its_healthy_rate_falls(recording):
    for cached in [3584] * 20 + [0] * 20:
        recording.plain_app([cached] * 10)
        recording.next_minute()
    recording.assert_fired(["BardoPrefixCacheHitRateLow", "BardoPrefixCacheHitRateDropped"])


@pytest.mark.parametrize("name", INCIDENTS)
@pytest.mark.slow
def test_each_incident_of_the_demo_raises_its_alerts(recording, name):
    scenario = SCENARIOS[name]
    for _ in range(19):
        recording.golems(60, scenario.conditions)
        recording.next_minute()
    recording.assert_fired(re.findall(r"Bardo\w+", scenario.expect))
