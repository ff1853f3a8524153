"""The only place that wires the parts together."""

import asyncio
import calendar
import logging
import os
import socket
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from gateway._support.address import Address
from gateway._support.clock import Clock
from gateway._support.key_value import KeyValueStore
from gateway._support.switching import short_switch_interval
from gateway._support.worker import Supervisor
from gateway.access.keyring import Keyring
from gateway.budgets.enforcement import BudgetEnforcer
from gateway.budgets.follower import SpendFollower
from gateway.budgets.forecasts import Forecasts
from gateway.budgets.free_models import FreeModels
from gateway.budgets.gatekeeper import Gatekeeper
from gateway.budgets.incidents import Incidents
from gateway.budgets.jumps import Jumps
from gateway.budgets.notices import Notices
from gateway.budgets.refusals import Refusals
from gateway.budgets.reservations import Reservations
from gateway.budgets.states import watch_budgets
from gateway.budgets.stopped_senders import StoppedSenders
from gateway.budgets.stops import Stops
from gateway.budgets.traffic import Traffic
from gateway.budgets.webhook import Notifier
from gateway.config import Config
from gateway.config.preflight import cache_rules_of, check_config, pricer_of, tls_of, upstreams_of
from gateway.config.reloading import differing_keys, with_reloadable
from gateway.config.stores import KeyValueKind, open_key_value_store, open_ledger
from gateway.errors import StorageError
from gateway.exporters.otlp.metrics import start_metric_export
from gateway.exporters.otlp.resource import own_resource
from gateway.exporters.otlp.target import FLUSH_SECONDS, OtlpTarget, SignalName
from gateway.exporters.otlp.traces import TraceExporter
from gateway.exporters.prometheus import PrometheusExporter
from gateway.fabric import EventFabric
from gateway.ledger import Ledger, retention
from gateway.ledger.shared import SharedLedger
from gateway.metrics import catalogue as m
from gateway.metrics.analytics import MAX_ACTIVE, AnalyticsMetrics
from gateway.metrics.collector import MetricsCollector
from gateway.metrics.health import PipelineMonitor
from gateway.metrics.process import watch_process
from gateway.metrics.store import MetricStore
from gateway.pipeline.addresses import AddressBook
from gateway.pipeline.commit import Committer, Observer, Observers
from gateway.pipeline.commit_analytics import AnalyticsCommitter, AnalyticsPreparer
from gateway.pipeline.corrector import Corrector
from gateway.pipeline.diagnose import Diagnosis
from gateway.pipeline.lane import Lane
from gateway.pipeline.matching.merger import CallMerger
from gateway.pipeline.matching.span_tree import SpanTree
from gateway.pipeline.prepare import EventPreparer
from gateway.pipeline.pseudonyms import Pseudonyms
from gateway.pipeline.queue import Pipeline
from gateway.pipeline.replicas import Replicas
from gateway.pipeline.submission import Source
from gateway.prices import PriceBook
from gateway.proxy.hashing import PromptHasher
from gateway.proxy.recorder import Recorder
from gateway.proxy.routes import Proxy
from gateway.receivers import atlasburn, golem_grpc, golem_json, provider_usage
from gateway.receivers.analytics_v2 import receiver as analytics_v2
from gateway.receivers.otlp.forwarder import Forwarder
from gateway.receivers.otlp.receiver import OtlpReceiver
from gateway.reports.usage import active_today
from gateway.server.admission import Admission
from gateway.server.api import budgets, corrections, export, health, reports, subscriptions
from gateway.server.api.gate import Gate
from gateway.server.api.openapi import with_openapi
from gateway.server.browser_guard import BrowserGuard
from gateway.server.departure import Departure
from gateway.server.grpc_server import GrpcServer, Rpc
from gateway.server.http_server import HttpServer
from gateway.server.listener import Listener
from gateway.server.page import routes as page
from gateway.server.parsing import run_long_job
from gateway.server.routes import Route
from gateway.version import __version__

log = logging.getLogger(__name__)

_REFRESH_SECONDS = 1
"""How often a gateway on a shared ledger rereads keys, suspensions and spending."""
_SAVE_REFUSALS_SECONDS = 2
_SAVE_ADDRESSES_SECONDS = 10


