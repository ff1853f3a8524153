"""What each dashboard shows. Its first row answers "is it all right?"."""

from itertools import pairwise

from dashboards.golems import ALERTS, GOLEM, culprits, new_versions
from dashboards.layout import (
    COUNT,
    PER_SECOND,
    SHARE,
    USD,
    Board,
    Json,
    Steps,
    bad_above,
    bad_below,
    graph,
    heatmap,
    ranking,
    stat,
)
from dashboards.promql import (
    fraction,
    gauge,
    hourly,
    lately,
    quantile,
    rate,
    rate_ratio,
    series,
    total,
    weighted,
)
from gateway.events.types import LAYERS
from gateway.metrics import catalogue as m
from gateway.metrics import thresholds

_OVERHEAD = 'timing="pipeline"'
_READ, _INPUT = 'operation="read"', 'direction="input"'
_MODEL = 'gen_ai_request_model=~"$model"'
_ANY_IS_BAD = bad_above(0.5)  # increase() gives fractions
_HIT_FLOOR = bad_below(thresholds.CACHE_HIT_RATE_FLOOR)
_PREFIX_FLOOR = bad_below(thresholds.PREFIX_CACHE_HIT_RATE_FLOOR)
_TOTAL_LIMITS = bad_above(thresholds.TOTAL.threshold, thresholds.TOTAL.target)
_FULLNESS = f"{series(m.CACHE_ENTRIES)} / ({series(m.CACHE_MAX_ENTRIES)} > 0)"
_SPEND_RATE = f"{hourly(m.COST)} + {hourly(m.SPREAD)}"


def _spend(by: str = "") -> str:
    return f"{total(m.COST, by)} + {total(m.SPREAD, by)}"


def _saved(by: str = "") -> str:
    return f"{total(m.SAVINGS, by)} - {total(m.OVERPAY, by)}"


def _overhead(share: float = 0.95, where: str = "") -> str:
    return quantile(m.TOTAL_DURATION, share, where=f"{_OVERHEAD}, {where}".rstrip(", "))


def _target_at_this_load() -> str:
    """The target of the first listed load that is at or above the present one."""
    loads = list(thresholds.TOTAL_BY_IN_FLIGHT.items())
    rises = [
        f"{higher - target} * ({gauge(m.IN_FLIGHT)} > bool {load})"
        for (load, target), (_, higher) in pairwise(loads)
    ]
    return " + ".join([str(loads[0][1]), *rises])


def _layer(layer: int) -> Json:
    target, threshold = thresholds.LAYERS[layer]
    wanted = f"{thresholds.L5_TARGET_LOW} to {target}" if layer == 5 else target
    queries = {f"P{p}": quantile(m.LAYER_DURATIONS[layer], p / 100) for p in (50, 95)}
    text = f"Target {wanted} ms (orange). A P95 over {threshold} ms (red) alerts."
    return graph(f"L{layer} {LAYERS[layer]}", text, "ms", queries, bad_above(threshold, target))


def _layer_heatmap(layer: int) -> Json:
    buckets = rate(m.LAYER_DURATIONS[layer], "le", suffix="_bucket")
    text = "Requests by their time in this layer. A dot leads to a trace."
    return heatmap(f"L{layer} {LAYERS[layer]}: spread", text, "ms", buckets)


def _prefix_rate_by(label: str) -> Json:
    hits = fraction(rate(m.CACHE_TOKENS, label, _READ), rate(m.TOKENS, label, _INPUT))
    queries = {f"{{{{{label}}}}}": f"bottomk(10, {hits})"}
    return graph(
        f"Prefix cache hit rate by {label}", "The lowest ten.", SHARE, queries, _PREFIX_FLOOR
    )


def _profile(name: str, limit: float) -> Json:
    queries = {f"P{p}": _overhead(p / 100, f'profile="{name}"') for p in (50, 95)}
    text = f"Pipeline overhead. A P95 over {limit} ms alerts."
    return graph(f"Profile {name}", text, "ms", queries, bad_above(limit))


def _figure(title: str, text: str, query: str, steps: Steps = _ANY_IS_BAD) -> Json:
    return stat(title, text, COUNT, f"round({query})", steps)


