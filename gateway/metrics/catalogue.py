"""The declaration of every metric.

The exporters and the reference page follow it, and the alert rules are checked against it.
"""

from collections.abc import Mapping

from gateway.events.money import NANOS_PER_USD
from gateway.events.types import DEFAULT_TENANT, HASH_CACHE, LAYERS, PROFILES, SEMANTIC_CACHE
from gateway.metrics.model import NO_LABELS, OTHER, UNKNOWN, Metric, OpenLabels
from gateway.pipeline.monitor import Outcome
from gateway.pipeline.submission import Source
from gateway.pipeline.validate import Cause

BY_TENANT = OpenLabels({"tenant": DEFAULT_TENANT}, 1000)
BY_TENANT_AND_MODEL = OpenLabels({"tenant": DEFAULT_TENANT, "model": UNKNOWN}, 1000)
BY_CAUSE = OpenLabels({"tenant": DEFAULT_TENANT, "model": UNKNOWN, "cause": UNKNOWN}, 2000)
BY_GOLEM = OpenLabels({"tenant": DEFAULT_TENANT, "golem_id": UNKNOWN}, 1000)
BY_GOLEM_AND_MODEL = OpenLabels({**BY_GOLEM.defaults, "model": UNKNOWN}, 5000)
BY_MODEL = OpenLabels({"model": UNKNOWN}, 200)
BY_PROVIDERS = OpenLabels({"failed_provider": UNKNOWN, "fallback_provider": UNKNOWN}, 200)
BY_REASON = OpenLabels({"reason": UNKNOWN}, 50)
BY_SCOPE = OpenLabels({"scope": UNKNOWN}, 100)
BY_REPORTER = OpenLabels(
    {"tenant": DEFAULT_TENANT, "golem_id": UNKNOWN, "cache_layer": UNKNOWN}, 1000
)
_GEN_AI = {
    "gen_ai.operation.name": "chat",
    "gen_ai.provider.name": UNKNOWN,
    "gen_ai.request.model": UNKNOWN,
}
BY_GEN_AI_CALL = OpenLabels(_GEN_AI, 200)
BY_GEN_AI_OUTCOME = OpenLabels({**_GEN_AI, "error.type": ""}, 300)

BY_STEP = OpenLabels(
    dict.fromkeys(("module", "owner_module", "execution_kind", "loop_stage", "outcome"), UNKNOWN),
    1000,
)
BY_BUDGET = OpenLabels(dict.fromkeys(("budget", "tenant", "mode"), UNKNOWN), 1000)
BY_REFUSING_BUDGET = OpenLabels({"tenant": DEFAULT_TENANT, "budget": ""}, 1000)
BY_PHASE = OpenLabels({"phase": UNKNOWN, "outcome": UNKNOWN}, 100)

CACHE_LAYER = {"cache_layer": (SEMANTIC_CACHE, HASH_CACHE, OTHER)}
PROFILE = {"profile": (*PROFILES, OTHER)}

REFUSAL_REASONS = (
    *"overloaded storage_failure shutting_down rate_limited busy unauthenticated forbidden".split(),
    *"too_large too_slow bad_request".split(),
    OTHER,
)

# fmt: off
_LAYER_MS = (
    0.05, 0.1, 0.25, 0.5, 1, 2, 3, 5, 8, 10, 15, 20, 30, 50, 100, 200, 500, 1000, 2000, 3000,
    5000, 10_000, 60_000,
)
_TOTAL_MS = (
    0.1, 0.25, 0.5, 1, 2, 5, 8, 10, 12, 13, 15, 18, 25, 30, 40, 50, 65, 80, 100, 250, 500, 1000,
    2500, 5000, 10_000, 30_000, 60_000, 600_000, 3_600_000,
)
_ACK_SECONDS = (
    0.001, 0.0025, 0.005, 0.008, 0.012, 0.018, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10,
)
# fmt: on
_TOKEN_COUNTS = tuple(4**power for power in range(14))
_CALL_SECONDS = (*(0.01 * 2**power for power in range(14)), 300, 900, 3600)


