"""The running totals of counters and histograms, in arrays that take a whole batch at once."""

import threading
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gateway._support.clock import Clock
from gateway.events.batch import Column, Numbers
from gateway.metrics.catalogue import FOLDED, GOLEM_METRICS, METRICS, PROCESS_METRICS
from gateway.metrics.exemplars import Exemplars
from gateway.metrics.model import Birth, Exemplar, Metric, OpenLabels, Series, Snapshot
from gateway.metrics.slots import IDLE_SECONDS, LabelValues, Slot, SlotTable

Index = int | Numbers
GaugeReader = Callable[[], float | Mapping[tuple[str, ...], float] | None]
"""A function that returns a gauge's value, one value for each label set, or None if absent."""
_STORED = [metric for metric in METRICS if metric not in GOLEM_METRICS]
_WATCHED = {metric for metric in _STORED if metric.kind == "gauge" or metric in PROCESS_METRICS}


class MetricStore:
    """The thread-safe store of every counter and histogram, and of each gauge's reader.

    A series is found by a slot, which numbers the values of its open labels, and a variant, which
    numbers the values of its fixed labels.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._serial = 0
        self._last_snapshot = clock()
        self._start = Birth(0, clock())
        self._tables: dict[OpenLabels, SlotTable] = {}
        self._sums: dict[Metric, Numbers] = {}
        self._counts: dict[Metric, Numbers] = {}
        self._edges: dict[Metric, Numbers] = {}
        self._exemplars = Exemplars()
        self._gauges: dict[Metric, GaugeReader] = {}
        for metric in (metric for metric in _STORED if metric not in _WATCHED):
            if metric.open not in self._tables:
                table = self._tables[metric.open] = SlotTable(metric.open)
                table.add(tuple(metric.open.defaults.values()), None, self._birth())
            series = (metric.open.cap + 2) * len(metric.variants)
            self._sums[metric] = np.zeros(series)
            if metric.kind == "histogram":
                self._edges[metric] = np.array(metric.buckets, float)
                self._counts[metric] = np.zeros(series * (len(metric.buckets) + 1), np.int64)

    def slots(
        self,
        labels: OpenLabels,
        keys: Sequence[Sequence[str | None]],
        tenants: Sequence[str | None] | None = None,
    ) -> Numbers:
        """Return the slot of each combination of label values, creating those that are new.

        A value that is None or empty takes its label's default. `tenants` has the sender of each
        key, against whose share of the cap a new slot counts.
        """
        table = self._tables[labels]
        known: dict[Any, Slot] = table.slots
        now = self._clock()
        numbers = []
        with self._lock:
            for key, tenant in zip(keys, tenants or [None] * len(keys), strict=True):
                slot = known.get(key) or self._slot(table, table.key(key), tenant)
                slot.last_used = now
                numbers.append(slot.number)
        return np.array(numbers, np.int64)

    def add(
        self, metric: Metric, amounts: float | Numbers, slots: Index = 0, variants: Index = 0
    ) -> None:
        """Add amounts to a counter. Each argument is one value, or an array with one for each row."""
        series = slots * len(metric.variants) + variants
        with self._lock:
            _accumulate(self._sums[metric], series, amounts)

    def count(self, metric: Metric, *fixed_values: str, amount: float = 1) -> None:
        """Add to the series with these fixed label values, in a counter that has no open labels."""
        self.add(metric, amount, 0, metric.variants[fixed_values])

    def observe(
        self, metric: Metric, values: Numbers, slots: Index = 0, variants: Index = 0
    ) -> None:
        """Record values in a histogram, either all in one series or each in its own."""
        series = slots * len(metric.variants) + variants
        edges, width = self._edges[metric], len(metric.buckets) + 1
        with self._lock:
            # In both branches, a value on an edge belongs to the bucket below it.
            if isinstance(series, np.ndarray):
                np.add.at(self._counts[metric], edges.searchsorted(values) + series * width, 1)
            else:  # For one series, sorting the values is quicker than a search for each.
                counts = self._counts[metric][series * width :][:width]
                up_to_edge = np.sort(values).searchsorted(edges, "right")
                counts[:-1] += up_to_edge
                counts[1:] -= up_to_edge
                counts[-1] += len(values)
            _accumulate(self._sums[metric], series, values)

    def offer_exemplars(
        self, metric: Metric, values: Numbers, series: Index, rows: Numbers, traceparents: Column
    ) -> None:
        """Offer a histogram's values as exemplars. `rows` are their places in `traceparents`."""
        self._exemplars.offer(metric, values, series, rows, traceparents, self._clock())

    def observe_one(self, metric: Metric, value: float, variant: int) -> None:
        """Record one value in a histogram that has no open labels."""
        bucket = variant * (len(metric.buckets) + 1) + bisect_left(metric.buckets, value)
        with self._lock:
            self._counts[metric][bucket] += 1
            self._sums[metric][variant] += value

    def watch(self, gauge: Metric, reader: GaugeReader) -> None:
        """Set the function that gives a gauge's value whenever a snapshot is taken."""
        self._gauges[gauge] = reader

    def snapshot(self) -> Snapshot:
        """Return a copy of the totals, together with a fresh reading of each gauge."""
        with self._lock:
            self._expire_idle_series()
            serial = self._serial
            slots = {labels: table.slots.copy() for labels, table in self._tables.items()}
            sums = {metric: values.copy() for metric, values in self._sums.items()}
            counts = {metric: values.copy() for metric, values in self._counts.items()}
        families = {}
        for metric in _STORED:
            if metric in _WATCHED:
                series = self._gauge_series(metric)
            else:
                exemplars = self._exemplars.read(metric, self._clock())
                totals = sums[metric], counts.get(metric)
                series = _series(metric, slots[metric.open], *totals, exemplars)
            if series:
                families[metric] = series
        return Snapshot(self._clock(), serial, families)

    def birth(self) -> Birth:
        """Return the birth of a series that is kept elsewhere, in order with the store's own."""
        with self._lock:
            return self._birth()

    def _slot(self, table: SlotTable, key: LabelValues, tenant: str | None) -> Slot:
        if key not in table.slots and not table.admits(tenant):
            self._sums[FOLDED][0] += 1
            key = table.folded(key)
        return table.slots.get(key) or table.add(key, tenant, self._birth())

    def _birth(self) -> Birth:
        self._serial += 1
        return Birth(self._serial, self._clock())

    def _expire_idle_series(self) -> None:
        """Drop the idle series of crowded label sets, once a snapshot has had their last value.

        Their totals are not moved to `other`, where `increase()` would count them a second time.
        """
        now = self._clock()
        unused_since = min(now - IDLE_SECONDS, self._last_snapshot)
        self._last_snapshot = now
        freed = {labels: table.expire(unused_since) for labels, table in self._tables.items()}
        for metric, values in (*self._sums.items(), *self._counts.items()):
            if freed[metric.open]:
                values.reshape(metric.open.cap + 2, -1)[freed[metric.open]] = 0

    def _gauge_series(self, gauge: Metric) -> list[Series]:
        reader = self._gauges.get(gauge)
        if reader is None:
            return []
        reading = reader()
        if reading is None:
            return []
        values = reading if isinstance(reading, Mapping) else {(): reading}
        birth = self._start if gauge.kind == "counter" else None
        return [
            Series(dict(zip(gauge.labels, k, strict=True)), v, (), birth) for k, v in values.items()
        ]


