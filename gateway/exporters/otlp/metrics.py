"""The collector's metrics over OTLP, pushed by the OpenTelemetry SDK's own reader and thread."""

import os
from collections.abc import Iterator
from typing import Any

from opentelemetry.exporter.otlp.proto.grpc import metric_exporter as grpc_exporter
from opentelemetry.exporter.otlp.proto.http import metric_exporter as http_exporter
from opentelemetry.sdk.metrics import Exemplar, MeterProvider
from opentelemetry.sdk.metrics import export as sdk
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.util.instrumentation import InstrumentationScope

from gateway.exporters.otlp.target import OtlpTarget
from gateway.metrics.catalogue import EXPORT_FAILURES
from gateway.metrics.collector import MetricsCollector
from gateway.metrics.model import Metric, Series, Snapshot
from gateway.version import __version__

_CUMULATIVE = sdk.AggregationTemporality.CUMULATIVE
_DELTA = sdk.AggregationTemporality.DELTA
_POINTS_PER_REQUEST = 4000  # This stays well inside a Collector's default limit of 4 MiB.
_MILLISECOND = 1_000_000


class CollectorProducer(sdk.MetricProducer):
    """The source from which the OpenTelemetry SDK reads the collector's metrics.

    It puts a zero point ahead of a new series, since `increase()` ignores a first sample. With
    `as_deltas`, it gives instead what each series has gained since the last export that arrived.
    """

    def __init__(self, collector: MetricsCollector, *, as_deltas: bool = False) -> None:
        self._collector = collector
        self._as_deltas = as_deltas
        self._produced = self._delivered = Snapshot(0, 0, {})

    def produce(self, timeout_millis: float = 10_000) -> list[sdk.ScopeMetrics]:  # noqa: ARG002
        """Return a snapshot of every metric, as the SDK's data points."""
        snapshot = self._produced = self._collector.snapshot()
        now = _nanos(snapshot.time)
        metrics = [
            sdk.Metric(metric.name, metric.help, metric.unit, data)
            for metric, family in snapshot.families.items()
            if (data := self._data(metric, family, now)).data_points
        ]
        return [sdk.ScopeMetrics(InstrumentationScope("bardo-gateway", __version__), metrics, "")]

    def confirm_delivery(self) -> None:
        """Record that the last snapshot arrived, so that its zeros or gains are not sent again."""
        self._delivered = self._produced

    def _data(
        self, metric: Metric, family: list[Series], now: int
    ) -> sdk.Sum | sdk.Gauge | sdk.Histogram:
        if self._as_deltas and metric.kind != "gauge":
            readings, temporality = self._gains(metric, family, now), _DELTA
        else:
            readings, temporality = self._readings(family, now), _CUMULATIVE
        if metric.kind == "histogram":
            return sdk.Histogram([_histogram_point(metric, *r) for r in readings], temporality)
        points = [
            sdk.NumberDataPoint(s.labels, start, at, float(s.value)) for s, start, at in readings
        ]
        return sdk.Gauge(points) if metric.kind == "gauge" else sdk.Sum(points, temporality, True)

    def _gains(
        self, metric: Metric, family: list[Series], now: int
    ) -> Iterator[tuple[Series, int, int]]:
        # A series that expired and came back has another birth, and starts from zero.
        sent = {(s.birth, *s.labels.items()): s for s in self._delivered.families.get(metric, ())}
        for series in family:
            before = sent.get((series.birth, *series.labels.items())) or series.at_zero()
            if (series.value, series.counts) != (before.value, before.counts):
                counts = tuple(a - b for a, b in zip(series.counts, before.counts, strict=True))
                start = self._delivered.time or (series.birth.time if series.birth else 0)
                exemplars = tuple(e for e in series.exemplars if e not in before.exemplars)
                gain = series._replace(
                    value=series.value - before.value, counts=counts, exemplars=exemplars
                )
                yield gain, min(_nanos(start), now - _MILLISECOND), now

    def _readings(self, family: list[Series], now: int) -> Iterator[tuple[Series, int, int]]:
        for series in family:
            if series.birth is None:
                yield series, 0, now
                continue
            # Prometheus keeps one sample a millisecond, so the zero needs one to itself.
            start = min(_nanos(series.birth.time), now) - _MILLISECOND
            if series.birth.serial > self._delivered.serial and series != series.at_zero():
                yield series.at_zero(), start, start
            yield series, start, now


def _nanos(seconds: float) -> int:
    return round(seconds * 1000) * _MILLISECOND


def _histogram_point(metric: Metric, series: Series, start: int, at: int) -> sdk.HistogramDataPoint:
    unknown: Any = None  # the least and greatest values are optional in OTLP, and not kept
    count = sum(series.counts)
    return sdk.HistogramDataPoint(
        series.labels,
        start,
        at,
        count,
        series.value,
        series.counts,
        metric.buckets,
        unknown,
        unknown,
        _exemplars(series),
    )


def _exemplars(series: Series) -> list[Exemplar]:
    if os.environ.get("OTEL_METRICS_EXEMPLAR_FILTER") == "always_off":
        return []
    return [
        Exemplar({}, e.value, _nanos(e.time), int(e.span_id, 16), int(e.trace_id, 16))
        for e in series.exemplars
    ]


class _WatchedExporter(sdk.MetricExporter):
    """A wrapper that confirms each successful export and counts each failed one."""

    def __init__(
        self, exporter: sdk.MetricExporter, producer: CollectorProducer, collector: MetricsCollector
    ) -> None:
        super().__init__()
        self._exporter = exporter
        self._producer = producer
        self._store = collector.store

    def export(
        self, metrics_data: sdk.MetricsData, timeout_millis: float = 10_000, **_: object
    ) -> sdk.MetricExportResult:
        result = sdk.MetricExportResult.FAILURE
        try:
            result = self._exporter.export(metrics_data, timeout_millis)
        finally:
            if result is sdk.MetricExportResult.SUCCESS:
                self._producer.confirm_delivery()
            else:
                self._store.count(EXPORT_FAILURES, "metrics")
        return result

    def force_flush(self, timeout_millis: float = 10_000) -> bool:
        return self._exporter.force_flush(timeout_millis)

    def shutdown(self, timeout_millis: float = 30_000, **_: object) -> None:
        self._exporter.shutdown(timeout_millis)


def start_metric_export(
    collector: MetricsCollector,
    target: OtlpTarget,
    resource: Resource,
    interval_seconds: float | None = None,
) -> MeterProvider:
    """Start pushing the collector's metrics periodically, and return the provider.

    Without an interval, OTEL_METRIC_EXPORT_INTERVAL applies. Shutting the provider down exports
    once more.
    """
    module = grpc_exporter if target.over_grpc else http_exporter
    exporter = module.OTLPMetricExporter(target.url, max_export_batch_size=_POINTS_PER_REQUEST)
    producer = CollectorProducer(collector, as_deltas=target.wants_deltas)
    reader = sdk.PeriodicExportingMetricReader(
        _WatchedExporter(exporter, producer, collector),
        export_interval_millis=None if interval_seconds is None else interval_seconds * 1000,
        metric_producers=[producer],
    )
    return MeterProvider([reader], resource, shutdown_on_exit=False)