def _usd(
    name: str, text: str, by: OpenLabels, fixed: Mapping[str, tuple[str, ...]] | None = None
) -> Metric:
    return Metric(name, "counter", text, by, fixed or {}, unit="{USD}", divisor=NANOS_PER_USD)


# Caches

CACHE_HIT_RATE = Metric(
    "bardo_cache_hit_rate",
    "gauge",
    "Cache hits over hits plus finished calls, 0 to 1, of senders of GolemEvents. Last five minutes.",
)
PREFIX_CACHE_HIT_RATE = Metric(
    "bardo_prefix_cache_hit_rate",
    "gauge",
    "Cache read tokens over input tokens, 0 to 1, of calls that report reads. Last five minutes.",
)
PREFIX_CACHE_TOKENS = Metric(
    "bardo_prefix_cache_tokens_total",
    "counter",
    "Input tokens of calls that report cache reads. Sender golem is senders of "
    "GolemEvents. Calls that arrive over an hour late are left out.",
    fixed={"sender": ("golem", OTHER), "result": ("hit", "miss")},
    unit="{token}",
)
CACHE_WASTE = _usd(
    "bardo_cache_waste_usd_total",
    "What prompt cache misses cost, in USD. It is a part of the cost, not an addition to it.",
    BY_CAUSE,
)
CACHE_ENTRIES = Metric(
    "bardo_cache_entries", "gauge", "Entries in each reporter's latest CacheStats.", BY_REPORTER
)
CACHE_MAX_ENTRIES = Metric(
    "bardo_cache_max_entries",
    "gauge",
    "Capacity in each reporter's latest CacheStats.",
    BY_REPORTER,
)
CACHE_HITS = Metric("bardo_cache_hits", "counter", "CacheHit events.", fixed=CACHE_LAYER)
CACHE_SAVINGS = _usd(
    "bardo_cache_savings_usd", "What cache hits saved, in USD.", BY_TENANT, CACHE_LAYER
)
CACHE_STALE_SERVED = Metric(
    "bardo_cache_stale_served", "counter", "Cache hits on a stale entry.", fixed=CACHE_LAYER
)
CACHE_INVALIDATIONS = Metric(
    "bardo_cache_invalidations", "counter", "Cache entries invalidated.", BY_REASON, CACHE_LAYER
)

# Money

COST = _usd("bardo_blockrun_cost_total", "Paid to providers, in USD.", BY_TENANT_AND_MODEL)
SPREAD = _usd("bardo_spread_earned_total", "The operator's margin, in USD.", BY_TENANT_AND_MODEL)
SAVINGS = _usd(
    "bardo_user_savings_total",
    "Naive cost less spend, over events where that is positive, in USD.",
    BY_TENANT_AND_MODEL,
)
OVERPAY = _usd(
    "bardo_user_overpay_total",
    "Spend less naive cost, over events where that is positive, in USD.",
    BY_TENANT_AND_MODEL,
)
SPREAD_PCT_EFFECTIVE = Metric(
    "bardo_spread_pct_effective", "gauge", "Spread as a percentage of cost. Last five minutes."
)
SPREAD_PCT_CONFIGURED = Metric(
    "bardo_spread_pct_configured",
    "gauge",
    "The configured spread percentage, weighted by the same traffic's cost.",
)
BATCH_SAVINGS = _usd("bardo_batch_api_savings_usd", "What batch APIs saved, in USD.", BY_TENANT)
DIEM_CREDITS = Metric("bardo_diem_credits_consumed", "counter", "DIEM credits used.", BY_TENANT)

# Golems

