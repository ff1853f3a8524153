"""Instruments that a pipeline layer holds and records into, with OpenTelemetry's verbs."""

import logging
import threading
from collections.abc import Mapping

from gateway._support.clock import Clock
from gateway._support.logs import fields
from gateway._support.text import excerpt, truncate
from gateway.metrics.cache_sizes import has_expired
from gateway.metrics.model import OTHER, Metric
from gateway.metrics.store import MetricStore

log = logging.getLogger(__name__)

Attributes = Mapping[str, object] | None
_LARGEST = 1e15
_EVENT_FIELDS = {"tenant": "tenant_id", "profile": "pipeline_profile"}
_FIXED_DEFAULTS = {"timing": "pipeline"}


class _Instrument:
    def __init__(self, metric: Metric, store: MetricStore) -> None:
        self._metric = metric
        self._store = store
        self._plain_variant = self._variant({})

    def _is_usable(self, value: float, least: float = 0) -> bool:
        if least <= value <= _LARGEST:
            return True
        log.warning(
            "a value that is negative, too large or not a number was not recorded",
            extra=fields(metric=self._metric.name, value=excerpt(value)),
        )
        return False

    def _open_values(self, attributes: Attributes) -> tuple[str, ...]:
        labels = self._metric.open.defaults.items()
        return tuple(_text(attributes or {}, name) or default for name, default in labels)

    def _variant(self, attributes: Mapping[str, object]) -> int:
        values = []
        for name, known in self._metric.fixed.items():
            value = _text(attributes, name)
            if name == "profile":
                value = value.lower()
            values.append(value if value in known else _FIXED_DEFAULTS.get(name, OTHER))
        return self._metric.variants[tuple(values)]


class Counter(_Instrument):
    """A counter. Attributes give its labels' values, and any others are ignored."""

    def add(self, amount: float, attributes: Attributes = None) -> None:
        """Add an amount, which is in dollars for a counter of money."""
        if not self._is_usable(amount):
            return
        metric, slot = self._metric, 0
        if attributes:
            tenant = _text(attributes, "tenant") or metric.open.defaults.get("tenant")
            slot = int(self._store.slots(metric.open, [self._open_values(attributes)], [tenant])[0])
        variant = self._variant(attributes) if attributes else self._plain_variant
        units = amount if metric.divisor == 1 else round(amount * metric.divisor)
        self._store.add(metric, float(units), slot, variant)


class Histogram(_Instrument):
    """A histogram. Attributes give its labels' values, and any others are ignored."""

    def record(self, amount: float, attributes: Attributes = None) -> None:
        """Record one duration in milliseconds."""
        if self._is_usable(amount):
            variant = self._variant(attributes) if attributes else self._plain_variant
            self._store.observe_one(self._metric, amount, variant)


class Gauge(_Instrument):
    """A gauge. For five minutes, a value that is set takes the place of what events give."""

    def __init__(self, metric: Metric, store: MetricStore, clock: Clock) -> None:
        super().__init__(metric, store)
        self._clock = clock
        self._lock = threading.Lock()
        self._values: dict[tuple[str, ...], tuple[float, float]] = {}

    def set(self, amount: float, attributes: Attributes = None) -> None:
        """Set the value. A gauge with labels keeps as many values as its cap allows."""
        if not self._is_usable(amount, -_LARGEST):
            return
        key = self._open_values(attributes)
        with self._lock:
            if key in self._values or len(self._values) < self._metric.open.cap:
                self._values[key] = self._clock(), float(amount)
                return
        log.warning("a gauge has too many series", extra=fields(metric=self._metric.name))

    def read(self) -> dict[tuple[str, ...], float]:
        """Return the values that were set and have not expired, by their labels."""
        now = self._clock()
        with self._lock:
            self._values = {k: v for k, v in self._values.items() if not has_expired(v[0], now)}
            return {key: value for key, (_, value) in self._values.items()}


def _text(attributes: Mapping[str, object], label: str) -> str:
    """Return a label's value, given under its own name or under that of the event's field."""
    value = attributes.get(label)
    if value is None and label in _EVENT_FIELDS:
        value = attributes.get(_EVENT_FIELDS[label])
    if value is None:
        return ""
    return truncate(str(value))
