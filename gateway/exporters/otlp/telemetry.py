"""OTLP export for a runtime that embeds the MetricsCollector."""

import os
from typing import Self

from opentelemetry.sdk.metrics import MeterProvider

from gateway.exporters.otlp.metrics import start_metric_export
from gateway.exporters.otlp.resource import own_resource
from gateway.exporters.otlp.target import FLUSH_SECONDS, resolve_target
from gateway.metrics.collector import MetricsCollector


class Telemetry:
    """A metrics collector and its OTLP export.

    Call `shutdown`, or use a `with` block, to send the last values.
    """

    def __init__(self, metrics: MetricsCollector, provider: MeterProvider | None) -> None:
        self.metrics = metrics
        self._provider = provider

    def flush(self) -> None:
        """Export the current values now, if there is an endpoint."""
        if self._provider:
            self._provider.force_flush(FLUSH_SECONDS * 1000)

    def shutdown(self) -> None:
        """Export the last values and stop exporting. A second call does nothing."""
        provider = self._provider
        if provider:
            self._provider = None
            provider.shutdown(FLUSH_SECONDS * 1000)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()


def init_telemetry(
    endpoint: str | None = None,
    collector: MetricsCollector | None = None,
    *,
    protocol: str | None = None,
    interval_seconds: float | None = None,
) -> Telemetry:
    """Start pushing a collector's metrics to an OTLP endpoint.

    No global provider is set.

    Args:
        endpoint: Such as `http://collector:4317`. Without it the standard OTEL_EXPORTER_OTLP_*
            variables apply, and without those nothing is pushed.
        collector: The metrics to push. The default is a new collector.
        protocol: `grpc` or `http/protobuf`. The default comes from the variables, or else from
            the endpoint's port and path.
        interval_seconds: The time between pushes. The default is OTEL_METRIC_EXPORT_INTERVAL.

    Returns:
        A `Telemetry`, whose `metrics` is the collector. Shut it down to send the last values.

    Raises:
        StartupError: The endpoint, the protocol or a TLS file is unusable. An endpoint that does
            not answer is only logged.

    Example:
        >>> with init_telemetry() as telemetry:
        ...     telemetry.metrics.cache_hit_rate.set(0.85)
    """
    collector = collector or MetricsCollector()
    target = resolve_target("metrics", endpoint, protocol, os.environ)
    if target is None:
        return Telemetry(collector, None)
    provider = start_metric_export(collector, target, own_resource(), interval_seconds)
    return Telemetry(collector, provider)