GOLEM_SPEND = _usd(
    "bardo_golem_spend_usd_total", "Each Golem's cost and spread, in USD.", BY_GOLEM_AND_MODEL
)
GOLEM_REQUESTS = Metric(
    "bardo_golem_requests_total",
    "counter",
    "Each Golem's finished calls, failures and cache hits.",
    BY_GOLEM_AND_MODEL,
    {"status": ("ok", "error", "cache_hit")},
)
GOLEM_INPUT_TOKENS = Metric(
    "bardo_golem_input_tokens_total",
    "counter",
    "Each Golem's input tokens, those of the cache included.",
    BY_GOLEM_AND_MODEL,
    unit="{token}",
)
GOLEM_CACHE_READ_TOKENS = Metric(
    "bardo_golem_cache_read_tokens_total",
    "counter",
    "The input tokens that each Golem read from a prompt cache.",
    BY_GOLEM_AND_MODEL,
    unit="{token}",
)
GOLEM_WASTE = _usd(
    "bardo_golem_cache_waste_usd_total",
    "What each Golem's prompt cache misses cost, in USD.",
    OpenLabels({**BY_GOLEM_AND_MODEL.defaults, "cause": UNKNOWN}, 5000 * 12),
)
GOLEM_LAST_SEEN = Metric(
    "bardo_golem_last_seen_timestamp_seconds",
    "gauge",
    "When each Golem's latest event arrived, in Unix seconds. It is kept for a day.",
    BY_GOLEM,
)
GOLEM_STOPPED = Metric(
    "bardo_golem_stopped_timestamp_seconds",
    "gauge",
    "Present for a Golem whose latest event was GolemStopped, or that has just lost its series.",
    BY_GOLEM,
)
GOLEM_METRICS = (
    GOLEM_SPEND,
    GOLEM_REQUESTS,
    GOLEM_INPUT_TOKENS,
    GOLEM_CACHE_READ_TOKENS,
    GOLEM_WASTE,
    GOLEM_LAST_SEEN,
    GOLEM_STOPPED,
)
"""These are kept by `Golems`, and not in the store's arrays."""

# Budgets

BUDGET_SPEND = Metric(
    "bardo_budget_spend_usd", "gauge", "Spend in each budget's current period, in USD.", BY_BUDGET
)
BUDGET_LIMIT = Metric("bardo_budget_limit_usd", "gauge", "Each budget's limit, in USD.", BY_BUDGET)
BUDGET_BLOCKING = Metric(
    "bardo_budget_blocking", "gauge", "1 while a budget stops calls, else 0.", BY_BUDGET
)
BUDGET_UNPRICED = Metric(
    "bardo_budget_unpriced_requests",
    "gauge",
    "Calls in each budget's current period that have no price, and so count as free.",
    BY_BUDGET,
)
BUDGET_MEMBERS_SPENT = Metric(
    "bardo_budget_members_spent",
    "gauge",
    "Tenants, golems, users, sessions or tags' values that have reached the limit of a `per` budget.",
    BY_BUDGET,
)
BUDGET_REFUSALS = Metric(
    "bardo_budget_refused_requests_total",
    "counter",
    "Calls that the proxy or the gate refused. A suspension's have no budget.",
    BY_REFUSING_BUDGET,
    fixed={"cause": ("limit", "in_flight", "suspension")},
)

# Calls

REQUESTS = Metric(
    "bardo_inference_requests_total",
    "counter",
    "Requests: InferenceEnd is ok, InferenceError is error, CacheHit is cache_hit.",
    BY_TENANT_AND_MODEL,
    {"status": ("ok", "error", "cache_hit")},
)
TOKENS = Metric(
    "bardo_inference_tokens_total",
    "counter",
    "Tokens. Input includes the cache; output includes reasoning.",
    BY_TENANT_AND_MODEL,
    {"direction": ("input", "output")},
    unit="{token}",
)
CACHE_TOKENS = Metric(
    "bardo_inference_cache_tokens_total",
    "counter",
    "The input tokens that were read from, or written to, a provider's prefix cache.",
    BY_TENANT_AND_MODEL,
    {"operation": ("read", "write")},
    unit="{token}",
)
IN_FLIGHT = Metric(
    "bardo_inference_in_flight",
    "gauge",
    "Calls started and not yet ended. A start expires after 15 minutes.",
)
FALLBACKS = Metric(
    "bardo_fallback_requests",
    "counter",
    "ProviderFallback events, and analytics.v2 fallbacks.",
    BY_PROVIDERS,
)
TOKEN_USAGE = Metric(
    "gen_ai.client.token.usage",
    "histogram",
    "Tokens of each call.",
    BY_GEN_AI_CALL,
    {"gen_ai.token.type": ("input", "output")},
    _TOKEN_COUNTS,
    "{token}",
)
OPERATION_DURATION = Metric(
    "gen_ai.client.operation.duration",
    "histogram",
    "The latency of each call, in seconds. Only failed calls have an error type.",
    BY_GEN_AI_OUTCOME,
    buckets=_CALL_SECONDS,
    unit="{second}",
)

