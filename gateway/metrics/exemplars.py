"""The latest traced call in each bucket of each histogram."""

import re
import threading
from collections import defaultdict

import numpy as np
import pyarrow.compute as pc

from gateway.events.batch import Column, Mask, Numbers, to_mask
from gateway.metrics.model import Exemplar, Metric

_RENEW_SECONDS = 10
_KEEP_SECONDS = 300  # far less than an idle series lasts, so that its successor inherits none
_TRACEPARENT = re.compile(r"[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-0[13]")


def is_sampled(traceparents: Column) -> Mask:
    """Return a mask of the trace contexts whose flags say that the trace is recorded."""
    return to_mask(pc.or_(pc.ends_with(traceparents, "-01"), pc.ends_with(traceparents, "-03")))


class Exemplars:
    """At most one exemplar for each bucket of each series. It is safe to use from any thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: dict[Metric, dict[int, Exemplar]] = {}
        self._noted_at: dict[Metric, Numbers] = {}

    def offer(
        self,
        metric: Metric,
        values: Numbers,
        series: int | Numbers,
        rows: Numbers,
        traceparents: Column,
        now: float,
    ) -> None:
        """Take an exemplar for each bucket that is due one. `rows` index `traceparents`."""
        width = len(metric.buckets) + 1
        cells = series * width + np.searchsorted(metric.buckets, values)
        with self._lock:
            if metric not in self._kept:
                self._kept[metric] = {}
                size = (metric.open.cap + 2) * len(metric.variants) * width
                self._noted_at[metric] = np.full(size, -np.inf)
            noted_at = self._noted_at[metric]
            due = np.flatnonzero(abs(now - noted_at[cells]) >= _RENEW_SECONDS)
            for cell, at in dict(zip(cells[due].tolist(), due.tolist(), strict=True)).items():
                if ids := _TRACEPARENT.fullmatch(traceparents[rows[at]].as_py()):
                    noted_at[cell] = now
                    exemplar = Exemplar(cell % width, float(values[at]), now, ids[1], ids[2])
                    self._kept[metric][cell] = exemplar

    def read(self, metric: Metric, now: float) -> dict[int, list[Exemplar]]:
        """Return a histogram's recent exemplars, by the number of their series."""
        with self._lock:
            kept = list(self._kept.get(metric, {}).items())
        by_series = defaultdict(list)
        for cell, exemplar in kept:
            if abs(now - exemplar.time) < _KEEP_SECONDS:
                by_series[cell // (len(metric.buckets) + 1)].append(exemplar)
        return by_series
