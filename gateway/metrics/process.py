"""The standard `process_*` metrics, as prometheus-client reads them. They need Linux."""

from functools import partial

from prometheus_client import ProcessCollector

from gateway.metrics.catalogue import PROCESS_METRICS
from gateway.metrics.store import MetricStore


def watch_process(store: MetricStore) -> None:
    """Have the store read this process's use of the processor, of memory and of files."""
    collector = ProcessCollector(registry=None)

    def read(name: str) -> float | None:
        samples = (sample for family in collector.collect() for sample in family.samples)
        return next((sample.value for sample in samples if sample.name == name), None)

    for metric in PROCESS_METRICS:
        store.watch(metric, partial(read, metric.name))
