"""A grouped report is right or refused: it is compared with plain sums over an export."""

import json
import random
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from itertools import product
from zoneinfo import ZoneInfo

import pytest

from gateway import CacheHit, InferenceEnd, InferenceError
from gateway.events.timestamps import EARLIEST, from_millis, parse_rfc3339
from gateway.reports import grouping
from gateway.reports.filters import COLUMNS, GROUPINGS, TIME_UNITS
from gateway.reports.periods import calendar_period, parse_zone

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
MAX_CELLS, MAX_TIMES, MAX_SERIES = 90, 50, 2
FIELDS = COLUMNS | {"tenant": "tenant_id"}
OWN_IDS = ("golem_id", "strategy_id", "user_id", "session_id", "thread_id")
CLOCK_CHANGES = {
    "UTC": ["1970-01-01T00:00Z", "2000-03-01T00:00Z", "1900-03-01T00:00Z"],
    "-03:30": ["2024-03-01T03:30Z", "0001-01-02T03:30Z"],
    "America/Santiago": ["2025-04-06T03:00Z", "2025-09-07T04:00Z"],  # at midnight
    "Africa/Cairo": ["2025-04-24T22:00Z", "2024-10-31T21:00Z"],  # and at a month's end
    "Australia/Lord_Howe": ["2025-04-05T15:00Z", "2025-10-04T15:30Z"],  # by half an hour
    "Pacific/Chatham": ["2025-04-05T14:00Z", "2025-09-27T14:00Z"],  # at a quarter to
    "America/New_York": ["2025-11-02T06:00Z", "1967-10-29T06:00Z", "0001-01-02T04:56:02Z"],
    "America/St_Johns": ["2009-11-01T02:31Z"],  # back into the month before
    "Africa/Monrovia": ["1972-01-07T00:44:30Z", "1960-01-01T00:44:30Z"],  # from -00:44:30
    "Pacific/Apia": ["2011-12-30T10:00Z"],  # a day is left out
}


def events_around(moments, tenant, pick):
    def name():
        return pick.choice([None, "", "a", "b", "other", "é'"])

    for moment, _ in product(moments, range(20)):
        near = pick.choice([0, -1, pick.randint(-HOUR, HOUR), pick.randint(-40 * DAY, 40 * DAY)])
        shared = {
            "timestamp": max(EARLIEST, parse_rfc3339(moment) + near) or 1,
            "tenant_id": tenant + pick.choice("123"),
            "feature_id": tenant,
            **{field: name() for field in OWN_IDS},
        }
        yield InferenceEnd(
            **shared,
            **{field: name() for field in ("model", "provider", "subsystem", "tier", "purpose")},
            cost_usd=pick.choice([None, 0, 0.25, pick.randrange(64) / 4]),
            input_tokens=pick.randrange(1000),
            request_count=pick.choice([None, None, 7]),
        )
        if pick.random() < 0.2:
            yield pick.choice([CacheHit, InferenceError])(**shared)


def key_of(call, by, zone):
    if by not in TIME_UNITS:
        return call.get(FIELDS[by]) or None
    moment = max(datetime.fromisoformat(call["timestamp"]), datetime(1, 1, 2, tzinfo=UTC))
    local = moment.astimezone(zone).replace(second=0, microsecond=0)
    return {
        "minute": local.isoformat(),
        "hour": local.replace(minute=0).isoformat(),
        "day": local.date().isoformat(),
        "week": (local.date() - timedelta(local.weekday())).isoformat(),
        "month": local.date().isoformat()[:7],
    }[by]


def sums(calls):
    return (
        sum(call.get("cost_usd", 0) for call in calls),  # quarters add up exactly
        sum(call.get("request_count", 1) for call in calls),
        sum(call.get("input_tokens", 0) for call in calls),
    )


def split(calls, by, zone):
    parts = defaultdict(list)
    for call in calls:
        parts[key_of(call, by, zone)].append(call)
    return parts


def largest(parts):
    return sorted(parts, key=lambda key: (*(-n for n in sums(parts[key])[:2]), not key, key))


def start_of(key, calls):
    """A key that the clock skipped names a time after its calls."""
    if "T" not in key:
        return key
    return min(map(parse_rfc3339, [key, *(call["timestamp"] for call in calls)]))


def expected(calls, peers, names, zone, limit):
    """Names are ranked among `peers`, which for a chart are the calls of all its times."""
    if not names:
        return []
    by, *below = names
    parts, of_peers = split(calls, by, zone), split(peers, by, zone)
    if by in TIME_UNITS:
        keys = sorted(parts, key=lambda key: start_of(key, parts[key]))
        if limit <= MAX_SERIES:
            of_peers = dict.fromkeys(parts, peers)
    else:
        keys = [key for key in largest(parts) if key in largest(of_peers)[:limit]]
    groups = [
        (key, False, sums(parts[key]), expected(parts[key], of_peers[key], below, zone, limit))
        for key in keys
    ]
    if rest := [call for key in parts if key not in keys for call in parts[key]]:
        inner = []
        for _ in names:
            inner = [("other", True, sums(rest), inner)]
        groups += inner
    return groups


