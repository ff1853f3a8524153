"""The collector's metrics as Prometheus text or OpenMetrics."""

import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from itertools import accumulate

from prometheus_client import Metric as Family
from prometheus_client.exposition import choose_encoder
from prometheus_client.samples import Exemplar
from prometheus_client.utils import floatToGoString

from gateway.metrics.collector import MetricsCollector
from gateway.metrics.model import Birth, Metric, Series, Snapshot, prometheus_spelling

_MAX_SCRAPERS = 64
# A scraper that is new to us may have known the older series under another address. Showing those at
# zero would make all of their history look like one sudden increase.
_YOUNG_SECONDS = 120
# The format escapes only a line feed, but some readers also end a line at any of these. A backslash
# that would pass for such an escape is escaped too, so that two names never become one.
_LINE_ENDS = re.compile(r"[\r\v\f\x1c-\x1e\x85\u2028\u2029]|\\(?=u[0-9a-f]{4})")


class PrometheusExporter:
    """A renderer of the collector's metrics for Prometheus scrapes.

    It shows each scraper a new series at zero once, since `increase()` ignores a first sample.
    """

    def __init__(self, collector: MetricsCollector) -> None:
        self._collector = collector
        self._lock = threading.Lock()
        self._seen_up_to: OrderedDict[Hashable, int] = OrderedDict()
        self._awaited: set[Hashable] = set()

    def render(self, accept: str = "", scraper: Hashable | None = None) -> tuple[bytes, str]:
        """Return the body of a scrape and its content type.

        Without a `scraper`, new series show their true values at once.
        """
        awaited = self._awaited  # as it was before this reading
        snapshot = self._collector.snapshot()
        if scraper is not None:
            whole, snapshot = snapshot, self._with_new_series_at_zero(snapshot, scraper)
            if scraper in awaited and snapshot == whole:
                awaited.discard(scraper)
        encode, content_type = choose_encoder(accept)
        return encode(_SnapshotCollector(snapshot)), content_type

    def expect_scrapes(self) -> Callable[[], bool]:
        """Return a function that says whether each known scraper has since had every true value."""
        with self._lock:
            awaited = self._awaited = set(self._seen_up_to)
        return lambda: not awaited

    def _with_new_series_at_zero(self, snapshot: Snapshot, scraper: Hashable) -> Snapshot:
        with self._lock:
            seen = self._seen_up_to.pop(scraper, None)
            self._seen_up_to[scraper] = max(snapshot.serial, seen or 0)
            if len(self._seen_up_to) > _MAX_SCRAPERS:
                self._seen_up_to.popitem(last=False)

        def is_new(birth: Birth) -> bool:
            if seen is None:
                return snapshot.time - birth.time < _YOUNG_SECONDS
            return birth.serial > seen

        families = {
            metric: [s.at_zero() if s.birth and is_new(s.birth) else s for s in family]
            for metric, family in snapshot.families.items()
        }
        return snapshot._replace(families=families)


class _SnapshotCollector:
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Family]:
        for metric, all_series in self._snapshot.families.items():
            yield _family(metric, all_series)


def _family(metric: Metric, all_series: list[Series]) -> Family:
    name = metric.prometheus_name
    base = name.removesuffix("_total") if metric.kind == "counter" else name
    family = Family(base, metric.help, metric.kind)
    edges = [*map(floatToGoString, metric.buckets), "+Inf"]
    for series in all_series:
        labels = {
            prometheus_spelling(label): _on_one_line(value)
            for label, value in series.labels.items()
        }
        if metric.kind != "histogram":
            family.add_sample(name, labels, series.value)
            continue
        exemplars = {  # only OpenMetrics has them
            edges[e.bucket]: Exemplar(
                {"trace_id": e.trace_id, "span_id": e.span_id}, e.value, e.time
            )
            for e in series.exemplars
        }
        for edge, count in zip(edges, accumulate(series.counts), strict=True):
            bucket = {**labels, "le": edge}
            family.add_sample(f"{name}_bucket", bucket, count, exemplar=exemplars.get(edge))
        family.add_sample(f"{name}_count", labels, sum(series.counts))
        family.add_sample(f"{name}_sum", labels, series.value)
    return family


def _on_one_line(value: str) -> str:
    return _LINE_ENDS.sub(lambda found: f"\\u{ord(found[0]):04x}", value)