# The runtimes' pipelines

PIPELINE_PROFILE = Metric(
    "bardo_pipeline_profile", "counter", "InferenceStart events, by profile.", fixed=PROFILE
)
LAYER_DURATIONS = {
    layer: Metric(
        f"bardo_pipeline_l{layer}_duration_ms",
        "histogram",
        f"Time in L{layer} ({job}), in milliseconds.",
        buckets=_LAYER_MS,
    )
    for layer, job in LAYERS.items()
}
TOTAL_DURATION = Metric(
    "bardo_pipeline_total_duration_ms",
    "histogram",
    "Pipeline overhead in milliseconds. Timing end_to_end holds the whole latency of calls that "
    "report no overhead.",
    NO_LABELS,
    {**PROFILE, "timing": ("pipeline", "end_to_end")},
    _TOTAL_MS,
)

# analytics.v2

ANALYTICS_STEPS = Metric(
    "bardo_analytics_events_total",
    "counter",
    "analytics.v2 events. A failure, which is reported twice, counts once.",
    BY_STEP,
)
ANALYTICS_FAILURES = Metric(
    "bardo_analytics_failures_total", "counter", "Those that are failures.", BY_STEP
)
ALWAYS_ON_STEPS = Metric(
    "bardo_analytics_always_on_events_total", "counter", "Those of Always-On sessions.", BY_PHASE
)
ACTIVE_INSTALLATIONS = Metric(
    "bardo_analytics_installations", "gauge", "Installations seen today (UTC), up to 200,000."
)
ACTIVE_INSTANCES = Metric(
    "bardo_analytics_instances", "gauge", "Instances seen today (UTC), up to 200,000."
)

# The gateway itself

