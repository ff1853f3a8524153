"""The forecast's error on days that it has not seen, beside that of a straight line.

At each midnight, both are given the spend so far and asked for the rest of the period. The error
is the sum of their misses, as a share of what the periods really cost.
"""

import csv
import os
import random
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from benchmarks import table
from gateway.config import Config
from gateway.config.preflight import pricer_of
from gateway.events import InferenceEnd
from gateway.events.batch import EventBatch
from gateway.ledger.query import EVERYTHING
from gateway.reports.forecast import HOUR, Pace, history_query
from gateway.reports.periods import Period, calendar_period

_DAY = 24 * HOUR
_DATA = Path(os.environ.get("TEST_DATA_DIR", Path(__file__).parents[2] / "shared" / "data"))
_TRACES = ("claude_entirecli", "claude_ohmyposh", "codex_agentv")
_COUNTS = "input_tokens cache_read_tokens cache_write_tokens cache_write_1h_tokens output_tokens"
_SIMULATED = {  # a weekend day's share of a weekday, and the growth in a week
    "an office, whose weekends cost a fifth": (0.2, 0.0),
    "the same, growing 10% a week": (0.2, 0.1),
    "a service that is alike on all days": (1.0, 0.0),
}

Hourly = Counter[int]


def measure() -> None:
    for name in _TRACES:
        path = _DATA / "cache-traces" / f"{name}.csv"
        if not path.exists():
            table.row(f"Forecast, {name}", "needs the outside data set; set TEST_DATA_DIR")
            continue
        spend = _trace(path)
        _compare(f"Forecast of a week, {name}", spend, "week")
        _compare(f"Forecast of a month, {name}", spend, "month")
    for name, (weekend, growth) in _SIMULATED.items():
        _compare(f"Forecast of a month, simulated: {name}", _simulated(weekend, growth), "month")


def _compare(what: str, spend: Hourly, period: Period) -> None:
    forecast_miss = line_miss = whole = count = 0.0
    for start, now, end in _held_out(spend, period):
        so_far, rest = _between(spend, start, now), _between(spend, now, end)
        since = history_query(EVERYTHING, now).scope.start
        known = [{"hour": h, "spend": nanos} for h, nanos in spend.items() if since <= h < now]
        forecast_miss += abs(Pace(known, now, UTC).spend_between(now, end) - rest)
        # The line too starts at the first spend, or a trace that begins late would wrong it.
        elapsed = now - max(start, min(spend) // _DAY * _DAY)
        line_miss += abs(so_far / elapsed * (end - now) - rest)
        whole += so_far + rest
        count += 1
    if count:
        errors = f"{forecast_miss / whole:.1%} off; a straight line {line_miss / whole:.1%}"
        table.row(what, f"{errors} ({count:.0f} forecasts)")


def _held_out(spend: Hourly, period: Period) -> Iterator[tuple[int, int, int]]:
    """Yield each midnight within a period whose end the data reaches, between the period's bounds."""
    for now in range((min(spend) // _DAY + 1) * _DAY, max(spend), _DAY):
        start, end = calendar_period(period, now, UTC)
        if start < now and end - _DAY <= max(spend):
            yield start, now, end


def _between(spend: Hourly, start: int, end: int) -> int:
    return sum(spend[hour] for hour in range(start, end, HOUR))


def _trace(path: Path) -> Hourly:
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    calls = [
        InferenceEnd(
            timestamp=int(row["time"]),
            provider=row["provider"],
            model=row["model"],
            **{name: int(row[name] or 0) for name in _COUNTS.split()},  # type: ignore[arg-type]
        )
        for row in rows
    ]
    costs = pricer_of(Config()).price(EventBatch.from_events(calls)).numbers("cost_nanos")
    spend: Hourly = Counter()
    for row, nanos in zip(rows, costs.tolist(), strict=True):
        spend[int(row["time"]) // HOUR * HOUR] += nanos
    return spend


def _simulated(weekend: float, growth: float) -> Hourly:
    """Return a year of hours, in which each day is up to 30% busier or quieter than is usual."""
    chance, first = random.Random(0), round(datetime(2025, 1, 1, tzinfo=UTC).timestamp() * 1000)
    spend: Hourly = Counter()
    for day in range(365):
        is_weekend = datetime.fromtimestamp(first / 1000 + day * 86_400, UTC).weekday() >= 5
        level = (
            (weekend if is_weekend else 1) * (1 + growth) ** (day / 7) * chance.uniform(0.7, 1.3)
        )
        for hour in range(24):
            spend[first + day * _DAY + hour * HOUR] = round(
                1e9 * level * (4 if 8 <= hour < 18 else 1)
            )
    return spend
