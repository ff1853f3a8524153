"""All that is needed to price a call: its rates in every unit, and where they come from."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

from gateway.prices.rates import RateCard, Rates
from gateway.prices.units import EXTRA_UNITS, TEXT_UNITS, WIDER, surcharges

_CHECKED_UNITS = ("input_tokens", "output_tokens", *EXTRA_UNITS)
"""The counts that a tariff may have no rate for."""


class Tariff(NamedTuple):
    """A model's rates for one service tier, region and time."""

    account: str
    """Which rates these are, in words for `priced_as`."""
    card: RateCard
    surcharges: tuple[Mapping[str, float], ...]
    """What a million of each unit adds to the cost, at the card's base and then at each tier."""
    unrated: frozenset[str]
    """The units that have no rate, neither their own nor that of a wider unit."""
    doubts: tuple[str, ...] = ()
    """What makes the price of every call partial."""
    least_audio_seconds: float = 0
    base: Mapping[str, float] = {}
    """The price of a million of each unit that has a rate of its own."""
    tiers: Sequence[tuple[int, Mapping[str, float]]] = ()

    @classmethod
    def of(
        cls,
        account: str,
        base: Mapping[str, float],
        tiers: Sequence[tuple[int, Mapping[str, float]]] = (),
    ) -> Self:
        """Build a tariff from the price of a million of each unit, at the base and at each tier."""
        card = RateCard(_text(base), tuple((start, _text(rates)) for start, rates in tiers))
        levels = (surcharges(base), *(surcharges(rates) for _, rates in tiers))
        unrated = [u for u in _CHECKED_UNITS if u not in base and WIDER[u].isdisjoint(base)]
        # A model that is free, or has only a fee for each request, charges for nothing else.
        is_flat = base.keys() <= {"requests"}
        return cls(
            account, card, levels, frozenset(() if is_flat else unrated), base=base, tiers=tiers
        )

    def filled(self, rates: Mapping[str, float]) -> Self:
        """Return the tariff with those of the rates whose units had none. No other rate changes."""
        new = {
            unit: rate
            for unit, rate in rates.items()
            if unit not in self.base
            and WIDER[unit].isdisjoint(self.base)
            and not self.unrated.isdisjoint({unit, *WIDER[unit]})
        }
        if not new:
            return self
        tiers = [(start, {**listed, **new}) for start, listed in self.tiers]
        filled = self.of(f"{self.account}, with missing_prices", {**self.base, **new}, tiers)
        return filled._replace(doubts=self.doubts, least_audio_seconds=self.least_audio_seconds)

    def lacks(self, what: str) -> bool:
        """Return whether it only stands in for the rates of a `tier` or of a `region`."""
        return any(
            doubt.startswith("no rate for the ") and what in doubt.split() for doubt in self.doubts
        )


def _text(rates: Mapping[str, float]) -> Rates:
    return Rates.of(**{name: rates.get(unit) for name, unit in TEXT_UNITS.items()})
