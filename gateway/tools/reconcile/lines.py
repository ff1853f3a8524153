"""One line of a comparison: a model's day on the bill and in the ledger, and why they differ."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from gateway._support.text import counted
from gateway.tools.reconcile.bill import Sum
from gateway.tools.reconcile.layouts import COUNTS, Purpose
from gateway.tools.reconcile.recorded import Call

_HALF_A_NANO = Decimal("5e-10")
_DOUBTS = {
    "unpriced": "unpriced",
    "partial": "partly priced",
    "estimated": "with estimated tokens",
}
_JOINED = {
    "unseen_calls": "that the gateway never saw",
    "unbilled_calls": "not on the bill",
    "recorded_twice": "recorded twice",
    "different_cost": "recorded at another cost",
}


class Reason(NamedTuple):
    """A cause of a difference, as a code for programs and as words."""

    code: str
    text: str


@dataclass
class Line:
    """The billed and the recorded calls of one model and day, or a charge for something else."""

    name: str
    purpose: Purpose = "calls"
    cost: Sum | None = None
    """The bill's costs, or None if no cost file covers the day."""
    usage: Sum = field(default_factory=Sum)
    decimals: int = 6
    recorded: Decimal = Decimal()
    counts: Counter[str] = field(default_factory=Counter)
    """The ledger's calls and tokens, and how many calls have each doubt or each join's outcome."""

    def record(self, call: Call) -> None:
        """Add one of the ledger's calls."""
        requests = 1 if call.request_count is None else call.request_count
        self.recorded += call.cost_usd or 0
        counts = self.counts
        counts["rows"] += 1
        counts["requests"] += requests
        counts["input_tokens"] += call.input_tokens or 0
        counts["output_tokens"] += call.output_tokens or 0
        counts["cache_read_tokens"] += call.cache_read_tokens or 0
        counts["searches"] += (call.web_searches or 0) + (call.storage_searches or 0)
        counts[call.cost_source or "unpriced"] += max(requests, 1)
        if call.estimated:
            counts["estimated"] += max(requests, 1)
        if not requests:
            counts["uncounted"] += 1

    def absorb(self, other: "Line") -> None:
        """Add another line of the same day."""
        if other.cost:
            self.cost = self.cost or Sum()
            self.cost.add(other.cost)
        self.usage.add(other.usage)
        self.decimals = min(self.decimals, other.decimals)
        self.recorded += other.recorded
        self.counts.update(other.counts)

    @property
    def difference(self) -> Decimal | None:
        """The billed less the recorded dollars, or zero if rounding can account for that."""
        if self.cost is None:
            return None
        exact = self.cost.dollars - self.recorded
        margin = Decimal(max(self.cost.rows, 1)).scaleb(-self.decimals) / 2
        margin += self.counts["rows"] * _HALF_A_NANO
        return Decimal() if abs(exact) <= margin else round(exact, self.decimals)

    def reasons(self) -> list[Reason]:
        """Return why the two sides differ, or nothing if they agree."""
        if self.purpose == "other":
            return [Reason("not_for_calls", "a charge that is not for calls")]
        measured = list(self._joined()) or list(self._counted())
        if self.cost is None and not self.usage.rows and not measured:
            return [Reason("unbilled_calls", "the usage files do not have this model")]
        if self.cost is None and not measured:
            return []
        if self.cost and self.difference == 0:
            # A missing call and an extra one can cancel out, and the costs may lack a used model.
            return list(self._joined()) if self.cost.rows else measured
        if self.purpose == "searches":
            return [Reason("unseen_searches", "searches that no recorded call counts")]
        doubts = [
            Reason(code, f"{counted(self.counts[code], 'call')} {words}")
            for code, words in _DOUBTS.items()
            if self.counts[code]
        ]
        return [*measured, *doubts] or [self._last_resort()]

    def _joined(self) -> Iterator[Reason]:
        """Yield what the join by call found, unless a recorded call had no id to join by."""
        for code, words in _JOINED.items():
            if self.counts[code] and not self.counts["without_id"]:
                yield Reason(code, f"{counted(self.counts[code], 'call')} {words}")

    def _counted(self) -> Iterator[Reason]:
        """Yield what the bill's counts show beside the ledger's."""
        names = [name for name in COUNTS if name in self.usage.numbers]
        if self.counts["uncounted"]:
            names = [name for name in names if name != "requests"]
        gaps = {name: int(self.usage.numbers[name]) - self.counts[name] for name in names}
        cached = gaps.pop("cache_read_tokens", 0)
        if gaps.get("requests"):
            code = "unseen_calls" if gaps["requests"] > 0 else "unbilled_calls"
            yield Reason(code, f"{counted(abs(gaps['requests']), 'call')} {_JOINED[code]}")
        elif not self.counts["rows"] and (any(gaps.values()) or self.difference):
            yield Reason("unseen_calls", "the gateway saw no such call")
        elif any(gaps.values()):
            words = [f"{gap:+,} {name.replace('_', ' ')}" for name, gap in gaps.items() if gap]
            text = f"the bill has {' and '.join(words)}"
            if "requests" in gaps or min(gaps.values()) < 0 or self.counts["estimated"]:
                yield Reason("different_tokens", text)
            else:
                yield Reason("unseen_calls", f"{text}: likely calls that the gateway never saw")
        elif cached:
            yield Reason("different_tokens", f"the bill has {cached:+,} tokens read from the cache")

    def _last_resort(self) -> Reason:
        billed = self.cost or Sum()
        if not billed.rows and not self.usage.rows:
            return Reason(
                "unbilled_calls", f"{counted(self.counts['rows'], 'call')} not on the bill"
            )
        if self.usage.numbers.get("input_tokens") or self.usage.numbers.get("output_tokens"):
            ratio = (
                f": {billed.dollars / self.recorded:.3f} times the ledger's"
                if self.recorded
                else ""
            )
            return Reason("different_rate", f"the same tokens at a different rate{ratio}")
        return Reason("unexplained", "the files do not say why; a usage file for this day may")
