"""The range and the bars that the page is given."""

from datetime import datetime

import pytest

from gateway import InferenceEnd
from tests.harness import NOW


def frame(gateway, **query):
    return gateway.http.get("/v1/analytics/timeframe", params=query).raise_for_status().json()


def bounds(span):
    return span["from"], span["to"]


def test_presets_and_ranges_are_compared_with_the_like_before(gateway):
    santiago = {"from": "2025-09-07", "to": "2025-09-08", "tz": "America/Santiago"}
    for query, asked, before in (
        ({}, ("2026-06-09", "2026-06-16"), "2026-06-02"),
        ({"preset": "last_month"}, ("2026-05-01", "2026-06-01"), "2026-04-01"),
        ({"preset": "yesterday"}, ("2026-06-14", "2026-06-15"), "2026-06-13"),
        ({"from": "2025-11-01", "through": "2025-11-30"}, ("2025-11-01", "2025-12-01"), "2025-10-01"),
        ({"from": "2026-06-14"}, ("2026-06-14", "2026-06-16"), "2026-06-12"),
        ({"from": "9998-12-31", "through": "9998-12-31"}, ("9998-12-31", "9999-01-01"), "9998-12-30"),
        # That day begins at 01:00.
        (santiago, ("2025-09-07", "2025-09-08"), "2025-09-06"),
    ):  # fmt: skip
        found = frame(gateway, **query)
        assert (bounds(found), found["before"]["from"]) == (asked, before)

    gateway.publish(InferenceEnd(timestamp=round(NOW - 86_400) * 1000))
    everything = frame(gateway, preset="all")
    assert (bounds(everything), everything["before"]) == (("2026-06-14", "2026-06-15"), None)
    assert len(frame(gateway, **{"from": "1970-01-01", "through": "9998-12-31"})["bars"]) == 24
    assert frame(gateway, to="2026-01-01")["before"] is None
    for query in {"through": "9999-12-31"}, {"tz": "Mars"}, {"from": "soon"}:
        assert gateway.http.get("/v1/analytics/timeframe", params=query).status_code == 400


@pytest.mark.both_stores
def test_each_group_of_spend_has_its_bar_across_changes_of_the_clock(gateway):
    changes = {
        "America/Santiago": "2025-09-07T04:00Z",
        "Africa/Cairo": "2025-10-30T21:00Z",
        "America/Havana": "2025-11-02T05:00Z",
        "Australia/Lord_Howe": "2025-10-04T15:30Z",
    }
    moments = {tz: round(datetime.fromisoformat(at).timestamp()) for tz, at in changes.items()}
    times = [(at + n * 900) * 1000 for at in moments.values() for n in range(-8, 8)]
    gateway.publish(*(InferenceEnd(timestamp=time, cost_usd=1) for time in times))
    for tz, at in moments.items():
        for hours in 2, 24, 240, 2400, 9000:
            ends = (datetime.fromtimestamp(at + h * 3600).astimezone() for h in (-hours, hours))
            query = dict(zip(("from", "to"), map(datetime.isoformat, ends), strict=True), tz=tz)
            found = frame(gateway, **query)
            groups = gateway.spend(group_by=found["unit"], forecast=False, **query)["groups"]
            spent = {group["key"]: group["requests"] for group in groups}
            bars = found["bars"]
            assert [sum(spent.get(key, 0) for key in bar["keys"]) for bar in bars] == [
                sum(bar["start_ms"] <= time < bar["end_ms"] for time in times) for bar in bars
            ], query
