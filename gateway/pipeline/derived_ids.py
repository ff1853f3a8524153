"""The id of an event that was sent without one: its golem, its sequence number and its time."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway.events.batch import Column, EventBatch, Mask, to_column, to_mask
from gateway.ledger import Ledger
from gateway.ledger.tables import EVENTS


def derive_ids(golems: Column, sequences: Column, times: Column) -> Column:
    """Return an id for each row that has all three parts, and null for the others."""
    numbers = [column.cast(pa.string()) for column in (sequences, times)]
    return pc.binary_join_element_wise("derived", golems, *numbers, ":")


def stored_under_seconds(batch: EventBatch, among: Mask, ledger: Ledger) -> Mask:
    """Return which of these normalised events the ledger has under an id derived from seconds.

    An id is derived from milliseconds. Releases 0.1.0 and 0.2.0 took a time that came over gRPC as
    it was sent, so the ledger may know an event of a whole second by either id.
    """
    stored = np.zeros(len(batch), bool)
    if "sequence" not in batch:
        return stored
    whole_seconds = np.flatnonzero(among & (batch.numbers("timestamp") % 1000 == 0))
    if not len(whole_seconds):
        return stored
    ids = batch.column("event_id").take(whole_seconds)
    rows = whole_seconds[to_mask(pc.starts_with(ids, "derived:"))]
    if not len(rows):
        return stored
    names = "tenant_id", "event_id", "golem_id", "sequence", "timestamp"
    tenants, ids, golems, sequences, times = (batch.column(name).take(rows) for name in names)
    is_derived = to_mask(pc.equal(ids, derive_ids(golems, sequences, times)))
    former_ids = derive_ids(golems, sequences, to_column(times.to_numpy() // 1000))
    keys = pa.record_batch({"tenant_id": tenants, "event_id": former_ids, "timestamp": times})
    if is_derived.any():
        stored[rows[is_derived]] = ~ledger.find_new(EVENTS, keys.filter(is_derived))
    return stored
