"""The collector, which owns the aggregates. Prometheus and OTLP both read it, so they agree."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby

from gateway._support.clock import Clock
from gateway.events import GolemEvent
from gateway.events.batch import EventBatch, Mask
from gateway.events.receipt import Rejection
from gateway.metrics import catalogue as m
from gateway.metrics.cache_sizes import CacheSizes
from gateway.metrics.golems import Golems
from gateway.metrics.in_flight import InFlight
from gateway.metrics.instruments import Counter, Gauge, Histogram
from gateway.metrics.model import Metric, Snapshot
from gateway.metrics.ratios import Ratios
from gateway.metrics.store import MetricStore
from gateway.metrics.totals import FRESH_SECONDS, add_increases, add_to_totals
from gateway.pipeline.prepare import prepare
from gateway.pipeline.price import Pricer
from gateway.pipeline.revision import Revision
from gateway.pipeline.screening import faults_of
from gateway.pipeline.times import with_times_in_millis

_MAX_HELD_EVENTS = 200_000
_MAX_HELD_BATCHES = 512
_MAX_HELD_SECONDS = 1
_MAX_RECORDED_EVENTS = 1000
_ADDED_AT_ONCE = 8000  # bounds the time for which the store is locked

_Reading = float | dict[tuple[str, ...], float] | None


class MetricsCollector:
    """The current values of every metric in the catalogue. It is safe to use from any thread.

    Its instruments are attributes named after their metrics, for a pipeline layer to hold.

    Args:
        spread_pct: The markup, in percent, on the calls that are given to `record`.
        clock: Returns Unix seconds.
        tag_labels: The tags that become labels of the series by Golem.
    """

    def __init__(
        self,
        *,
        spread_pct: float = 0,
        clock: Clock = time.time,
        tag_labels: Sequence[str] = ("version",),
    ) -> None:
        self._clock = clock
        self._pricer = Pricer(spread_pct)
        self.store = MetricStore(clock)
        self._held: list[tuple[EventBatch, float, bool]] = []
        self._held_events = 0
        self._held_merges: deque[tuple[Revision, float]] = deque()
        self._recorded: list[GolemEvent] = []
        self._first_recorded_at = self._last_recorded_at = 0.0
        self._adding_lock = threading.Lock()  # taken before the next, which is held only briefly
        self._held_lock = threading.Lock()
        self._gauge_lock = threading.Lock()
        ratios, in_flight, sizes = Ratios(), InFlight(), CacheSizes()
        self._in_flight = in_flight
        self._golems = Golems(tag_labels, self.store.birth)
        self._gauges = (ratios, in_flight, sizes, self._golems)
        readers: dict[Metric, Callable[[float], _Reading]] = {
            m.CACHE_HIT_RATE: ratios.cache_hits.read,
            m.PREFIX_CACHE_HIT_RATE: ratios.prefix_cache_hits.read,
            m.SPREAD_PCT_EFFECTIVE: ratios.effective_spread_pct.read,
            m.SPREAD_PCT_CONFIGURED: ratios.configured_spread_pct.read,
            m.IN_FLIGHT: in_flight.read,
            m.CACHE_ENTRIES: partial(sizes.read, "entries"),
            m.CACHE_MAX_ENTRIES: partial(sizes.read, "max_entries"),
        }
        gauges = {metric: Gauge(metric, self.store, clock) for metric in readers}
        for metric, read in readers.items():
            self.store.watch(metric, partial(self._read_gauge, read, gauges[metric]))

        self.cache_hit_rate = gauges[m.CACHE_HIT_RATE]
        self.cache_entries = gauges[m.CACHE_ENTRIES]
        self.cache_max_entries = gauges[m.CACHE_MAX_ENTRIES]
        self.prefix_cache_hit_rate = gauges[m.PREFIX_CACHE_HIT_RATE]
        self.spread_pct_effective = gauges[m.SPREAD_PCT_EFFECTIVE]
        self.cache_savings_usd = Counter(m.CACHE_SAVINGS, self.store)
        self.cache_stale_served = Counter(m.CACHE_STALE_SERVED, self.store)
        self.cache_invalidations = Counter(m.CACHE_INVALIDATIONS, self.store)
        self.spread_earned_total = Counter(m.SPREAD, self.store)
        self.blockrun_cost_total = Counter(m.COST, self.store)
        self.user_savings_total = Counter(m.SAVINGS, self.store)
        self.fallback_requests = Counter(m.FALLBACKS, self.store)
        self.pipeline_profile = Counter(m.PIPELINE_PROFILE, self.store)
        self.batch_api_savings_usd = Counter(m.BATCH_SAVINGS, self.store)
        self.diem_credits_consumed = Counter(m.DIEM_CREDITS, self.store)
        self.pipeline_duration_ms = [Histogram(h, self.store) for h in m.LAYER_DURATIONS.values()]
        self.pipeline_total_duration_ms = Histogram(m.TOTAL_DURATION, self.store)

    def record(self, events: GolemEvent | Iterable[GolemEvent]) -> list[Rejection]:
        """Validate, price and count events, for a runtime that embeds the collector.

        There is no ledger here, so nothing is deduplicated. Events are checked at once, and counted
        a thousand at a time or before a reading.

        Args:
            events: One event, or any number of them.

        Returns:
            The position and the reason of each invalid event. The others are counted.

        Example:
            >>> from gateway import InferenceEnd
            >>> metrics = MetricsCollector()
            >>> metrics.record([InferenceEnd(cost_usd=0.25), InferenceEnd(cost_usd=-1)])
            [Rejection(index=1, reason='cost_usd is negative (-1.0)')]
            >>> metrics.value("bardo_blockrun_cost_total")
            0.25
        """
        given = [events] if isinstance(events, GolemEvent) else list(events)
        now = self._clock()
        faults = faults_of(given, round(now * 1000))
        if faults:
            given = [event for row, event in enumerate(given) if row not in faults]
        if self._recorded and abs(now - self._first_recorded_at) >= _MAX_HELD_SECONDS:
            self.add_held()
        with self._held_lock:
            if not self._recorded:
                self._first_recorded_at = now
            self._recorded += given
            self._last_recorded_at = now
        if len(self._recorded) >= _MAX_RECORDED_EVENTS:
            self.add_held()
        if not faults:
            return []
        return [Rejection(row, fault.reason) for row, fault in sorted(faults.items())]

    def observe(self, batch: EventBatch) -> None:
        """Count a batch that the pipeline has prepared. Any later reading includes it.

        It is held, to be added with others by `add_held`: that costs about the same for one event
        as for hundreds, and need not delay an acknowledgement.
        """
        self._hold(batch, is_own=True)

    def observe_replicas(self, batch: EventBatch) -> None:
        """Note events that other gateways have counted, since they may end calls that began here."""
        self._hold(batch.select("tenant_id", "request_id", "golem_id", "timestamp"), is_own=False)

    def _hold(self, batch: EventBatch, *, is_own: bool) -> None:
        now = self._clock()
        if self._held_events >= _MAX_HELD_EVENTS or len(self._held) >= _MAX_HELD_BATCHES:
            self.add_held()
        with self._held_lock:
            self._held.append((batch, now, is_own))
            self._held_events += len(batch)

    def add_held(self) -> None:
        """Add what `observe` and `record` have held back to the metrics.

        If another thread calls this often, they seldom have to do the work themselves.
        """
        with self._adding_lock:
            with self._held_lock:
                held, self._held, self._held_events = self._held, [], 0
                recorded, self._recorded = self._recorded, []
                recorded_at = self._last_recorded_at
            for (_, is_own), run in groupby(held, lambda h: (h[1] // _MAX_HELD_SECONDS, h[2])):
                batches, (now, *_), _ = zip(*run, strict=True)
                for batch in _regrouped(batches):
                    if is_own:
                        self._add(batch, now)
                    else:
                        with self._gauge_lock:
                            self._in_flight.add(batch, _fresh(batch, now), now, is_own=False)
            while self._held_merges:
                revision, now = self._held_merges.popleft()
                with self._gauge_lock:
                    self._golems.add_increases(revision, _fresh(revision.after, now), now)
            if recorded:
                batch = with_times_in_millis(EventBatch.from_events(recorded))
                self._add(prepare(batch, self._pricer, recorded_at).batch, recorded_at)

    def snapshot(self) -> Snapshot:
        """Return a reading of every metric, including the batches that were held back."""
        self.add_held()
        with self._gauge_lock:
            self._golems.add_held()
        snapshot = self.store.snapshot()
        with self._gauge_lock:
            for metric, series in self._golems.read(snapshot.time):
                # One that was born since the store was read is shown next time, at zero first.
                if not series.birth or series.birth.serial <= snapshot.serial:
                    snapshot.families.setdefault(metric, []).append(series)
        return snapshot

    def observe_merge(self, revision: Revision) -> None:
        """Add what merged calls have gained."""
        add_increases(self.store, revision)
        # A scrape may hold the Golems' lock, and the commit thread must not wait for it.
        self._held_merges.append((revision, self._clock()))
        if len(self._held_merges) >= _MAX_HELD_BATCHES:
            self.add_held()

    def value(self, name: str, **labels: str) -> float | None:
        """Read one metric.

        Args:
            name: The metric's name in the catalogue or in Prometheus.
            **labels: The values that a series must have, such as `model="gpt-5"`.

        Returns:
            The sum of the series that have those labels, or None if there are none.
        """
        values = [
            series.value
            for metric, family in self.snapshot().families.items()
            if name in (metric.name, metric.prometheus_name)
            for series in family
            if labels.items() <= series.labels.items()
        ]
        return sum(values) if values else None

    def _add(self, batch: EventBatch, now: float) -> None:
        if not len(batch):
            return
        fresh = _fresh(batch, now)
        add_to_totals(self.store, batch, fresh)
        with self._gauge_lock:
            for gauge in self._gauges:
                gauge.add(batch, fresh, now)

    def _read_gauge(self, read: Callable[[float], _Reading], instrument: Gauge) -> _Reading:
        with self._gauge_lock:
            from_events = read(self._clock())
        set_directly = instrument.read()
        if isinstance(from_events, dict):
            return from_events | set_directly
        return set_directly or from_events


def _fresh(batch: EventBatch, now: float) -> Mask:
    return batch.numbers("timestamp") >= (now - FRESH_SECONDS) * 1000


def _regrouped(batches: Iterable[EventBatch]) -> Iterator[EventBatch]:
    """Yield the same events in order, with small batches joined and large ones cut."""
    run: list[EventBatch] = []
    events = 0
    for batch in filter(len, batches):
        for part in batch.in_parts(_ADDED_AT_ONCE):
            if events + len(part) > _ADDED_AT_ONCE:
                yield EventBatch.concat(run)
                run, events = [], 0
            run.append(part)
            events += len(part)
    if run:
        yield EventBatch.concat(run)
