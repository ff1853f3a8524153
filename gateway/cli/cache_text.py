"""The cache report as text for a terminal."""

import shlex
import textwrap
from collections.abc import Iterator
from typing import Any

from gateway._support.text import counted, printable
from gateway.cli.calls import time_of, waste_of
from gateway.cli.filters import Filters
from gateway.reports.cache_types import CacheReport, OwnerWaste
from gateway.tools.table import aligned, usd

_Call = dict[str, Any]
_WIDTH = 100


def sections(
    report: CacheReport, filters: Filters, session: list[_Call] | None, *, is_asked: bool
) -> Iterator[list[str]]:
    """Yield the lines of each part. Unless they were asked for, dull lists of owners are left out."""
    tz = filters.get("tz", "UTC")
    if session:
        yield _session(session, tz)
    yield _summary(report)
    if report.by_cause:
        yield _causes(report)
        yield _advice(report)
    for name, groups in report.by_owner.items():
        is_telling = report.cache_misses and not session and len(groups) > 1
        if groups and (is_asked or is_telling):
            yield _owners(name, groups, in_full=is_asked)
    if report.dearest_misses and not session and not is_asked:
        yield _dearest(report.dearest_misses, tz)
    if notes := list(_notes(report, filters)):
        yield notes


def _summary(report: CacheReport) -> list[str]:
    if not report.requests and not report.unexamined:
        return ["No call matches."]
    if not report.examined_requests:
        return ["No call could be examined for cache misses."]
    misses = counted(report.cache_misses, "miss", "misses")
    counts = f"{misses} in {counted(report.examined_requests, 'examined call')}"
    counts += f"; {report.prompt_cache_hit_rate:.1%} of input tokens were read from the cache."
    if report.cache_misses and report.cache_misses == report.unpriced_cache_misses:
        return ["What the cache misses wasted is not known, since none has a price.", counts]
    waste, spend = _usd(report.cache_waste_usdc), _usd(report.spend_usdc)
    line = f"Cache misses wasted {waste} of {spend} ({report.waste_pct or 0:.1f}%)."
    if report.net_saving_usdc:
        line += f" The advice below would have saved {_usd(report.net_saving_usdc)}, net."
    prices = (
        "Unless a call reported its cost, these are list prices, which no subscription charges."
    )
    return [line, counts, prices]


def _causes(report: CacheReport) -> list[str]:
    rows = [
        (
            row.cause,
            f"{row.calls:,}",
            f"{row.missed_tokens:,}",
            *_waste(row.cache_waste_usdc, row.calls, row.unpriced_calls, report.spend_usdc),
            "-" if row.net_saving_usdc is None else _usd(row.net_saving_usdc),
        )
        for row in report.by_cause
    ]
    return aligned([("cause", "calls", "tokens lost", "waste", "of spend", "net saving"), *rows])


def _advice(report: CacheReport) -> list[str]:
    indent = max(len(row.cause) for row in report.by_cause) + 2
    lines = ["What to do"]
    for row in report.by_cause:
        text = printable(f"{row.cause:{indent}}{row.advice}")
        lines += textwrap.wrap(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)
    return lines


def _owners(name: str, groups: list[OwnerWaste], *, in_full: bool) -> list[str]:
    rows = [
        (
            "(all others)" if group.is_remainder else group.key or "(none)",
            group.main_cause or "-",
            f"{group.cache_misses:,}",
            f"{group.prompt_cache_hit_rate:.1%}",
            _usd(group.spend_usdc),
            *_waste(
                group.cache_waste_usdc,
                group.cache_misses,
                group.unpriced_cache_misses,
                group.spend_usdc,
            ),
        )
        for group in groups
        if in_full or group.cache_misses
    ]
    header = (name, "main cause", "misses", "hit rate", "spend", "waste", "of spend")
    return aligned([header, *rows], 2)


def _dearest(misses: list[_Call], tz: str) -> list[str]:
    names = [n for n in ("golem_id", "session_id", "model") if any(n in call for call in misses)]
    rows = [
        (
            time_of(call, tz),
            *(call.get(name, "-") for name in names),
            _why(call),
            _count(call, "cache_missed_tokens"),
            waste_of(call),
        )
        for call in misses
    ]
    texts = (f"dearest misses ({tz})", *(name.removesuffix("_id") for name in names), "cause")
    return aligned([(*texts, "tokens lost", "waste"), *rows], len(texts))


def _session(calls: list[_Call], tz: str) -> list[str]:
    names = [n for n in ("thread_id", "model") if len({call.get(n) for call in calls}) > 1]
    counts = ("input_tokens", "cache_read_tokens", "cache_write_tokens", "cache_missed_tokens")
    rows = [
        (
            time_of(call, tz),
            *(call.get(name, "-") for name in names),
            *(_count(call, name) for name in counts),
            waste_of(call),
        )
        for call in calls
    ]
    texts = (f"time ({tz})", *(name.removesuffix("_id") for name in names))
    lines = aligned([(*texts, "input", "read", "wrote", "lost", "waste"), *rows], len(texts))
    causes = ["cause", "", *map(_why, calls)]
    return [
        printable(f"{line}  {cause}".rstrip()) for line, cause in zip(lines, causes, strict=True)
    ]


def _notes(report: CacheReport, filters: Filters) -> Iterator[str]:
    if unpriced := report.unpriced_cache_misses:
        yield (
            f"Unpriced: the waste leaves out {counted(unpriced, 'miss', 'misses')} on models "
            "without a price. Add [prices], and run `bardo-gateway reprice`."
        )
    for row in report.unexamined:
        amount = f"{_usd(row.spend_usdc)} ({_share(row.spend_usdc, report.spend_usdc)} of spend)"
        yield printable(
            f"Not examined: {counted(row.requests, 'call')}, {amount}. {row.explanation}"
        )
    if "places" in report.truncated:
        yield "The net savings leave out the places with the least to gain: narrow it by a filter."
    if earlier := report.earlier:
        calls = counted(earlier.requests, "call")
        yield f"Left out: {calls} before this month. Add --from {earlier.first_day} for all time."
    worst = next(iter(report.dearest_misses), {}).get("session_id")
    if worst and "session" not in filters:
        yield printable(f"To see a session call by call, add --session {shlex.quote(worst)}")


def _why(call: _Call) -> str:
    cause: str = call.get("cache_miss", "")
    if cause == "expired" and "cache_idle_ms" in call:
        minutes = call["cache_idle_ms"] / 60_000
        pause = f"{minutes:.0f} min" if minutes < 120 else f"{minutes / 60:,.0f} h"
        return f"{cause} after {pause}"
    at = call.get("cache_miss_at")
    return f"{cause} at {at}" if at and not cause.startswith(at) else cause


def _waste(waste: float, misses: int, unpriced: int, spend: float) -> tuple[str, str]:
    """Return the cells for an amount of waste and its share of the spend."""
    if unpriced and unpriced == misses:
        return "unpriced", "-"
    return f"{'over ' if unpriced else ''}{_usd(waste)}", _share(waste, spend)


def _share(part: float, whole: float) -> str:
    return f"{part / whole:.1%}" if whole else "-"


def _usd(amount: float) -> str:
    return usd(amount, 4 if 0 < amount < 0.1 else 2)


def _count(call: _Call, name: str) -> str:
    return f"{call[name]:,}" if name in call else "-"
