"""Works out again what stored calls cost, at the prices of their own dates."""

import numpy as np
import pyarrow.compute as pc

from gateway.events.batch import EventBatch, Mask, to_column, to_mask
from gateway.pipeline.price import Pricer, as_sent

_COMPARED = (
    "cost_nanos",
    "naive_cost_nanos",
    "savings_prefix_cache_nanos",
    "batch_savings_nanos",
    "cache_waste_nanos",
)


def reprice(stored: EventBatch, pricer: Pricer) -> tuple[EventBatch, Mask]:
    """Return the calls at today's price list, and a mask of those that it changes.

    Amounts that a sender gave stay as they are, and so does a call that has lost its price.
    """
    sent = as_sent(stored)
    priced = pricer.price(sent)
    changed = stored.is_in("cost_source", ["priced"]) != priced.is_in("cost_source", ["priced"])
    changed |= stored.is_in("cost_source", ["unpriced"])
    changed |= stored.has("cache_waste_nanos") != priced.has("cache_waste_nanos")
    for name in _COMPARED:
        changed |= stored.numbers(name) != priced.numbers(name)
    # What a partly priced call lacks can change while its cost does not.
    accounts = [batch.column("priced_as").fill_null("") for batch in (stored, priced)]
    changed |= stored.is_in("cost_source", ["partial"]) & to_mask(pc.not_equal(*accounts))
    changed &= ~priced.is_in("cost_source", ["unpriced"])

    # A call keeps the margin that it was sold at, even if the configured one has changed since.
    old_cost, old_spread = stored.numbers("cost_nanos"), stored.numbers("spread_nanos")
    at_todays_margin = np.rint(old_cost * priced.numbers("spread_pct") / 100)
    had_another = (old_cost > 0) & (old_spread != at_todays_margin) & ~sent.has("spread_usd")
    scaled = np.rint(priced.numbers("cost_nanos") * (old_spread / np.maximum(old_cost, 1)))
    spread = np.where(had_another, scaled.astype(np.int64), priced.numbers("spread_nanos"))
    return priced.with_columns(spread_nanos=to_column(spread, priced.has("spread_nanos"))), changed