@dataclass(frozen=True)
class Gateway:
    """A running gateway, with its addresses and its main parts."""

    grpc: Address
    http: Address
    ledger: Ledger
    metrics: MetricsCollector
    fabric: EventFabric
    routes: Sequence[Route]
    rpcs: Sequence[Rpc]
    reload: Callable[[Config], list[str]] = lambda _: []
    """Applies new settings, and returns the changed keys that need a restart.

    Call it off the event loop. If it raises `GatewayError`, the old settings stay in force.
    """
    leave: Callable[[asyncio.Event], Awaitable[None]] = lambda _: asyncio.sleep(0)
    """Takes the steps of `[shutdown]` before a stop. Setting the event cuts their waits short."""


class _Core(NamedTuple):
    """The parts that the HTTP and gRPC servers share."""

    ledger: Ledger
    pipeline: Pipeline
    committer: Committer
    diagnosis: Diagnosis
    metrics: MetricsCollector
    monitor: PipelineMonitor
    fabric: EventFabric
    forwarder: Forwarder | None
    span_tree: SpanTree
    corrector: Corrector
    pseudonyms: Pseudonyms
    secrets: KeyValueStore
    gatekeeper: Gatekeeper
    forecasts: Forecasts
    free_models: FreeModels
    configure_budgets: Callable[[Config], None]
    supervisor: Supervisor

    def problem(self) -> str | None:
        """Return why the gateway is not ready, or None if it is."""
        return self.ledger.problem() or self.supervisor.problem()


@asynccontextmanager
async def run_gateway(
    config: Config, clock: Clock = time.time, *, config_file: Path | None = None
) -> AsyncIterator[Gateway]:
    """Run a gateway for the duration of an `async with` block.

    On leaving the block, it drains the queue, flushes the exporters and closes the ledger, in that
    order. It installs no signal handlers.

    Args:
        config: The settings. With port 0, the system chooses a free one.
        clock: Returns Unix seconds.
        config_file: Where the settings came from, which the advice on prices names.

    Yields:
        The running gateway, with the addresses that it listens on.

    Raises:
        StartupError: A setting is wrong, a port is taken, or the ledger cannot be opened.

    Example:
        async with run_gateway(Config(data_dir="bardo-data", http="127.0.0.1:0")) as gateway:
            print(f"http://{gateway.http}")
    """
    targets = check_config(config, os.environ)
    async with AsyncExitStack() as stack:
        supervisor = Supervisor()
        keys = _open_key_value_store(stack, supervisor, config, "keys")
        keyring = Keyring(keys, config.limits.key_events_per_second, clock, config.api_keys.by_role)
        if not keyring.is_open:
            log.info("callers need a key")
        core = await _start_core(stack, supervisor, config, targets, clock)
        limits, tls = config.limits, tls_of(config)
        grpc_port, http_port = (
            Listener(address, tls, limits.connections, limits.slow_seconds)
            for address in config.listeners
        )
        proxy = _proxy(config, core, clock)
        scraped = PrometheusExporter(core.metrics)
        departure = Departure(config.shutdown.delay_seconds, config.shutdown.scrape_seconds)
        checks = health.routes(scraped, departure, core.problem)
        routes, rpcs = _endpoints(stack, config, core, proxy, grpc_port, checks, clock, config_file)

        admission = Admission(keyring, limits.in_flight_bytes, core.monitor.count_refusal)
        browsers = BrowserGuard(
            config.allowed_hosts, config.allowed_origins, is_loopback=http_port.address.is_loopback
        )
        http = HttpServer(http_port, routes, admission, browsers, departure)
        stack.push_async_callback(http.stop)
        if config.probes:  # without TLS, since a kubelet has no certificate to show
            port = http_port._replace(address=Address.parse(config.probes), tls=None)
            public = [route for route in checks if route.path in health.PROBES]
            probes = HttpServer(port, public, admission, browsers, departure, "probes")
            stack.push_async_callback(probes.stop)
            await probes.start()
        grpc = GrpcServer(grpc_port, rpcs, admission, limits.grpc_connection_seconds)
        stack.push_async_callback(grpc.stop)
        await grpc.start()
        await http.start()
        parts = core.ledger, core.metrics, core.fabric
        reload = partial(_reload, config, core, proxy)
        readiness = asyncio.create_task(
            health.follow_readiness(lambda: departure.problem() or core.problem(), grpc.set_serving)
        )

        async def finish() -> None:
            if readiness.cancelling():
                return
            departure.has_begun = True
            readiness.cancel()
            # Drain while the servers still run, so that every batch that was let in is answered.
            await grpc.set_serving(False)
            await proxy.close(config.proxy.shutdown_seconds)
            await core.pipeline.drain()
            core.fabric.close()
            await grpc.stop()  # Its clients move on, while HTTP stays for a last scrape.

        leave = partial(departure.leave, finish, scraped.expect_scrapes)
        try:
            yield Gateway(grpc.address, http.address, *parts, routes, rpcs, reload, leave)
        finally:
            await finish()


