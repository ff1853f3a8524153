"""The demo's incidents among forty Golems, from a real gateway through the unchanged rules.

`make alert-days` sets PLAY_MINUTES. Then every incident also goes through real Prometheus and
Alertmanager, and the healthy fleet runs for that long.
"""

import json
import math
import os
import random
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from msgspec.structs import replace

from gateway import InferenceEnd
from gateway.tools.demo.incidents import GOLEMS, Incident, SteadyFleet
from gateway.tools.demo.scenarios import SCENARIOS
from tests.harness import wait_for
from tests.harness.monitoring import Webhook, alertmanager, faster, prometheus
from tests.harness.scrapes import Recording

IS_LONG = "PLAY_MINUTES" in os.environ
MINUTES = int(os.environ.get("PLAY_MINUTES", "60"))
CACHE = ("BardoCacheWasteHigh", "BardoPrefixCacheHitRateDropped")
CULPRITS = {
    "golem-cache": (CACHE, {"tenant": "initech", "golem_id": "golem-07"}),
    "tenant-cache": (CACHE, {"tenant": "globex"}),
    "model-cache": (CACHE, {"model": "gpt-5"}),
    "bad-release": (CACHE, {"version": "1.5.0"}),
    "loop": (["BardoSpendRateHigh"], {"tenant": "initech", "golem_id": "golem-12"}),
    "tenant-errors": (["BardoErrorRateHigh"], {"tenant": "hooli"}),
    "fleet-errors": (["BardoErrorRateHigh"], {}),
    "golem-silent": (["BardoGolemSilent"], {"tenant": "umbrella", "golem_id": "golem-23"}),
    "tenant-silent": (["BardoGolemSilent"], {"tenant": "initech"}),
}
FIRING = 'ALERTS{alertstate="firing",incident!=""}'
NAMED = "group by (alertname, tenant, golem_id, model, version)"
NOW_FIRING, EVER_FIRED = f"{NAMED} ({FIRING})", f"{NAMED} (count_over_time({FIRING}[2d]))"


@pytest.fixture
def recording(gateway, tmp_path):
    return Recording(gateway, tmp_path)


def play(recording, incident, minutes, restart_at=(), change=lambda events, _: events):
    fleet = SteadyFleet(incident, seed=1)
    fleet.step(recording.gateway.clock.now - 60)
    for minute in range(minutes):
        if minute in restart_at:
            recording.gateway.restart()
        recording.gateway.publish(*change(fleet.step(recording.gateway.clock.now), minute))
        recording.next_minute(is_up=minute not in restart_at)


@pytest.mark.parametrize("name", CULPRITS)
@pytest.mark.slow
def test_an_incident_names_its_culprit_alone_in_time_and_outlasts_restarts(recording, name):
    incident, (alerts, labels) = SCENARIOS[name].incident, CULPRITS[name]
    start, lasts = incident.calm_minutes, 90 if IS_LONG else 21
    play(recording, incident, start + lasts, restart_at=[start + 5, start + 16])
    expected = [{"alertname": alert, **labels} for alert in alerts]
    recording.check(
        (EVER_FIRED, start, []),
        *((NOW_FIRING, minute, expected) for minute in range(start + 14, start + lasts)),
        (EVER_FIRED, start + lasts, expected),
    )


@pytest.mark.slow
def test_two_golems_that_break_apart_are_both_named(recording):
    play(recording, Incident(lambda golem: golem.number in (3, 11), "clock"), 34)
    named = [{"tenant": GOLEMS[n].tenant, "golem_id": GOLEMS[n].name} for n in (3, 11)]
    recording.check((NOW_FIRING, 34, [{"alertname": a, **who} for a in CACHE for who in named]))


@pytest.mark.slow
def test_a_healthy_day_names_nobody(recording):
    """It has a night, bursts, newcomers, a batch job, stray misses and a tenant that stops."""
    seeded = random.Random(2)

    def day(events, minute):
        awake = min(1, 0.51 + math.cos(minute / MINUTES * math.tau)) if IS_LONG else 1
        kept = [e for e in events if not isinstance(e, InferenceEnd)]
        kept = [e for e in kept if type(e).__name__ == "GolemStopped" or seeded.random() < awake]
        for end in (
            e for e in events if isinstance(e, InferenceEnd) and seeded.random() < max(awake, 0.02)
        ):
            call = replace(end, event_id=None)
            if seeded.random() < 0.05:
                written = None if call.cache_write_tokens is None else call.cache_read_tokens
                call = replace(call, cache_read_tokens=0, cache_write_tokens=written)
            kept += [call] * (200 if call.golem_id == "golem-03" and 20 <= minute % 180 < 24 else 1)
            if call.golem_id == "golem-06" and minute > 15:
                kept.append(replace(call, golem_id=f"new-{minute // 15}"))
            if call.golem_id == "golem-08" and 25 <= minute % 720 < 55:
                kept += [replace(call, golem_id="nightly")] * 10
        return kept

    play(recording, Incident(lambda golem: golem.tenant == "acme", "stop", 30), MINUTES, change=day)
    ends_unannounced = 'ALERTS{alertname="BardoGolemSilent",golem_id="nightly"}'
    others = f"{EVER_FIRED} unless on (golem_id) count_over_time({ends_unannounced}[2d])"
    recording.check((others, MINUTES, []))


class Replayer(ThreadingHTTPServer):
    """Shows Prometheus a recording's scrapes, a minute of them every two seconds."""

    def __init__(self, scrapes):
        began = []

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                began.append(time.monotonic())
                minute = int((began[-1] - began[0]) / 2)
                self.send_response(200)
                self.end_headers()
                self.wfile.write(scrapes[min(minute, len(scrapes) - 1)].encode())

            def log_message(self, *_):
                pass

        self.minute = lambda: (time.monotonic() - began[0]) / 2 if began else 0
        super().__init__(("127.0.0.1", 0), Handler)
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()


@pytest.mark.parametrize("name", CULPRITS if IS_LONG else ["bad-release"])
@pytest.mark.slow
def test_one_notification_arrives_with_the_culprit_and_no_innocent(
    recording, tmp_path, cleanup, name
):
    incident, (alerts, labels) = SCENARIOS[name].incident, CULPRITS[name]
    minutes = incident.calm_minutes + (24 if IS_LONG else 18)
    play(recording, incident, minutes + 4)
    webhook, scrapes = (
        cleanup.enter_context(Webhook()),
        cleanup.enter_context(Replayer(recording.scrapes)),
    )
    cleanup.callback(webhook.shutdown)
    cleanup.callback(scrapes.shutdown)
    url = f"http://127.0.0.1:{webhook.server_port}/"
    manager = cleanup.enter_context(alertmanager(tmp_path, url, faster))
    cleanup.enter_context(prometheus(tmp_path, f"127.0.0.1:{scrapes.server_port}", manager, faster))
    wait_for(lambda: scrapes.minute() > minutes or (webhook.notifications and not IS_LONG), 200)

    ((alert,),) = (sent["alerts"] for sent in webhook.notifications)
    assert alert["labels"]["alertname"] == alerts[0]
    summary, text = alert["annotations"]["summary"], json.dumps(alert)
    assert all(value in summary for value in labels.values())
    assert all(value in alert["annotations"]["page_url"] for value in labels.values())
    assert float(summary.partition("$")[2].split()[0]) > 1
    everyone = {"1.4.2", *(value for golem in GOLEMS for value in golem[1:])}
    assert [name for name in everyone - set(labels.values()) if name in text] == []
    print(summary, alert["annotations"])
