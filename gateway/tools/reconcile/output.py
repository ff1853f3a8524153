"""A comparison as a JSON document, and that document as text."""

from datetime import time, timedelta, tzinfo
from decimal import Decimal
from typing import Any

from gateway._support.text import printable
from gateway.reports.periods import local_time
from gateway.tools.reconcile.bill import Day
from gateway.tools.reconcile.charges import Period
from gateway.tools.reconcile.comparison import Comparison
from gateway.tools.reconcile.layouts import COUNTS
from gateway.tools.reconcile.lines import Line
from gateway.tools.table import aligned, usd

Document = dict[str, Any]

_CALLS_IN_TEXT = 10
_AMOUNTS = ("billed_usd", "recorded_usd", "difference_usd")


def as_document(comparison: Comparison, zone: tzinfo) -> Document:
    """Finish the comparison, and return it as `--json` prints it."""
    dated = comparison.finish()
    lines = [line for _, line in dated]
    costs = [line.cost for line in lines if line.cost]
    costed = [line for line in lines if line.cost]
    billed = sum(cost.dollars for cost in costs)
    recorded = sum(line.recorded for line in costed or lines)
    difference = sum(line.difference or 0 for line in costed)
    byok = sum(cost.numbers.get("byok_cost", 0) for cost in costs)
    notes = list(comparison.notes())
    if byok:
        notes.append(
            f"billed includes {_usd(float(byok), 6)} that was spent on your own keys (BYOK)"
        )
    if len(costed) < len(lines):
        notes.append("on days without a cost file, only calls and tokens are compared")
    return {
        "agrees": not any(line.reasons() for line in lines if line.purpose != "other"),
        "billed_usd": float(billed) if costed else None,
        "recorded_usd": float(recorded),
        "difference_usd": float(difference) if costed else None,
        "not_for_calls_usd": float(
            sum(line.difference or 0 for line in lines if line.purpose == "other")
        ),
        "rounding_usd": float(round(Decimal(billed - recorded - difference), 6)) if costed else 0.0,
        "decimals": min((line.decimals for line in lines), default=2),
        "lines": [_line(day, line, zone) for day, line in dated],
        "calls": [
            {
                "id": call.call_id,
                "reason": call.reason,
                "billed_usd": float(call.billed),
                "recorded_usd": float(call.recorded),
                "difference_usd": float(call.billed - call.recorded),
            }
            for call in comparison.differing_calls()
        ],
        "files": [{"name": name, "shape": layout} for name, layout in comparison.bill.files],
        "notes": notes,
    }


def as_text(document: Document) -> str:
    """Return the document as tables for the terminal."""

    def amounts(row: Document, decimals: int = document["decimals"]) -> list[str]:
        return [_usd(row[name], decimals) for name in _AMOUNTS]

    lines = document["lines"]
    table = aligned(
        [
            ("day", "provider", "model", "billed", "recorded", "difference"),
            *((row["day"], row["provider"], row["model"], *amounts(row)) for row in lines),
            ("total", "", "", *amounts(document)),
        ],
        text_columns=3,
    )
    whys = ["; ".join(reason["text"] for reason in row["reasons"]) for row in lines]
    text = [f"{file['name']}: {file['shape']}" for file in document["files"]]
    column = ["why", "---", *whys, ""]
    text += ["", *(f"{row}  {why}".rstrip() for row, why in zip(table, column, strict=True))]
    calls = [
        (call["id"], call["reason"].replace("_", " "), *amounts(call, 6))
        for call in document["calls"][:_CALLS_IN_TEXT]
    ]
    if calls:
        text += ["", *aligned([("call", "why", "billed", "recorded", "difference"), *calls], 2)]
    text += ["", *(f"note: {note}" for note in document["notes"]), _verdict(document)]
    return "\n".join(map(printable, text))


def _verdict(document: Document) -> str:
    words = [f"The bill and the ledger {'agree' if document['agrees'] else 'differ'} on the calls."]
    other, rounding = document["not_for_calls_usd"], document["rounding_usd"]
    if other:
        words.append(f"{_usd(other, document['decimals'])} of the bill is not for calls.")
    if round(rounding, document["decimals"]):
        words.append(
            f"The difference leaves out {_usd(rounding, document['decimals'])} of rounding."
        )
    return " ".join(words)


def _line(day: Day, line: Line, zone: tzinfo) -> Document:
    difference = line.difference
    return {
        "day": _label(day.period, zone),
        "provider": day.provider,
        "model": line.name,
        "billed_usd": float(line.cost.dollars) if line.cost else None,
        "recorded_usd": float(line.recorded),
        "difference_usd": None if difference is None else float(difference),
        "billed": {n: int(line.usage.numbers[n]) for n in COUNTS if n in line.usage.numbers},
        "recorded": {name: line.counts[name] for name in COUNTS},
        "reasons": [reason._asdict() for reason in line.reasons()],
    }


def _label(period: Period, zone: tzinfo) -> str:
    """Return a day as its date, and any other period as its start and its excluded end."""
    start, end = (local_time(millis, zone) for millis in period)
    if start.time() != time() or end.time() != time():
        return f"{start.isoformat(timespec='minutes')}/{end.isoformat(timespec='minutes')}"
    is_one_day = end.date() - start.date() == timedelta(days=1)
    return str(start.date()) if is_one_day else f"{start.date()}/{end.date()}"


def _usd(amount: float | None, decimals: int) -> str:
    return "-" if amount is None else usd(amount, decimals)