def is_too_large(groups, names):
    lists = [groups]
    for by in names:
        sizes = [sum(not is_remainder for _, is_remainder, *_ in each) for each in lists]
        if sum(sizes) > MAX_CELLS or (by in TIME_UNITS and max(sizes) > MAX_TIMES):
            return True
        lists = [group[3] for each in lists for group in each]
    return False


def given(groups):
    return [
        (
            group["key"],
            group["is_remainder"],
            (group["cost_usdc"], group["requests"], group["input_tokens"]),
            given(group.get("groups", [])),
        )
        for group in groups
    ]


@pytest.fixture
def compare(gateway, monkeypatch):
    """Gives a function that checks one report, and says whether it was answered."""
    for cap in ("MAX_CELLS", "MAX_TIMES", "MAX_SERIES"):
        monkeypatch.setattr(grouping, cap, globals()[cap])
    pick = random.Random(22)
    for zone, moments in CLOCK_CHANGES.items():
        gateway.post(*map(as_json, events_around(moments, zone, pick)))
    export = gateway.http.get("/v1/analytics/export?from=0001-01-01").raise_for_status()
    exported = [json.loads(line) for line in export.text.splitlines()]

    def check(names, zone, limit):
        calls = [c for c in exported if c["feature_id"] == zone and c["type"] != "InferenceError"]
        assert len(calls) >= 20 * len(CLOCK_CHANGES[zone])
        right = expected(calls, calls, names, parse_zone(zone), limit)
        query = {"to": "9999-01-01", "feature": zone, "tz": zone, "limit": limit}
        query["group_by"] = list(names)
        reply = gateway.http.get("/v1/analytics/spend", params=query)
        if is_too_large(right, names):
            assert reply.status_code == 400, query
            assert "choose a shorter range" in reply.text
            return False
        assert given(reply.raise_for_status().json()["groups"]) == right, query
        return True

    return check


def as_json(event):
    fields = {name: getattr(event, name) for name in event.__struct_fields__}
    time = from_millis(event.timestamp).isoformat()  # a number near 1970 would be read as seconds
    present = {name: value for name, value in fields.items() if value is not None}
    return present | {"type": type(event).__name__, "timestamp": time}


@pytest.mark.both_stores
def test_every_pair_of_groupings_equals_plain_sums(compare, store):
    pick = random.Random(1)
    pairs = list(product(GROUPINGS, repeat=2))
    if store == "clickhouse":  # slower, and all names share their SQL
        pairs = list(product(["model", "tenant", *TIME_UNITS], repeat=2))
    for pair in pairs:
        compare(pair, pick.choice(list(CLOCK_CHANGES)), pick.choice([1, 2, 3, 1000]))


@pytest.mark.both_stores
@pytest.mark.slow
def test_times_are_cut_as_the_zone_cuts_them(compare):
    for unit, zone in product(TIME_UNITS, CLOCK_CHANGES):
        assert compare([unit], zone, 1)


@pytest.mark.both_stores
def test_a_report_is_refused_only_if_its_own_groups_are_too_many(compare, monkeypatch):
    for cap, most in (("MAX_CELLS", 12), ("MAX_TIMES", 8)):
        monkeypatch.setattr(grouping, cap, most)
        monkeypatch.setitem(globals(), cap, most)
    assert not compare(["user", "model"], "UTC", 1000)
    assert compare(["user", "model"], "UTC", 3)
    assert not compare(["minute"], "UTC", 1)
    assert not compare(["source", "day"], "Africa/Cairo", 1)


@pytest.mark.both_stores
def test_a_third_level_needs_only_to_be_asked_for(compare):
    for names, limit in product(
        [("tenant", "user", "model"), ("tenant", "month", "user"), ("week", "user", "model")],
        [2, 3],
    ):
        assert compare(names, "America/Santiago", limit)


@pytest.mark.both_stores
def test_the_caps_count_days_and_not_the_moments_in_them(gateway, monkeypatch):
    monkeypatch.setattr(grouping, "MAX_CELLS", 4)
    start = parse_rfc3339("2026-03-28T23:00Z")  # a day of 23 hours in Paris
    times = range(start, start + DAY, 15 * MINUTE)
    gateway.publish(*(InferenceEnd(timestamp=t, model=m, cost_usd=1) for t in times for m in "ab"))
    days = gateway.all_spend(group_by="day", then_by="model", tz="Europe/Paris")["groups"]
    assert [[model["spend_usdc"] for model in day["groups"]] for day in days] == [[92, 92], [4, 4]]
    for empty in ({"to": "2020-01-01"}, {"from": "9999-01-01", "to": "9999-12-31"}):
        assert gateway.spend(group_by="hour", tz="Europe/Paris", **empty)["groups"] == []


@pytest.mark.parametrize("zone", ["Australia/Lord_Howe", "America/Santiago", "America/New_York"])
def test_hours_follow_each_other_across_a_change_of_the_clock(zone):
    for moment in CLOCK_CHANGES[zone][:2]:
        change = parse_rfc3339(moment)
        for at in range(change - 2 * HOUR, change + 2 * HOUR, 10 * MINUTE):
            start, end = calendar_period("hour", at, ZoneInfo(zone))
            assert start <= at < end == calendar_period("hour", end, ZoneInfo(zone))[0]
