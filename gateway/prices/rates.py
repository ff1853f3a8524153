"""The rates of one model at one time."""

from typing import NamedTuple, Self


class Rates(NamedTuple):
    """Prices in US dollars for a million tokens of each kind, and for a million requests."""

    input: float
    cache_read: float
    cache_write: float
    cache_write_1h: float
    output: float
    reasoning: float
    request: float

    @classmethod
    def of(cls, **listed: float | None) -> Self:
        """Build rates from those that are listed, filling in the others.

        A kind of token without its own rate costs the same as the wider kind that includes it. A
        missing input, output or request rate is zero.
        """
        rates = dict.fromkeys(("input", "output", "request"), 0.0)
        rates |= {name: rate for name, rate in listed.items() if rate is not None}
        rates.setdefault("cache_read", rates["input"])
        rates.setdefault("cache_write", rates["input"])
        rates.setdefault("cache_write_1h", rates["cache_write"])
        rates.setdefault("reasoning", rates["output"])
        return cls(**rates)


class RateCard(NamedTuple):
    """A model's base rates, and the rates of its tiers for long inputs.

    A call whose input is over a threshold pays that tier's rates for all of its tokens.
    """

    base: Rates
    tiers: tuple[tuple[int, Rates], ...] = ()
    """Pairs of an input-token threshold and its rates, with the lowest threshold first."""

    def for_input(self, tokens: int) -> Rates:
        """Return the rates of a call with this many input tokens."""
        passed = [rates for threshold, rates in self.tiers if tokens > threshold]
        return passed[-1] if passed else self.base
