"""What a token costs: the bundled price list, and the operator's own prices."""

from gateway.prices.book import PriceBook
from gateway.prices.rates import RateCard, Rates

__all__ = ["PriceBook", "RateCard", "Rates"]