def _reload(started: Config, core: _Core, proxy: Proxy, wanted: Config) -> list[str]:
    """Apply the settings that may change. What can fail comes before any change."""
    config = with_reloadable(started, wanted)
    upstreams, pricer = upstreams_of(config), pricer_of(config)
    core.configure_budgets(config)
    core.committer.pricer = pricer
    core.diagnosis.rules = cache_rules_of(config)
    proxy.upstreams = upstreams
    return list(differing_keys(config, wanted))


async def _start_core(
    stack: AsyncExitStack,
    supervisor: Supervisor,
    config: Config,
    targets: Mapping[SignalName, OtlpTarget],
    clock: Clock,
) -> _Core:
    ledger = await _open_ledger(stack, supervisor, config, clock)
    metrics = MetricsCollector(clock=clock, tag_labels=config.tags.metric_labels)
    stack.enter_context(
        supervisor.periodic("metrics", 0.2, short_switch_interval()(metrics.add_held))
    )
    store, monitor = metrics.store, PipelineMonitor(metrics.store, clock)
    fabric = EventFabric(
        clock=clock, on_skipped=lambda n: store.count(m.SUBSCRIBER_SKIPPED, amount=n)
    )
    exporters, forwarder = _start_exporters(stack, supervisor, config, targets, metrics, clock)
    secrets = _open_key_value_store(stack, supervisor, config, "secrets")
    pseudonyms = Pseudonyms(secrets, await _open_addresses(stack, supervisor, config))
    observers = Observers(
        [
            metrics.observe,
            lambda batch: fabric.publish(pseudonyms.readable_batch(batch)),
            *exporters,
        ],
        of_merges=[metrics.observe_merge],
        of_corrections=[],
    )
    installations = AnalyticsMetrics(store, clock)
    installations.note_active(await asyncio.to_thread(active_today, ledger, clock(), MAX_ACTIVE))

    rules, max_threads = cache_rules_of(config), config.limits.cache_threads
    diagnosis = await asyncio.to_thread(Diagnosis, ledger, rules, max_threads, clock())
    store.watch(m.CACHE_THREADS, lambda: diagnosis.remembered)
    span_tree = SpanTree()
    max_reports = config.limits.matching_reports
    merger = await asyncio.to_thread(CallMerger, ledger, span_tree, max_reports, clock(), diagnosis)
    committer = Committer(ledger, merger, pricer_of(config), observers, monitor)
    preparer = EventPreparer(lambda: committer.pricer, pseudonyms, clock)
    analytics = AnalyticsCommitter(ledger, installations.observe, monitor)
    lanes: dict[Source, Lane[Any]] = dict.fromkeys(Source, Lane(preparer, committer.commit))
    lanes[Source.ANALYTICS] = Lane(AnalyticsPreparer(clock), analytics.commit)

    limits = config.limits
    pipeline = Pipeline(
        lanes, run_long_job, monitor, supervisor, limits.queue_events, limits.queue_bytes
    )
    stack.push_async_callback(pipeline.drain)
    if isinstance(ledger, SharedLedger) and config.ledger.follow_replicas:
        gauges = [metrics.observe_replicas, monitor.follow_replicas]
        replicas = Replicas(ledger, merger, diagnosis, gauges, clock)
        committer.catch_up = replicas.follow
        keep_up = partial(replicas.keep_up, pipeline)
        stack.enter_context(supervisor.periodic("replicas", _REFRESH_SECONDS, keep_up))
    _watch_parts(store, config, pipeline, ledger, fabric)
    store.watch(m.PRICE_LIST_DATE, lambda: calendar.timegm(committer.pricer.list_date.timetuple()))
    gatekeeper, forecasts, configure_budgets = await _start_budgets(
        stack, supervisor, config, ledger, pipeline, committer, observers, pseudonyms, store, clock
    )
    return _Core(
        ledger,
        pipeline,
        committer,
        diagnosis,
        metrics,
        monitor,
        fabric,
        forwarder,
        span_tree,
        Corrector(
            ledger,
            pipeline,
            lambda: committer.pricer,
            lambda: diagnosis.rules,
            observers.of_corrections,
        ),
        pseudonyms,
        secrets,
        gatekeeper,
        forecasts,
        FreeModels(lambda: committer.pricer, clock),
        configure_budgets,
        supervisor,
    )


