"""One call's cost, as each of its counts times its rate."""

from collections.abc import Mapping
from typing import Any

import msgspec

from gateway.prices.tariff import Tariff
from gateway.prices.units import EXTRA_UNITS, WIDER


class Charge(msgspec.Struct):
    """A count, the price of a million of it, and their product in US dollars."""

    unit: str
    count: float
    usd_per_million: float | None
    """Null if the unit has no rate."""
    usd: float
    is_surcharge: bool = False
    """Whether the count is also part of another line, so that this rate comes on top."""


def charges(tariff: Tariff, call: Mapping[str, Any]) -> list[Charge]:
    """Return the lines that add up to what `list_prices` makes of a stored call."""

    def count(field: str) -> float:
        return float(call.get(field) or 0)

    inputs, outputs = count("input_tokens"), count("output_tokens")
    is_one_call = "request_count" not in call
    level = sum(inputs > start for start, _ in tariff.card.tiers) if is_one_call else 0
    rates = tariff.card.tiers[level - 1][1] if level else tariff.card.base
    reads, writes = count("cache_read_tokens"), count("cache_write_tokens")
    long_writes = count("cache_write_1h_tokens")
    reasoning = min(count("reasoning_tokens"), outputs) if rates.reasoning != rates.output else 0
    requests = 1 if is_one_call else count("request_count")
    lines = [
        ("uncached_input_tokens", max(inputs - reads - writes, 0), rates.input, "input_tokens"),
        ("cache_read_tokens", reads, rates.cache_read, "input_tokens"),
        ("cache_write_tokens", writes - long_writes, rates.cache_write, "input_tokens"),
        ("cache_write_1h_tokens", long_writes, rates.cache_write_1h, "input_tokens"),
        ("output_tokens", outputs - reasoning, rates.output, "output_tokens"),
        ("reasoning_tokens", reasoning, rates.reasoning, "output_tokens"),
        ("requests", requests if rates.request else 0, rates.request, ""),
    ]
    found = [
        _charge(unit, number, None if not rate and rated_as in tariff.unrated else rate)
        for unit, number, rate, rated_as in lines
        if number
    ]
    for unit in filter(count, EXTRA_UNITS):
        least = tariff.least_audio_seconds if unit == "input_audio_seconds" else 0
        rate = None if unit in tariff.unrated else tariff.surcharges[level].get(unit, 0)
        is_surcharge = not WIDER[unit].isdisjoint(tariff.base.keys() - {"audio_seconds"})
        if rate or not is_surcharge:
            found.append(_charge(unit, max(count(unit), least), rate, is_surcharge=is_surcharge))
    return found


def _charge(unit: str, count: float, rate: float | None, *, is_surcharge: bool = False) -> Charge:
    usd = round(count * (rate or 0) / 1e6, 9)
    return Charge(unit, count, rate and round(rate, 9), usd, is_surcharge)