# fmt: off
_HIT_RATE = stat("Cache hit rate", "Calls avoided, in the last five minutes. Alerts below 30%.",
                 SHARE, fraction(lately(m.REQUESTS, 'status="cache_hit"'),
                                 lately(m.REQUESTS, 'status!="error"'))
                 # Only Golems have these caches, so without them there is no rate.
                 + f" and on () {gauge(m.CACHE_HIT_RATE, 'count')}", _HIT_FLOOR)
_PREFIX_RATE = stat("Prefix cache hit rate", "Input read from providers' caches. Golems page below 50%.",
                    SHARE, fraction(lately(m.CACHE_TOKENS, _READ), lately(m.TOKENS, _INPUT)), _PREFIX_FLOOR)
_P95 = stat("Overhead P95", "Time in the pipeline, outside the full profile. Alerts over 50 ms.",
            "ms", _overhead(where='profile!="full"'), _TOTAL_LIMITS)
_SPEND = stat("Spend", "Cost plus spread in the time range. The ledger has the exact figure.",
              USD, _spend())
_SAVED = stat("Saved", "Naive cost less spend in the time range.", USD, _saved(), bad_below(0))
_FALLBACKS = stat("Fallbacks", "The share of all tenants' requests that changed provider. Alerts over 10%.",
                  SHARE, rate_ratio(m.FALLBACKS, m.REQUESTS), bad_above(0.1))
_WRITABLE = stat("Ledger writable", "No means that events are being refused.",
                 "bool_yes_no", gauge(m.LEDGER_HEALTHY, "min"), bad_below(1))
_NAIVE_AND_ACTUAL = graph(
    "Naive against actual", "Dollars an hour. The gap is what caching saves.", USD,
    {"naive": f"{_SPEND_RATE} + {hourly(m.SAVINGS)} - {hourly(m.OVERPAY)}",
     "spend": _SPEND_RATE, "provider cost": hourly(m.COST)})

OVERVIEW = Board("Overview", "Is it all right?", [
    [_HIT_RATE, _PREFIX_RATE, _P95, _FALLBACKS, _SPEND, _WRITABLE],
    [ALERTS],
    culprits(),
    [graph("Requests", "By how they ended.", "reqps", {"{{status}}": rate(m.REQUESTS, "status")}),
     _NAIVE_AND_ACTUAL],
    [graph("Failing calls by model", "A share of the calls that reached a provider.", SHARE,
           {"{{model}}": fraction(rate(m.REQUESTS, "model", 'status="error"'),
                                  rate(m.REQUESTS, "model", 'status!="cache_hit"'))}),
     graph("Call duration P95 by model", "All tenants' calls. A dot leads to a trace.", "s",
           {"{{gen_ai_request_model}}":
            quantile(m.OPERATION_DURATION, by="gen_ai_request_model", where=_MODEL)})],
    [graph("Tokens", "Input includes the cache.", PER_SECOND,
           {"{{direction}}": rate(m.TOKENS, "direction")}),
     graph("Call duration P95", "The whole call, by provider.", "s",
           {"{{gen_ai_provider_name}}": quantile(m.OPERATION_DURATION, by="gen_ai_provider_name")})],
    [graph("Tokens in a call, P95", "Growth here is often a context that is never compacted.", COUNT,
           {"{{gen_ai_token_type}}": quantile(m.TOKEN_USAGE, by="gen_ai_token_type")}),
     graph("Fallbacks by provider", "From the provider that failed.", "reqps",
           {"{{failed_provider}} to {{fallback_provider}}":
            rate(m.FALLBACKS, "failed_provider, fallback_provider")})],
], [new_versions()])

