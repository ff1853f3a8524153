"""The only place that wires the parts together."""

import asyncio
import logging
import os
import socket
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from gateway.access.keyring import Keyring
from gateway.address import Address
from gateway.api import analytics, budgets, export, home, live, status
from gateway.api.openapi import with_openapi
from gateway.budgets.gauges import watch_budgets
from gateway.budgets.stops import Stops
from gateway.clock import Clock
from gateway.config import Config
from gateway.errors import ShuttingDownError, StartupError, StorageError
from gateway.exporters.forwarder import Forwarder
from gateway.exporters.otlp_metrics import start_metric_export
from gateway.exporters.otlp_traces import TraceExporter
from gateway.exporters.prometheus import PrometheusExporter
from gateway.exporters.resource import own_resource
from gateway.exporters.target import FLUSH_SECONDS, OtlpTarget, resolve_target
from gateway.fabric import EventFabric
from gateway.ledger import Ledger
from gateway.metrics import catalogue as m
from gateway.metrics.analytics import MAX_ACTIVE, AnalyticsMetrics
from gateway.metrics.collector import MetricsCollector
from gateway.metrics.health import PipelineMonitor
from gateway.metrics.store import MetricStore
from gateway.otlp.wire import LOGS, SIGNALS, SignalName
from gateway.periodic import repeating
from gateway.pipeline.commit import Committer, Observer
from gateway.pipeline.commit_analytics import AnalyticsCommitter
from gateway.pipeline.intake import Commit, Pipeline
from gateway.pipeline.price import Pricer
from gateway.pipeline.submission import Source
from gateway.prices import PriceBook, Rates
from gateway.proxy.front import Proxy
from gateway.proxy.messages import Upstream
from gateway.proxy.recorder import Recorder
from gateway.receivers import analytics_v2, atlasburn, golem_grpc, golem_json, provider_usage
from gateway.receivers.otlp import OtlpReceiver
from gateway.reports.usage import active_today
from gateway.stores import open_ledger, open_records
from gateway.transport.browsers import BrowserGuard
from gateway.transport.gate import Gate
from gateway.transport.grpc_server import GrpcServer, Rpc
from gateway.transport.http_server import HttpServer
from gateway.transport.listening import Listener, Tls
from gateway.transport.routes import Route
from gateway.version import __version__

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Gateway:
    """A running gateway."""

    grpc: Address
    http: Address
    ledger: Ledger
    metrics: MetricsCollector
    fabric: EventFabric
    routes: Sequence[Route]
    rpcs: Sequence[Rpc]


def check_config(config: Config, environ: Mapping[str, str]) -> dict[SignalName, OtlpTarget]:
    """The checks that span several settings. Returns the OTLP target of each exported signal."""
    exposed = [address for address in config.listeners if not address.is_loopback]
    if exposed and not config.allow_anonymous and not open_records(config, "keys").read():
        raise StartupError(
            f"{exposed[0]} would let anyone on the network write and read: make a key first "
            "(`bardo-gateway keys create`), listen on loopback, or pass --allow-anonymous"
        )
    if tls := _tls(config):
        tls.for_http()
    targets: dict[SignalName, OtlpTarget] = {}
    for signal in (s.name for s in SIGNALS if s is not LOGS or config.forward):
        if target := resolve_target(signal, config.otlp_endpoint, config.otlp_protocol, environ):
            if any(map(Address(*target.address).is_served_by, config.listeners)):
                raise StartupError(
                    f"the OTLP target {Address(*target.address)} is this gateway itself: point "
                    "--otlp-endpoint or OTEL_EXPORTER_OTLP_ENDPOINT at a collector, or unset it"
                )
            targets[signal] = target
    if config.forward and not targets:
        raise StartupError("`forward` needs somewhere to forward to: set --otlp-endpoint")
    return targets