async def _start_budgets(
    stack: AsyncExitStack,
    supervisor: Supervisor,
    config: Config,
    ledger: Ledger,
    pipeline: Pipeline,
    committer: Committer,
    observers: Observers,
    pseudonyms: Pseudonyms,
    store: MetricStore,
    clock: Clock,
) -> tuple[Gatekeeper, Forecasts, Callable[[Config], None]]:
    """Return the budgets' parts, and a function that applies new budgets and a new webhook."""
    is_shared = bool(config.ledger.url)
    name = uuid.uuid4().hex if is_shared else ""
    stops = Stops(_open_key_value_store(stack, supervisor, config, "suspensions"))
    enforcer = BudgetEnforcer(stops, pseudonyms.noted, clock)
    reservations = Reservations(is_shared=is_shared)
    follower = SpendFollower(
        enforcer, reservations, ledger, pipeline, observers, is_shared=is_shared
    )
    records = open_key_value_store(config, "refusals")
    refusals = await asyncio.to_thread(Refusals, records, name, config.retention_days, store, clock)
    _keep_saving(stack, supervisor, "refusals", _SAVE_REFUSALS_SECONDS, refusals.save)
    forecasts = Forecasts(enforcer, ledger, clock)
    notices = Notices(enforcer, forecasts, pseudonyms.readable, clock)
    jumps = Jumps(Traffic(ledger), Incidents(open_key_value_store(config, "incidents")), clock)
    posted = open_key_value_store(config, "notices")
    notifier = Notifier(lambda: chain(notices.due(), jumps.due()), posted, name, clock)
    observers.of_events.append(lambda batch: notices.observe(batch) if notifier.url else None)

    def configure(wanted: Config) -> None:
        follower.follow([entry.as_stored(pseudonyms.noted) for entry in wanted.budgets])
        webhook = wanted.notify.webhook
        notifier.url = webhook.get_secret_value() if webhook else None

    await asyncio.to_thread(configure, config)
    stack.enter_context(supervisor.periodic("budgets", _REFRESH_SECONDS, follower.keep_up))
    stack.enter_context(supervisor.periodic("notices", _REFRESH_SECONDS, notifier.work))
    watch_budgets(store, enforcer)
    committer.stopped_rows = StoppedSenders(enforcer, clock).rows
    gatekeeper = Gatekeeper(enforcer, reservations, refusals, lambda: committer.pricer, clock)
    return gatekeeper, forecasts, configure


async def _open_addresses(
    stack: AsyncExitStack, supervisor: Supervisor, config: Config
) -> AddressBook | None:
    if config.hash_emails:
        return None
    addresses = await asyncio.to_thread(AddressBook, open_key_value_store(config, "addresses"))
    _keep_saving(stack, supervisor, "addresses", _SAVE_ADDRESSES_SECONDS, addresses.save)
    return addresses


def _keep_saving(
    stack: AsyncExitStack,
    supervisor: Supervisor,
    name: str,
    seconds: float,
    save: Callable[[], None],
) -> None:
    """Call `save` again and again, and once more when the gateway stops."""

    async def save_last() -> None:
        try:
            await asyncio.to_thread(save)
        except StorageError as error:
            log.warning("the latest %s were not saved: %s", name, error)

    stack.push_async_callback(save_last)
    stack.enter_context(supervisor.periodic(name, seconds, save))


def _proxy(config: Config, core: _Core, clock: Clock) -> Proxy:
    store = core.metrics.store
    recorder, hasher = Recorder(core.pipeline, store), PromptHasher(core.secrets)
    upstreams, silence = upstreams_of(config), config.proxy.silence_seconds
    return Proxy(
        upstreams, core.gatekeeper, core.free_models, silence, recorder, hasher, store, clock
    )


