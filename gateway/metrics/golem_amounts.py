"""What a batch adds to the series by Golem."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateway.events import CacheHit, GolemStopped, InferenceEnd, InferenceError
from gateway.events.batch import EventBatch, Numbers
from gateway.events.tag_columns import tag_values
from gateway.metrics import catalogue as m
from gateway.metrics.model import Metric

COUNTERS: tuple[tuple[Metric, dict[str, str]], ...] = (
    (m.GOLEM_SPEND, {}),
    (m.GOLEM_INPUT_TOKENS, {}),
    (m.GOLEM_CACHE_READ_TOKENS, {}),
    (m.GOLEM_REQUESTS, {"status": "ok"}),
    (m.GOLEM_REQUESTS, {"status": "error"}),
    (m.GOLEM_REQUESTS, {"status": "cache_hit"}),
)
"""The series that each of a Golem's models has, in the order of `amounts_of`."""
COLUMNS = """tenant_id golem_id model tags timestamp cost_nanos spread_nanos input_tokens
    cache_read_tokens request_count cache_miss cache_waste_nanos""".split()
# A failing or looping Golem matters even if it spends nothing, so a request weighs some nano-dollars.
_WEIGHTS = np.array([1, 0, 0, 1e5, 1e7, 1e5])


class Activity(NamedTuple):
    """A batch's sums for each tenant, Golem, model and combination of tags."""

    keys: list[tuple[str | None, ...]]
    amounts: list[list[float]]
    weights: list[float]
    stopping: set[tuple[str | None, ...]]
    """Each tenant and Golem whose latest event in the batch says that it is stopping."""
    waste: list[tuple[int, str, int]]
    """For each cache miss: the index of its key, its cause and its nano-dollars."""


def amounts_of(batch: EventBatch) -> Numbers:
    """Return a row for each of `COUNTERS`, with what each event adds to it."""
    requests = batch.numbers("request_count", 1)
    return np.array(
        [
            batch.numbers("cost_nanos") + batch.numbers("spread_nanos"),
            batch.numbers("input_tokens"),
            batch.numbers("cache_read_tokens"),
            *(requests * batch.is_type(kind) for kind in (InferenceEnd, InferenceError, CacheHit)),
        ],
        float,
    )


def activity_of(
    batch: EventBatch, tags: Sequence[str], amounts: Numbers, waste: Numbers
) -> Activity:
    """Add up the events' amounts by their labels."""
    values = {f"tag {name}": tag_values(batch, name) for name in tags}
    keys, codes = batch.with_columns(**values).groups("tenant_id", "golem_id", "model", *values)
    sums = np.array([np.bincount(codes, row, len(keys)) for row in amounts]).T
    rows = np.flatnonzero(waste > 0)
    causes = batch.column("cache_miss").take(rows).to_pylist() if len(rows) else []
    misses = list(zip(codes[rows].tolist(), causes, waste[rows].tolist(), strict=True))
    return Activity(keys, sums.tolist(), (sums @ _WEIGHTS).tolist(), _stopping(batch), misses)


def _stopping(batch: EventBatch) -> set[tuple[str | None, ...]]:
    stops = batch.is_type(GolemStopped)
    if not stops.any():
        return set()
    golems, codes = batch.groups("tenant_id", "golem_id")
    times = batch.numbers("timestamp")
    latest = np.full(len(golems), times.min())
    np.maximum.at(latest, codes, times)
    return {golems[code] for code in codes[stops & (times == latest[codes])].tolist()}