@asynccontextmanager
async def run_gateway(config: Config, clock: Clock = time.time) -> AsyncIterator[Gateway]:
    """Serves while the block runs. On leaving it, drains, flushes and closes, in that order."""
    targets = check_config(config, os.environ)
    async with AsyncExitStack() as stack:
        keyring = Keyring(open_records(config, "keys"), config.limits.key_events_per_second, clock)
        if not keyring.is_open:
            log.info("callers need a key")
        ledger = await asyncio.to_thread(open_ledger, config)
        stack.push_async_callback(asyncio.to_thread, ledger.close)
        stack.enter_context(repeating("ledger check", 1, ledger.check))
        if days := config.retention_days:
            stack.enter_context(
                repeating(
                    "retention",
                    3600,
                    lambda: ledger.delete_before(round((clock() - days * 86_400) * 1000)),
                )
            )
        reports = analytics.ReportRunner()
        stack.push_async_callback(asyncio.to_thread, reports.close)

        metrics = MetricsCollector(clock=clock)
        monitor = PipelineMonitor(metrics.store)
        fabric = EventFabric(
            clock=clock, on_skipped=lambda n: metrics.store.count(m.SUBSCRIBER_SKIPPED, amount=n)
        )
        observers: list[Observer] = [metrics.observe, fabric.publish]
        observers += _start_exporters(stack, config, targets, metrics, clock)
        stops = Stops(
            [entry.budget for entry in config.budgets], open_records(config, "suspensions"), clock
        )
        if config.budgets:
            await asyncio.to_thread(stops.spending.load, ledger)
            observers.append(stops.observe)
            stack.enter_context(repeating("budgets", 1, stops.latch))
        committer = Committer(ledger, _pricer(config), observers, monitor, clock)
        installations = AnalyticsMetrics(metrics.store, clock)
        installations.note_active(
            await asyncio.to_thread(active_today, ledger, clock(), MAX_ACTIVE)
        )
        commits: dict[Source, Commit] = dict.fromkeys(Source, committer.commit)
        commits[Source.ANALYTICS] = AnalyticsCommitter(
            ledger, installations.observe, monitor, clock
        ).commit
        pipeline = Pipeline(commits, monitor, config.limits.queue_events, config.limits.queue_bytes)
        stack.push_async_callback(pipeline.drain)
        _watch_parts(metrics.store, config, pipeline, ledger, fabric)
        watch_budgets(metrics.store, stops)

        def check_ready() -> None:
            if pipeline.closing:
                raise ShuttingDownError("the gateway is shutting down")
            if problem := ledger.problem():
                raise StorageError(problem)

        forwarder = Forwarder(targets, os.environ, metrics.store) if config.forward else None
        if forwarder:
            stack.push_async_callback(asyncio.to_thread, forwarder.close)
        otlp = OtlpReceiver(pipeline, forwarder.offer if forwarder else None)
        limits = config.limits
        grpc_port, http_port = (
            Listener(address, _tls(config), limits.connections, limits.slow_seconds)
            for address in config.listeners
        )
        subscribers = live.LiveEvents(fabric, grpc_port.stalled_seconds)
        proxy = Proxy(
            _upstreams(config),
            config.proxy.silence_seconds,
            stops,
            Recorder(pipeline, metrics.store),
            metrics.store,
            clock,
        )
        routes = [
            *proxy.routes(),
            *budgets.routes(stops),
            *otlp.routes(),
            *provider_usage.routes(pipeline),
            *atlasburn.routes(pipeline),
            *analytics_v2.routes(pipeline),
            *golem_json.routes(pipeline),
            *subscribers.routes(),
            *export.routes(ledger, clock),
            *analytics.routes(ledger, reports, clock),
            *status.routes(PrometheusExporter(metrics), check_ready),
            *home.routes(),
        ]
        routes = with_openapi(routes)
        rpcs = [
            *golem_grpc.rpcs(pipeline),
            *analytics_v2.rpcs(pipeline),
            *otlp.rpcs(),
            *subscribers.rpcs(),
        ]
        gate = Gate(keyring, limits.in_flight_bytes, monitor.count_refusal)
        browsers = BrowserGuard(config.allowed_hosts, is_loopback=http_port.address.is_loopback)
        http = HttpServer(http_port, routes, gate, browsers)
        stack.push_async_callback(http.stop)
        grpc = GrpcServer(grpc_port, rpcs, gate)
        stack.push_async_callback(grpc.stop)

        await grpc.start()
        await http.start()
        try:
            yield Gateway(grpc.address, http.address, ledger, metrics, fabric, routes, rpcs)
        finally:
            # While the servers still run, so that every batch that was let in gets its answer.
            await grpc.set_serving(False)
            await proxy.close(config.proxy.shutdown_seconds)
            await pipeline.drain()
            fabric.close()


def _start_exporters(
    stack: AsyncExitStack,
    config: Config,
    targets: Mapping[SignalName, OtlpTarget],
    metrics: MetricsCollector,
    clock: Clock,
) -> list[Observer]:
    resource = own_resource(f"{socket.gethostname()}:{config.listeners[1].port}")
    if target := targets.get("metrics"):
        provider = start_metric_export(metrics, target, resource)
        stack.push_async_callback(asyncio.to_thread, provider.shutdown, FLUSH_SECONDS * 1000)
    if not (target := targets.get("traces")):
        return []
    sampling = config.traces.sample_ratio, config.traces.max_calls_per_second
    traces = TraceExporter(target, resource, metrics.store, clock, *sampling)
    stack.push_async_callback(asyncio.to_thread, traces.close)
    return [traces.observe]


def _tls(config: Config) -> Tls | None:
    files = config.tls
    return Tls(files.cert_file, files.key_file, files.client_ca_file) if files else None


def _upstreams(config: Config) -> dict[str, Upstream]:
    upstreams = {}
    for name, entry in config.proxy.upstreams.items():
        provider = entry.provider or name
        # Mistral gives usage unasked, and refuses members that it does not know.
        asks = provider != "mistral" if entry.include_usage is None else entry.include_usage
        upstreams[name] = Upstream(entry.url, provider, asks)
    return upstreams


def _pricer(config: Config) -> Pricer:
    spreads = {n: t.spread_pct for n, t in config.tenants.items() if t.spread_pct is not None}
    own = {model: Rates.of(**price.model_dump()) for model, price in config.prices.items()}
    return Pricer(config.spread_pct, spreads, PriceBook(own))


def _watch_parts(
    store: MetricStore, config: Config, pipeline: Pipeline, ledger: Ledger, fabric: EventFabric
) -> None:
    store.watch(m.BUILD_INFO, lambda: {(__version__,): 1})
    store.watch(m.QUEUE_DEPTH, lambda: pipeline.queued_events)
    store.watch(m.QUEUE_CAPACITY, lambda: config.limits.queue_events)
    store.watch(m.SUBSCRIBERS, lambda: fabric.subscriber_count)
    store.watch(m.SUBSCRIBER_LAG, fabric.worst_lag)
    store.watch(m.LEDGER_SIZE, ledger.size_bytes)
    store.watch(m.LEDGER_HEALTHY, lambda: float(ledger.problem() is None))