def _endpoints(
    stack: AsyncExitStack,
    config: Config,
    core: _Core,
    proxy: Proxy,
    grpc_port: Listener,
    checks: Sequence[Route],
    clock: Clock,
    config_file: Path | None,
) -> tuple[list[Route], list[Rpc]]:
    pipeline, ledger, forwarder = core.pipeline, core.ledger, core.forwarder
    otlp = OtlpReceiver(
        pipeline,
        forwarder.offer if forwarder else None,
        core.span_tree,
        core.metrics.store,
        core.monitor.rejections,
        config.tags.from_attributes,
    )
    subscribers = subscriptions.Subscriptions(core.fabric, grpc_port.stalled_seconds)
    gate = Gate(core.gatekeeper, core.free_models)
    runner = reports.ReportRunner()

    def price_book() -> PriceBook:
        return core.committer.pricer.book  # A reload replaces the pricer.

    stack.push_async_callback(asyncio.to_thread, runner.close)
    routes = [
        *proxy.routes(),
        *otlp.routes(),
        *provider_usage.routes(pipeline),
        *atlasburn.routes(pipeline),
        *analytics_v2.routes(pipeline),
        *golem_json.routes(pipeline, core.monitor.client_drops),
        *subscribers.routes(),
        *budgets.routes(core.gatekeeper, core.forecasts, core.pseudonyms, clock),
        *gate.routes(),
        *corrections.routes(core.corrector, ledger, runner, core.pseudonyms, clock),
        *export.routes(ledger, core.pseudonyms, clock),
        *reports.routes(
            ledger, runner, core.pseudonyms, core.monitor.rejections, price_book, clock, config_file
        ),
        *checks,
        *page.routes(),
    ]
    rpcs = [
        *golem_grpc.rpcs(pipeline, core.monitor.client_drops),
        *analytics_v2.rpcs(pipeline),
        *otlp.rpcs(),
        *subscribers.rpcs(),
        *gate.rpcs(),
    ]
    return with_openapi(routes), rpcs


def _open_key_value_store(
    stack: AsyncExitStack, supervisor: Supervisor, config: Config, kind: KeyValueKind
) -> KeyValueStore:
    records = open_key_value_store(config, kind)
    if config.ledger.url:
        records.refresh()
        stack.enter_context(supervisor.periodic(kind, _REFRESH_SECONDS, records.refresh))
    return records


async def _open_ledger(
    stack: AsyncExitStack, supervisor: Supervisor, config: Config, clock: Clock
) -> Ledger:
    ledger = await asyncio.to_thread(open_ledger, config)
    stack.push_async_callback(asyncio.to_thread, ledger.close)
    stack.enter_context(supervisor.periodic("ledger check", 1, ledger.check))
    if config.retention_days:
        records = open_key_value_store(config, "retention")
        days = config.retention_days
        deleter = await asyncio.to_thread(retention.Retention, ledger, days, records, clock)
        delete = deleter.delete_expired
        stack.enter_context(supervisor.periodic("retention", retention.CHECK_EVERY_SECONDS, delete))
    return ledger


def _start_exporters(
    stack: AsyncExitStack,
    supervisor: Supervisor,
    config: Config,
    targets: Mapping[SignalName, OtlpTarget],
    metrics: MetricsCollector,
    clock: Clock,
) -> tuple[list[Observer], Forwarder | None]:
    """Start what sends OTLP. Return those that follow the commits, and the forwarder."""
    closers: list[Callable[[], object]] = []

    async def close() -> None:  # together, so that a stalled target delays a stop only once
        await asyncio.gather(*map(asyncio.to_thread, closers))

    stack.push_async_callback(close)
    resource = own_resource(f"{socket.gethostname()}:{config.listeners[1].port}")
    store, forwarder = metrics.store, None
    observers: list[Observer] = []
    if target := targets.get("metrics"):
        provider = start_metric_export(metrics, target, resource)
        closers.append(partial(provider.shutdown, FLUSH_SECONDS * 1000))
    if target := targets.get("traces"):
        sampling = config.traces.sample_ratio, config.traces.max_calls_per_second
        traces = TraceExporter(target, resource, store, supervisor, clock, *sampling)
        closers.append(traces.close)
        observers.append(traces.observe)
    if config.forward:
        forwarder = Forwarder(targets, os.environ, store, supervisor)
        closers.append(forwarder.close)
    return observers, forwarder


def _watch_parts(
    store: MetricStore, config: Config, pipeline: Pipeline, ledger: Ledger, fabric: EventFabric
) -> None:
    watch_process(store)
    store.watch(m.BUILD_INFO, lambda: {(__version__,): 1})
    store.watch(m.QUEUE_DEPTH, lambda: pipeline.queued_events)
    store.watch(m.QUEUE_CAPACITY, lambda: config.limits.queue_events)
    store.watch(m.SUBSCRIBERS, lambda: fabric.subscriber_count)
    store.watch(m.SUBSCRIBER_LAG, fabric.worst_lag)
    store.watch(m.LEDGER_SIZE, ledger.size_bytes)
    store.watch(m.LEDGER_HEALTHY, lambda: float(ledger.problem() is None))