CACHE = Board("Cache", "Hit rates, fullness, staleness and invalidations.", [
    [_HIT_RATE, _PREFIX_RATE,
     stat("Fullest cache", "Alerts over 95%.", SHARE, f"max({_FULLNESS})", bad_above(0.95, 0.85)),
     _figure("Stale hits", "In the time range. Any one alerts.", total(m.CACHE_STALE_SERVED))],
    [graph("Waste by cause", "Dollars an hour that prompt cache misses cost.", USD,
           {"{{cause}}": hourly(m.CACHE_WASTE, "cause")}),
     _prefix_rate_by("tenant"), _prefix_rate_by("model")],
    [graph("Cache hit rate by replica", "Alerts after 15 minutes below the line.", SHARE,
           {"{{instance}}": series(m.CACHE_HIT_RATE)}, _HIT_FLOOR),
     graph("Prefix cache hit rate by replica", "All senders together.", SHARE,
           {"{{instance}}": series(m.PREFIX_CACHE_HIT_RATE)}, _PREFIX_FLOOR)],
    [graph("Hits", "By cache layer.", "reqps", {"{{cache_layer}}": rate(m.CACHE_HITS, "cache_layer")}),
     graph("Saved by hits", "Dollars an hour.", USD,
           {"{{cache_layer}}": hourly(m.CACHE_SAVINGS, "cache_layer")}),
     graph("Prefix cache hit rate by sender", "Golems page below the line; others only after a fall.",
           SHARE, {"{{sender}}": " / ".join(
               rate(m.PREFIX_CACHE_TOKENS, "sender", where) for where in ('result="hit"', ""))},
           _PREFIX_FLOOR),
     graph("Prefix cache tokens", "Writes without reads mean a prefix that keeps changing.",
           PER_SECOND, {"{{operation}}": rate(m.CACHE_TOKENS, "operation")})],
    [graph("Fullness", "The ten fullest caches.", SHARE,
           {"{{golem_id}} {{cache_layer}}": f"topk(10, {_FULLNESS})"}, bad_above(0.95)),
     graph("Invalidations", "Entries dropped, by reason.", PER_SECOND,
           {"{{reason}}": rate(m.CACHE_INVALIDATIONS, "reason")}),
     graph("Conversations followed", "Those that the gateway remembers, to explain their misses.", COUNT,
           {"{{instance}}": series(m.CACHE_THREADS)})],
], [new_versions()])

COST = Board("Cost and savings", "For watching. Bill from the spend report.", [
    [_SPEND, _SAVED,
     stat("Provider cost", "Paid to providers in the time range.", USD, total(m.COST)),
     stat("Spread earned", "The operator's margin in the time range.", USD, total(m.SPREAD)),
     stat("Overpaid", "Where the spread was more than the savings.", USD, total(m.OVERPAY)),
     _figure("Unpriced calls", "Stored at $0 for want of a price.", total(m.UNPRICED)),
     _figure("Partly priced calls", "A part, the tier or the region had no rate.", total(m.PARTLY_PRICED))],
    [_NAIVE_AND_ACTUAL,
     graph("Spread", "A gap of over one point alerts.", "percent",
           {"effective": weighted(m.SPREAD_PCT_EFFECTIVE, m.COST),
            "configured": weighted(m.SPREAD_PCT_CONFIGURED, m.COST)})],
    *([graph(f"Spend by {by}", "Dollars an hour.", USD,
             {f"{{{{{by}}}}}": f"topk(10, {hourly(m.COST, by)} + {hourly(m.SPREAD, by)})"}),
       ranking(f"Top {by}s by spend", "In the time range.", USD, f"{{{{{by}}}}}", _spend(by)),
       ranking(f"Top {by}s by savings", "In the time range.", USD, f"{{{{{by}}}}}", _saved(by))]
      for by in ("tenant", "model")),
    [graph("Budgets", "The share of each limit that is used. Warns at 80%, and pages at 100%.", SHARE,
           {"{{budget}}": f"max by (budget) ({series(m.BUDGET_SPEND)} / {series(m.BUDGET_LIMIT)})"},
           bad_above(1, 0.8)),
     graph("Budgets that stop calls", "1 while the proxy and the gate refuse.", COUNT,
           {"{{budget}}": gauge(m.BUDGET_BLOCKING, "max", "budget")}),
     graph("Members at their limit", "Tenants, golems, users or sessions that have spent a `per` budget.",
           COUNT, {"{{budget}}": gauge(m.BUDGET_MEMBERS_SPENT, "max", "budget")}),
     graph("Unpriced calls in budgets", "In the current period. A budget counts them as free.", COUNT,
           {"{{budget}}": gauge(m.BUDGET_UNPRICED, "max", "budget")})],
    [graph("Refused calls", "By the proxy and the gate. Those of the cause `in_flight` are soon retried.",
           "reqps",
           {"{{budget}} {{cause}}": rate(m.BUDGET_REFUSALS, "budget, cause") + " or on () vector(0)"}),
     graph("Saved by batch APIs", "Dollars an hour.", USD,
           {"{{tenant}}": hourly(m.BATCH_SAVINGS, "tenant")}),
     graph("DIEM credits", "Credits an hour.", COUNT, {"{{tenant}}": hourly(m.DIEM_CREDITS, "tenant")})],
])

