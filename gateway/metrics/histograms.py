"""What finished requests add to the histograms, and to their exemplars."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gateway.events import InferenceEnd, InferenceError
from gateway.events.batch import EventBatch, Mask, Numbers, renumber
from gateway.metrics import catalogue as m
from gateway.metrics.exemplars import is_sampled
from gateway.metrics.model import OTHER, UNKNOWN, Metric
from gateway.metrics.store import Index, MetricStore

_MOST_OFFERED = 500  # of a batch's traced calls, which bounds the cost under heavy traffic
_TOKEN_FIELDS = ("input_tokens", "output_tokens")
_CALL_LABELS = ("tenant_id", "purpose", "provider", "model", "error_type")


class _Observed(NamedTuple):
    """The values that some of a batch's rows give one histogram."""

    metric: Metric
    rows: Mask
    values: Numbers
    slots: Index = 0
    variants: Index = 0


def add_to_histograms(store: MetricStore, requests: EventBatch, fresh: Mask) -> None:
    """Count the requests' timings and sizes. Those that are `fresh` and traced may be exemplars."""
    observed = list(_observed(store, requests))
    for metric, _, values, slots, variants in observed:
        store.observe(metric, values, slots, variants)
    if "traceparent" in requests:
        _offer(store, requests, observed, fresh)


def offer_exemplars(store: MetricStore, requests: EventBatch) -> None:
    """Offer requests as exemplars that were counted before they had a `traceparent`."""
    _offer(store, requests, list(_observed(store, requests)), np.ones(len(requests), bool))


def profiles(batch: EventBatch) -> Numbers:
    """Return the place of each row's pipeline profile among the label's values."""
    return positions(batch, "pipeline_profile", m.PROFILE["profile"])


def positions(batch: EventBatch, name: str, known: tuple[str, ...]) -> Numbers:
    """Return the place of each row's value among the known ones, or else the place of `other`."""
    keys, codes = batch.groups(name)
    return np.array([known.index(value if value in known else OTHER) for (value,) in keys])[codes]


def _offer(store: MetricStore, batch: EventBatch, observed: list[_Observed], among: Mask) -> None:
    traceparents = batch.column("traceparent")
    traced = among & is_sampled(traceparents)
    traced[np.flatnonzero(traced)[:-_MOST_OFFERED]] = False
    for metric, rows, values, slots, variants in observed:
        chosen = traced[rows]
        if chosen.any():
            series = slots * len(metric.variants) + variants
            series = series[chosen] if isinstance(series, np.ndarray) else series
            places = np.flatnonzero(rows & traced)
            store.offer_exemplars(metric, values[chosen], series, places, traceparents)


def _observed(store: MetricStore, requests: EventBatch) -> Iterator[_Observed]:
    yield from _pipeline_timings(requests)
    # A total of many calls says nothing of the size of one.
    is_call = requests.is_type(InferenceEnd, InferenceError) & ~requests.has("request_count")
    if is_call.any():
        calls = requests.select(*_CALL_LABELS, *_TOKEN_FIELDS, "latency_ms").filter(is_call)
        for of_calls in _gen_ai(store, calls):
            rows = is_call.copy()
            rows[is_call] = of_calls.rows
            yield of_calls._replace(rows=rows)


def _pipeline_timings(requests: EventBatch) -> Iterator[_Observed]:
    for layer, metric in m.LAYER_DURATIONS.items():
        name = f"l{layer}_ms"
        if name in requests:
            rows = requests.has(name)
            yield _Observed(metric, rows, requests.numbers(name)[rows])
    measured = requests.has("pipeline_ms")
    whole_call = ~measured & requests.has("latency_ms") & requests.is_type(InferenceEnd)
    rows = measured | whole_call
    if rows.any():
        millis = np.where(measured, requests.numbers("pipeline_ms"), requests.numbers("latency_ms"))
        # Each profile has two variants: timing `pipeline`, then timing `end_to_end`.
        variants = 2 * profiles(requests) + whole_call.astype(np.int64)
        yield _Observed(m.TOTAL_DURATION, rows, millis[rows], variants=variants[rows])


def _gen_ai(store: MetricStore, calls: EventBatch) -> Iterator[_Observed]:
    keys, codes = calls.groups(*_CALL_LABELS)
    labels = [
        ("embeddings" if purpose == "embeddings" else "chat", provider, model, error)
        for _, purpose, provider, model, error in keys
    ]
    tenants = [key[0] for key in keys]
    slots = store.slots(m.BY_GEN_AI_CALL, [key[:3] for key in labels], tenants)[codes]
    for variant, name in enumerate(_TOKEN_FIELDS):
        rows = calls.has(name)
        yield _Observed(m.TOKEN_USAGE, rows, calls.numbers(name)[rows], slots[rows], variant)

    failed, timed = calls.is_type(InferenceError), calls.has("latency_ms")
    seconds = calls.numbers("latency_ms") / 1000
    for rows, untyped_error in (timed & ~failed, ""), (timed & failed, UNKNOWN):
        if rows.any():
            used, groups = renumber(codes[rows], len(keys))
            outcomes = [(*labels[i][:3], labels[i][3] or untyped_error) for i in used]
            slots = store.slots(m.BY_GEN_AI_OUTCOME, outcomes, [tenants[i] for i in used])[groups]
            yield _Observed(m.OPERATION_DURATION, rows, seconds[rows], slots)
