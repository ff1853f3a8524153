"""The forecast of a running period's spend, and the comparison of two periods."""

from datetime import UTC, datetime

import pytest

from gateway import InferenceEnd
from tests.harness.budgets import office_hours
from tests.harness.gateways import run_cli


def changes(gateway, **query):
    return gateway.http.get("/v1/analytics/changes", params=query)


def call(day, usd, **fields):
    at = datetime.fromisoformat(day).replace(tzinfo=UTC).timestamp()
    return InferenceEnd(timestamp=round(at * 1000), cost_usd=usd, **fields)


@pytest.mark.both_stores
def test_the_forecast_knows_weekdays_from_weekends_and_nights(gateway):
    gateway.publish(*office_hours(20, golem_id="ember"), *office_hours(20, golem_id="flint"))
    month = gateway.spend(golem="ember")
    # June 2026 has 22 weekdays at $10, and 8 other days at $1. It is noon on Monday the 15th.
    assert (month["total_spend_usdc"], month["forecast_spend_usdc"]) == (108, 228)
    assert gateway.spend(period="week")["forecast_spend_usdc"] == 2 * 52
    assert gateway.spend(period="day")["forecast_spend_usdc"] == 2 * 10
    assert month["forecast_history_days"] == 20.2


def test_the_weekend_is_that_of_the_time_zone(gateway):
    # These are the hours of an office in Auckland, whose Monday morning is Sunday in UTC.
    gateway.publish(*office_hours(20, hours_ahead=12))
    assert gateway.spend(tz="+12:00")["forecast_spend_usdc"] == 228


def test_only_a_running_period_has_a_forecast(gateway):
    assert gateway.spend()["forecast_spend_usdc"] == 0
    gateway.publish(InferenceEnd(cost_usd=12))
    assert gateway.spend(period="day")["forecast_spend_usdc"] == 24  # a straight line, at first
    assert gateway.spend(**{"from": "2026-06-15", "to": "2026-06-17"})["forecast_spend_usdc"] == 48
    for query in (
        {"month": "2026-05"},
        {"month": "2026-07"},
        {"from": "2026-06-01"},
        {"to": "9000-01-01"},
        {"forecast": "false"},
    ):
        assert gateway.spend(**query)["forecast_spend_usdc"] is None


@pytest.mark.both_stores
def test_a_running_month_is_compared_with_the_same_part_of_the_last(gateway):
    gateway.publish(
        *(call(day, 5, user_id=f"u{n}") for n in range(20) for day in ("2026-05-02", "2026-06-02")),
        call("2026-05-03", 1, user_id="riser\x1b", model="m"),
        call("2026-06-03", 31, user_id="riser\x1b", model="m"),
        call("2026-05-15T11:00", 10, user_id="leaver"),
        call("2026-05-15T13:00", 500, user_id="later"),
    )
    report = changes(gateway).json()
    assert (report["before_usd"], report["now_usd"], report["change_usd"]) == (111, 131, 20)
    assert [(c["kind"], c["name"], c["change_usd"]) for c in report["changes"]] == [
        ("user", "riser\x1b", 30),
        ("model", "m", 30),
        ("user", "leaver", -10),
    ]
    shown = run_cli("compare", "--group-by", "user", "--http", gateway.http_address).stdout
    assert "against 2026-05-01 00:00 to 2026-05-15 12:00 (UTC)\nSpend rose by $20.0000." in shown
    assert ["user", r"riser\x1b", "$1.0000", "$31.0000", "+$30.0000"] in map(
        str.split, shown.splitlines()
    )


def test_the_period_before_follows_the_calendar(gateway):
    other = {"before_from": "2025-06-01", "before_to": "2025-07-01"}
    for query, *before in (
        ({"month": "2026-03"}, "2026-02-01T00:00Z", "2026-03-01T00:00Z"),
        ({"from": "2026-01-01", "to": "2026-04-01"}, "2025-10-01T00:00Z", "2026-01-01T00:00Z"),
        ({"period": "week"}, "2026-06-08T00:00Z", "2026-06-08T12:00:01Z"),
        ({"from": "2026-06-15T10:00:00Z"}, "2026-06-15T07:59:59Z", "2026-06-15T10:00Z"),
        ({"day": "2026-03-30", "tz": "Europe/Paris"}, "2026-03-28T23:00Z", "2026-03-29T22:00Z"),
        (other, "2025-06-01T00:00Z", "2025-07-01T00:00Z"),
    ):
        report = changes(gateway, **query).json()
        wanted = [datetime.fromisoformat(bound).timestamp() for bound in before]
        assert [report["before_start"], report["before_end"]] == wanted


def test_a_comparison_that_cannot_be_made_says_why(gateway):
    for query, cause in (
        ({"to": "2026-01-01"}, "no period comes before"),
        ({"before_from": "2026-01-01"}, "give both"),
        ({"by": "day"}, "by"),
    ):
        reply = changes(gateway, **query)
        assert (reply.status_code, cause in reply.json()["error"]["message"]) == (400, True)