PIPELINE = Board("Pipeline", "Each layer and profile against its target and threshold.", [
    [_P95,
     stat("Slowest layer", "The highest P95, as a share of that layer's threshold.", SHARE,
          "max(" + " or ".join(
              f'label_replace({quantile(m.LAYER_DURATIONS[n])} / {budget.threshold}, "layer", "L{n}", "", "")'
              for n, budget in thresholds.LAYERS.items()) + ")", bad_above(1, 0.8)),
     stat("In flight", "Calls started and not ended.", COUNT, gauge(m.IN_FLIGHT))],
    [graph("P95 against requests in flight", "The target rises with load: 12 ms at 1, 25 ms at 500.",
           "ms", {"P95": _overhead(), "target": _target_at_this_load(), "in flight": gauge(m.IN_FLIGHT)},
           right_axis="in flight"),
     graph("Profiles in use", "Calls started.", "reqps",
           {"{{profile}}": rate(m.PIPELINE_PROFILE, "profile")})],
    *([panel(layer) for layer in layers]
      for layers in ((1, 2, 3, 4), (5, 6, 7, 8)) for panel in (_layer, _layer_heatmap)),
    [_profile(*profile) for profile in thresholds.PROFILE_THRESHOLDS.items()],
])

GATEWAY = Board("Gateway", "The gateway's own health.", [
    [stat("Gateways up", "Replicas that Prometheus can scrape.", COUNT,
          f"{gauge(m.BUILD_INFO, 'count')} or vector(0)", bad_below(1)),
     _WRITABLE,
     stat("Acknowledgement P95", "From the queue to the disk.", "s", quantile(m.ACK_DURATION),
          bad_above(0.25, 0.025)),
     _figure("Refused requests", "In the time range: overload, bad keys and the like.", total(m.REFUSED)),
     _figure("Rejected events", "In the time range. They are not stored.", total(m.REJECTED)),
     _figure("Failed exports", "In the time range.", total(m.EXPORT_FAILURES))],
    [graph("Events by outcome", "Duplicates are retries.", PER_SECOND,
           {"{{outcome}}": rate(m.EVENTS, "outcome")}),
     graph("Events by source", "Accepted ones.", PER_SECOND,
           {"{{source}}": rate(m.EVENTS, "source", 'outcome="accepted"')}),
     graph("Refusals and rejections", "By reason. The log has the details.", PER_SECOND,
           {"refused: {{reason}}": rate(m.REFUSED, "reason"),
            "rejected: {{reason}}": rate(m.REJECTED, "reason")})],
    [graph("Time to acknowledge", "Includes the sync to disk.", "s",
           {f"P{p}": quantile(m.ACK_DURATION, p / 100) for p in (50, 95, 99)}),
     graph("Queue", "When it is full, requests are refused.", SHARE,
           {"{{instance}}": f"{series(m.QUEUE_DEPTH)} / {series(m.QUEUE_CAPACITY)}"}, bad_above(1, 0.8)),
     graph("Ledger size", "On disk.", "bytes", {"{{instance}}": series(m.LEDGER_SIZE)}),
     graph("Age of the price list", "Newer models and price changes are missing from an old list.", "s",
           {"{{instance}}": f"time() - {series(m.PRICE_LIST_DATE)}"})],
    [graph("Subscribers", "One that lags by over 10,000 events skips some.", COUNT,
           {"worst lag": gauge(m.SUBSCRIBER_LAG, "max"), "skipped a second": rate(m.SUBSCRIBER_SKIPPED),
            "subscribers": gauge(m.SUBSCRIBERS)}, right_axis="subscribers"),
     graph("OTLP export", "What did not reach the target.", PER_SECOND,
           {"failed: {{signal}}": rate(m.EXPORT_FAILURES, "signal"),
            "dropped: {{signal}}": rate(m.EXPORT_DROPPED, "signal")}),
     graph("Senders' faults", "Events lost on the way, and values that had to be mended.", PER_SECOND,
           {"token corrections": rate(m.TOKEN_CORRECTIONS), "folded labels": rate(m.FOLDED),
            "dropped by clients": rate(m.CLIENT_DROPS),
            "sequence gaps": gauge(m.SEQUENCE_GAPS)}, right_axis="sequence gaps"),
     graph("Merged reports", "Second reports of a call, which added no row to the ledger.",
           PER_SECOND, {"merged": rate(m.MERGES)})],
    [graph("Unread OTLP calls", "They look like model calls, but have no readable usage.",
           PER_SECOND, {"{{scope}}": rate(m.UNREAD_CALLS, "scope")}),
     graph("Proxy", "Failed: the upstream gave no reply. Unrecorded: missing from the ledger.", "reqps",
           {"{{outcome}}": rate(m.PROXY_CALLS, "outcome"), "unrecorded": rate(m.PROXY_UNRECORDED)}),
     graph("Golems not checked for gaps", "They stream tokens to several replicas. Keep each with one.",
           COUNT, {"{{instance}}": series(m.UNCHECKED_GOLEMS)})],
    [graph("Processor", "Cores in use.", COUNT, {"{{instance}}": rate(m.PROCESS_CPU, "instance")}),
     graph("Memory", "Only resident memory counts against a container's limit.", "bytes",
           {"resident: {{instance}}": series(m.PROCESS_MEMORY),
            "virtual: {{instance}}": series(m.PROCESS_VIRTUAL_MEMORY)}),
     graph("Open files", "As a share of the limit. Each connection is one.", SHARE,
           {"{{instance}}": f"{series(m.PROCESS_OPEN_FILES)} / {series(m.PROCESS_MAX_FILES)}"},
           bad_above(1, 0.8)),
     graph("Uptime", "A fall is a restart.", "s", {"{{instance}}": f"time() - {series(m.PROCESS_START)}"})],
])