def _accumulate(sums: Numbers, series: Index, amounts: float | Numbers) -> None:
    # Sums are floats, which cannot overflow, and are exact for whole numbers up to 2**53.
    if isinstance(series, np.ndarray):
        np.add.at(sums, series, np.asarray(amounts, float))
    else:
        sums[series] += amounts.sum(dtype=float) if isinstance(amounts, np.ndarray) else amounts


def _series(
    metric: Metric,
    slots: Mapping[LabelValues, Slot],
    sums: Numbers,
    counts: Numbers | None,
    exemplars: Mapping[int, Sequence[Exemplar]],
) -> list[Series]:
    names = metric.labels
    width = len(metric.variants)
    rows = [slot.number * width + variant for slot in slots.values() for variant in range(width)]
    values = (sums[rows] / metric.divisor).tolist()
    buckets = [()] * len(rows) if counts is None else counts.reshape(len(sums), -1)[rows].tolist()
    identities = (
        ((*key, *fixed), slot.birth) for key, slot in slots.items() for fixed in metric.variants
    )
    found = [
        Series({n: v for n, v in zip(names, key, strict=True) if v}, value, tuple(bucket), birth)
        for (key, birth), value, bucket in zip(identities, values, buckets, strict=True)
    ]
    if not exemplars:
        return found
    return [
        series._replace(exemplars=tuple(exemplars.get(row, ())))
        for row, series in zip(rows, found, strict=True)
    ]