EVENTS = Metric(
    "bardo_gateway_events_total",
    "counter",
    "Events received. Refused ones were in a request that the sender was told to retry.",
    fixed={"source": tuple(map(str, Source)), "outcome": tuple(map(str, Outcome))},
)
REJECTED = Metric(
    "bardo_gateway_rejected_events_total",
    "counter",
    "Invalid events.",
    fixed={"reason": tuple(map(str, Cause))},
)
REFUSED = Metric(
    "bardo_gateway_refused_requests_total",
    "counter",
    "Requests turned away whole.",
    fixed={"reason": REFUSAL_REASONS},
)
ACK_DURATION = Metric(
    "bardo_gateway_ack_duration_seconds",
    "histogram",
    "From a batch entering the queue to its acknowledgement.",
    buckets=_ACK_SECONDS,
)
QUEUE_DEPTH = Metric("bardo_gateway_queue_events", "gauge", "Events waiting to be committed.")
QUEUE_CAPACITY = Metric("bardo_gateway_queue_max_events", "gauge", "Events that the queue holds.")
CACHE_THREADS = Metric(
    "bardo_gateway_cache_threads",
    "gauge",
    "Threads and prefixes that the diagnosis of cache misses remembers, up to limits.cache_threads.",
)
SUBSCRIBERS = Metric("bardo_gateway_subscribers", "gauge", "Live subscriptions.")
SUBSCRIBER_LAG = Metric(
    "bardo_gateway_subscriber_lag_events", "gauge", "How far the slowest subscriber is behind."
)
SUBSCRIBER_SKIPPED = Metric(
    "bardo_gateway_subscriber_skipped_events_total",
    "counter",
    "Events that subscribers were told they had missed.",
)
EXPORT_FAILURES = Metric(
    "bardo_gateway_export_failures_total",
    "counter",
    "OTLP exports that failed.",
    fixed={"signal": ("metrics", "traces", "forwarded")},
)
EXPORT_DROPPED = Metric(
    "bardo_gateway_export_dropped_total",
    "counter",
    "Calls left untraced, and requests not forwarded, because of a rate limit or a full queue.",
    fixed={"signal": ("traces", "forwarded")},
)
UNREAD_CALLS = Metric(
    "bardo_gateway_otlp_unread_calls_total",
    "counter",
    "OTLP spans and log events that look like model calls, but have no usage that can be read.",
    BY_SCOPE,
)
PROXY_CALLS = Metric(
    "bardo_gateway_proxy_requests_total",
    "counter",
    "Requests that the proxy relayed, that a budget blocked, or whose upstream gave no reply.",
    fixed={"outcome": ("relayed", "blocked", "failed")},
)
PROXY_UNRECORDED = Metric(
    "bardo_gateway_proxy_unrecorded_events_total",
    "counter",
    "Events of proxied calls that never reached the ledger.",
)
UNPRICED = Metric(
    "bardo_gateway_unpriced_events_total",
    "counter",
    "Calls stored at zero because their cost is unknown. Those that arrive over an hour late are left out.",
    BY_MODEL,
)
PARTLY_PRICED = Metric(
    "bardo_gateway_partly_priced_events_total",
    "counter",
    "Calls whose cost is in doubt, because a part of them, their tier or their region had no rate. "
    "Those that arrive over an hour late are left out.",
    BY_MODEL,
)
MERGES = Metric(
    "bardo_gateway_merged_reports_total",
    "counter",
    "Reports that added no row, because another report tells of the same call.",
)
TOKEN_CORRECTIONS = Metric(
    "bardo_gateway_token_corrections_total",
    "counter",
    "Calls whose cache reads exceeded their input, without input_excludes_cache.",
)
SEQUENCE_GAPS = Metric(
    "bardo_gateway_sequence_gaps",
    "gauge",
    "Sequence numbers that golems have skipped. It falls when late events arrive.",
)
UNCHECKED_GOLEMS = Metric(
    "bardo_gateway_unchecked_golems",
    "gauge",
    "Golems that are left out of the sequence gaps, because they stream tokens to several replicas.",
)
CLIENT_DROPS = Metric(
    "bardo_gateway_client_dropped_events_total",
    "counter",
    "Events that clients say they dropped, as when a queue filled during an outage.",
)
FOLDED = Metric(
    "bardo_gateway_folded_label_sets_total",
    "counter",
    "Times that label values were folded into other, at a series cap or a tenant's share of one.",
)
LEDGER_SIZE = Metric("bardo_gateway_ledger_size_bytes", "gauge", "The ledger's size on disk.")
LEDGER_HEALTHY = Metric(
    "bardo_gateway_ledger_healthy", "gauge", "1 while the ledger can be written, else 0."
)
PRICE_LIST_DATE = Metric(
    "bardo_gateway_price_list_timestamp_seconds",
    "gauge",
    "The date of the price list in use, as a Unix time.",
)
BUILD_INFO = Metric(
    "bardo_gateway_build_info", "gauge", "Always 1.", OpenLabels({"version": UNKNOWN}, 1)
)

# The process

PROCESS_CPU = Metric("process_cpu_seconds_total", "counter", "Processor time used, in seconds.")
PROCESS_MEMORY = Metric("process_resident_memory_bytes", "gauge", "Resident memory.")
PROCESS_VIRTUAL_MEMORY = Metric("process_virtual_memory_bytes", "gauge", "Virtual memory.")
PROCESS_OPEN_FILES = Metric("process_open_fds", "gauge", "Open files and sockets.")
PROCESS_MAX_FILES = Metric("process_max_fds", "gauge", "The most files that may be open.")
PROCESS_START = Metric("process_start_time_seconds", "gauge", "When it started, as a Unix time.")
PROCESS_METRICS = (
    PROCESS_CPU,
    PROCESS_MEMORY,
    PROCESS_VIRTUAL_MEMORY,
    PROCESS_OPEN_FILES,
    PROCESS_MAX_FILES,
    PROCESS_START,
)
"""These are read from the system, like gauges, and only on Linux."""

METRICS: tuple[Metric, ...] = tuple(
    metric
    for declared in list(globals().values())
    for metric in (declared.values() if declared is LAYER_DURATIONS else [declared])
    if isinstance(metric, Metric)
)