_CHAT = 'module="session", owner_module="session", execution_kind="user_session"'
USAGE = Board("Product usage", "analytics.v2. The usage report has exact figures, and sessions.", [
    [stat("Installations today", "Since midnight, UTC.", COUNT, gauge(m.ACTIVE_INSTALLATIONS, "max")),
     stat("Instances today", "Since midnight, UTC.", COUNT, gauge(m.ACTIVE_INSTANCES, "max")),
     stat("Error rate", "Failures over events, in the time range.", SHARE,
          f"{total(m.ANALYTICS_FAILURES)} / {total(m.ANALYTICS_STEPS)}", bad_above(0.1, 0.05)),
     stat("Chat loops completed", "Ends over starts of ordinary chat, in the time range.", SHARE,
          " / ".join(total(m.ANALYTICS_STEPS, where=f'{_CHAT}, loop_stage="{stage}", outcome="success"')
                     for stage in ("loop_end", "loop_start")))],
    [graph("Active today", "Both start again at midnight, UTC.", COUNT,
           {"installations": gauge(m.ACTIVE_INSTALLATIONS, "max"),
            "instances": gauge(m.ACTIVE_INSTANCES, "max")}),
     graph("Events by module", "And outcome.", PER_SECOND,
           {"{{module}} {{outcome}}": rate(m.ANALYTICS_STEPS, "module, outcome")})],
    [ranking("Funnel", "Events by module and stage, in the time range.", COUNT,
             "{{module}} {{loop_stage}}", total(m.ANALYTICS_STEPS, "module, loop_stage")),
     ranking("Ordinary chat", "Events by stage, in the time range.", COUNT,
             "{{loop_stage}}", total(m.ANALYTICS_STEPS, "loop_stage", _CHAT))],
    [graph("Error rate by module and stage", "A failure counts once.", SHARE,
           {"{{module}} {{loop_stage}}": " / ".join(
               rate(metric, "module, loop_stage") for metric in (m.ANALYTICS_FAILURES, m.ANALYTICS_STEPS))}),
     graph("Always-On health", "Events by phase and outcome.", PER_SECOND,
           {"{{phase}} {{outcome}}": rate(m.ALWAYS_ON_STEPS, "phase, outcome")})],
])
# fmt: on

BOARDS = {
    "overview": OVERVIEW,
    "golem": GOLEM,
    "cache": CACHE,
    "cost": COST,
    "pipeline": PIPELINE,
    "gateway": GATEWAY,
    "usage": USAGE,
}
