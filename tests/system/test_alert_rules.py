"""Every alert under `promtool test rules`, in each of the situations where alerts go wrong."""

import re
from dataclasses import dataclass, field
from itertools import accumulate

import pytest
import yaml

from gateway.metrics import catalogue, thresholds
from tests.harness import ROOT
from tests.harness.monitoring import RULES_FILE, run_promtool

RULES = [
    rule for group in yaml.safe_load(RULES_FILE.read_text())["groups"] for rule in group["rules"]
]
ALERTS = {rule["alert"]: rule for rule in RULES if "alert" in rule}
CULPRIT_TESTS = "tests/system/test_culprits.py"
CALM, INCIDENT = 20, 22  # minutes


@dataclass
class Case:
    """A state maps each series to its value if it is a gauge, or to its rise in a minute."""

    alert: str
    good: dict
    bad: dict
    nearly_bad: list = field(default_factory=list)
    """States that must never fire: just short of the threshold, a handful, a slow provider."""
    harmless_minutes: int = 0
    """How long the bad state may last without firing."""
    with_a_good_replica: int = 1
    with_two_bad_replicas: int = 1
    name: str = ""


def latency(metric, threshold, slow, requests=1000, labels=""):
    """`slow` of the requests a minute lie just over the threshold, and the rest just under it."""
    edges = [edge for edge in metric.buckets if edge == threshold or edge in (1, 15, 40, 50, 65)]
    edges = sorted({*edges, metric.buckets[metric.buckets.index(threshold) + 1]})
    counts = {e: 0 if e < threshold else requests - slow * (e == threshold) for e in edges}
    return {
        f'{metric.name}_bucket{{{labels}le="{e}"}}': n
        for e, n in {**counts, "+Inf": requests}.items()
    }


def latency_case(alert, name, metric, threshold, labels="", also_quiet=()):
    def state(slow, requests=1000):
        return latency(metric, threshold, slow, requests, labels)

    quiet = [state(49), state(9, requests=9), *also_quiet]
    return Case(alert, state(0), state(90), quiet, 5, with_a_good_replica=0, name=name)


def total_latency(profile, timing="pipeline"):
    return f'profile="{profile}",timing="{timing}",'


def slow_total(profile, timing="pipeline"):
    return latency(catalogue.TOTAL_DURATION, 65, 1000, labels=total_latency(profile, timing))


def events(**outcomes):
    name = 'bardo_gateway_events_total{{source="grpc",outcome="{}"}}'
    return {name.format(outcome): count for outcome, count in outcomes.items()}


def hit_rate(rate, traffic):
    return {"bardo_cache_hit_rate": rate, **events(accepted=traffic)}


def prefix_rate(rate, traffic):
    return {
        "bardo_prefix_cache_hit_rate": rate,
        'bardo_inference_tokens_total{direction="input"}': traffic,
    }


def prefix_tokens(sender, share, tokens=100_000):
    name = 'bardo_prefix_cache_tokens_total{{sender="{}",result="{}"}}'
    hits = round(share * tokens)
    return {name.format(sender, "hit"): hits, name.format(sender, "miss"): tokens - hits}


def fullness(entries, capacity=100):
    return {
        'bardo_cache_entries{golem_id="g"}': entries,
        'bardo_cache_max_entries{golem_id="g"}': capacity,
    }


def fallbacks(count, requests=1000):
    return {"bardo_fallback_requests_total": count, "bardo_inference_requests_total": requests}


def spread(effective):
    return {"bardo_spread_pct_effective": effective, "bardo_spread_pct_configured": 20}


def budget(spend, blocking=0):
    values = {"spend_usd": spend, "limit_usd": 100, "blocking": blocking}
    return {f'bardo_budget_{name}{{budget="b"}}': value for name, value in values.items()}


def any_rise(alert, series, harmless_minutes=0, nearly_bad=()):
    return Case(alert, {series: 0}, {series: 1}, list(nearly_bad), harmless_minutes)


INVALIDATIONS, REFUSED = "bardo_cache_invalidations_total", "bardo_gateway_refused_requests_total"
PARTLY = 'bardo_gateway_partly_priced_events_total{model="m"}'
CASES = [
    # The good replica is the busy one: a plain average of the two would fire.
    Case(
        "BardoCacheHitRateLow",
        hit_rate(0.4, 900),
        hit_rate(0.1, 100),
        [hit_rate(0.301, 100)],
        14,
        0,
    ),
    Case(
        "BardoPrefixCacheHitRateLow",
        prefix_rate(0.6, 900),
        prefix_rate(0.1, 100),
        [prefix_rate(0.501, 9)],
        14,
        0,
    ),
    Case(
        "BardoPrefixCacheHitRateLow",
        prefix_tokens("golem", 0.6, 900),
        prefix_tokens("golem", 0.1, 100),
        [
            prefix_tokens("golem", 0.51),
            {**prefix_tokens("golem", 0.6), **prefix_tokens("other", 0), **prefix_rate(0.3, 9)},
        ],
        10,
        0,
        name="golems",
    ),
    Case(
        "BardoPrefixCacheHitRateLow",
        prefix_tokens("other", 0.8, 900_000),
        prefix_tokens("other", 0.1),
        [prefix_tokens("other", 0.45), prefix_tokens("other", 0, 2000)],
        10,
        0,
        name="other senders",
    ),
    Case("BardoCacheNearlyFull", fullness(10), fullness(96), [fullness(95), fullness(1, 0)], 4),
    any_rise("BardoCacheStaleServed", "bardo_cache_stale_served_total"),
    Case(
        "BardoCacheInvalidationSpike",
        {INVALIDATIONS: 2},
        {INVALIDATIONS: 500},
        [{INVALIDATIONS: 19}],
    ),
    Case(
        "BardoCacheInvalidationSpike",
        {INVALIDATIONS: 100},
        {INVALIDATIONS: 5000},
        [{INVALIDATIONS: 350}],
        name="busy",
    ),
    *(
        latency_case(
            "BardoPipelineLayerSlow", f"L{n}", catalogue.LAYER_DURATIONS[n], budget.threshold
        )
        for n, budget in thresholds.LAYERS.items()
    ),
    latency_case(
        "BardoPipelineSlow",
        "",
        catalogue.TOTAL_DURATION,
        thresholds.TOTAL.threshold,
        total_latency("standard"),
        [slow_total("full"), slow_total("standard", "end_to_end")],
    ),
    *(
        latency_case(
            "BardoProfileOverTarget",
            profile,
            catalogue.TOTAL_DURATION,
            threshold,
            total_latency(profile),
            [slow_total(profile, "end_to_end")],
        )
        for profile, threshold in thresholds.PROFILE_THRESHOLDS.items()
    ),
    Case(
        "BardoFallbackRateHigh",
        fallbacks(0),
        fallbacks(150),
        [fallbacks(99), fallbacks(9, 9)],
        5,
        0,
    ),
    Case("BardoSpreadDeviation", spread(20), spread(18.5), [spread(19.1), spread(20.9)], 14),
    any_rise("BardoUnpricedSpend", 'bardo_gateway_unpriced_events_total{model="m"}'),
    Case("BardoUnpricedSpend", {PARTLY: 0}, {PARTLY: 1}, [], 0, name="partly priced"),
    Case("BardoBudgetNearlySpent", budget(45), budget(80), [budget(79.9), budget(100)], 1),
    Case("BardoBudgetSpent", budget(55), budget(100), [budget(99.9)]),
    Case("BardoBudgetSpent", budget(55), budget(0, blocking=1), name="into the next period"),
    Case("BardoGatewayDown", {"up": 1}, {"up": 0}, [], 2, with_a_good_replica=0),
    Case(
        "BardoGatewayNoEvents", events(accepted=9), events(accepted=0), [events(accepted=1)], 12, 0
    ),
    Case(
        "BardoGatewayRejecting",
        events(accepted=1000, rejected=0),
        events(accepted=1000, rejected=15),
        [events(accepted=1000, rejected=10), events(accepted=0, rejected=1)],
        5,
        0,
    ),
    any_rise(
        "BardoGatewayOverloaded",
        f'{REFUSED}{{reason="overloaded"}}',
        2,
        [{f'{REFUSED}{{reason="shutting_down"}}': 9}],
    ),
    any_rise("BardoGatewayExportFailing", "bardo_gateway_export_failures_total", 5),
    Case(
        "BardoGatewayLedgerFailing",
        {"bardo_gateway_ledger_healthy": 1},
        {"bardo_gateway_ledger_healthy": 0},
        harmless_minutes=1,
        with_two_bad_replicas=2,
    ),
    any_rise("BardoGatewaySeriesCapReached", "bardo_gateway_folded_label_sets_total"),
]


def is_counter(series):
    return series.partition("{")[0].endswith(("_total", "_bucket"))


def history(states, instance="a"):
    """One state a minute. None is a restart: a failed scrape, then counters from zero."""
    series = []
    for name in {name for state in states if state for name in state}:
        if is_counter(name):
            rises = [None if state is None else state.get(name, 0) for state in states]
            values = accumulate(
                rises, lambda sum_, rise: None if rise is None else (sum_ or 0) + rise
            )
        else:
            values = [(0 if name == "up" else None) if s is None else s.get(name) for s in states]
        metric, _, labels = name.rstrip("}").partition("{")
        series.append(
            {
                "series": f'{metric}{{job="bardo-gateway",instance="{instance}",{labels}}}',
                "values": " ".join("stale" if value is None else str(value) for value in values),
            }
        )
    return series


def situation(name, alert, series, firing):
    """Expects that many distinct alerts to have fired by the end."""
    fired = f'count_over_time(ALERTS{{alertname="{alert}",alertstate="firing"}}[1d])'
    check = {
        "expr": f"count({fired}) or vector(0)",
        "eval_time": f"{CALM + INCIDENT - 1}m",
        "exp_samples": [{"labels": "{}", "value": firing}],
    }
    return {"name": name, "interval": "1m", "input_series": series, "promql_expr_test": [check]}


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.alert} {case.name}".strip())
@pytest.mark.slow
def test_an_alert_fires_when_it_should_and_only_then(tmp_path, case):
    def after_calm(state, minutes=INCIDENT, instance="a"):
        return history(
            [case.good] * CALM + [state] * minutes + [case.good] * (INCIDENT - minutes), instance
        )

    idle = {
        name: 0 if is_counter(name) else 1 for name in case.good if is_counter(name) or name == "up"
    }
    bad = after_calm(case.bad)
    expected = {
        "firing": (bad, 1),
        "too brief": (after_calm(case.bad, case.harmless_minutes), 0),
        "no traffic": (history([idle] * (CALM + INCIDENT)), 0),
        "restart": (after_calm(None, 1), 0),
        "a good replica": (bad + after_calm(case.good, instance="b"), case.with_a_good_replica),
        "two bad replicas": (bad + after_calm(case.bad, instance="b"), case.with_two_bad_replicas),
        **{f"nearly bad {n}": (after_calm(state), 0) for n, state in enumerate(case.nearly_bad)},
    }
    situations = [situation(name, case.alert, *rest) for name, rest in expected.items()]
    run_promtool(tmp_path, situations, [_group_of(case.alert, tmp_path)])


def _group_of(alert, folder):
    """Write a file with only the rules that the alert may need, which runs far more quickly."""
    groups = yaml.safe_load(RULES_FILE.read_text())["groups"]
    needed = [
        group
        for group in groups
        if (group["name"] == "bardo-pipeline" and alert == "BardoCacheStaleServed")
        or any(rule.get("alert") == alert for rule in group["rules"])
    ]
    (file := folder / "rules.yml").write_text(yaml.safe_dump({"groups": needed}))
    return file


def test_one_replica_down_warns_and_the_very_first_stale_hit_fires(tmp_path):
    def ups(*values, instance="a"):
        return history([{"up": 1}] * CALM + [{"up": value} for value in values], instance)

    down, other = [0] * INCIDENT, ups(*[1] * INCIDENT, instance="b")
    stale = {"series": 'bardo_cache_stale_served_total{job="j"}', "values": "_x20 1x21"}
    run_promtool(
        tmp_path,
        [
            situation("one of two", "BardoGatewayReplicaDown", ups(*down) + other, 1),
            situation(
                "a restart", "BardoGatewayReplicaDown", ups(0, 0, 0, 0, *[1] * 18) + other, 0
            ),
            situation("the only one", "BardoGatewayReplicaDown", ups(*down), 0),
            situation("no zero before it", "BardoCacheStaleServed", [stale], 1),
        ],
    )


def test_a_gateway_that_leaves_service_discovery_pages_unless_another_takes_its_place(tmp_path):
    leaves = history([{"up": 1}] * CALM + [{}])
    successor = history([{}] * (CALM + 1) + [{"up": 1}] * INCIDENT, instance="b")
    still_firing = {
        "expr": 'count(ALERTS{alertname="BardoGatewayDown",alertstate="firing",job="bardo-gateway"})',
        "eval_time": "2h",
        "exp_samples": [{"labels": "{}", "value": 1}],
    }
    run_promtool(
        tmp_path,
        [
            situation("gone", "BardoGatewayDown", leaves, 1) | {"promql_expr_test": [still_firing]},
            situation("replaced", "BardoGatewayDown", leaves + successor, 0),
        ],
    )


def test_old_stale_hits_do_not_alert_a_new_prometheus(tmp_path):
    def scraped(stale, up):
        values = {"bardo_cache_stale_served_total": stale, "up": up}
        return [{"series": f'{name}{{job="j"}}', "values": v} for name, v in values.items() if v]

    expected = {
        "new": (scraped("7x41", "1x41"), 0),
        "new, and pushed to over OTLP": (scraped("_ 7x40", None), 0),
        "first let in late": (scraped("_x20 7x21", "0x19 1x21"), 0),
        "new, then one more": (scraped("7x3 8x37", "1x41"), 1),
        "a lost zero": (scraped("_x20 1x21", "1x41"), 1),
    }
    alert = "BardoCacheStaleServed"
    run_promtool(tmp_path, [situation(name, alert, *rest) for name, rest in expected.items()])


def test_every_alert_has_a_case_a_severity_a_value_and_a_runbook_with_steps():
    naming = {name for name, alert in ALERTS.items() if "incident" in alert["labels"]}
    assert naming == set(re.findall(r"Bardo\w+", (ROOT / CULPRIT_TESTS).read_text())) & naming
    assert {case.alert for case in CASES} | naming | {"BardoGatewayReplicaDown"} == set(ALERTS)
    sections = dict(
        re.findall(r"(?ms)^## (\w+)\n(.*?)(?=^## |\Z)", (ROOT / "docs/runbooks.md").read_text())
    )
    assert set(sections) == set(ALERTS)
    for name, alert in ALERTS.items():
        assert alert["labels"]["severity"] in ("warning", "critical") or name == "BardoGolemSilent"
        assert "$value" in alert["annotations"]["summary"]
        assert alert["annotations"]["runbook"] == f"docs/runbooks.md#{name.lower()}"
        assert "\n2. " in sections[name]


def test_the_rules_read_only_metrics_that_exist():
    known = {metric.prometheus_name for metric in catalogue.METRICS}
    used = {n for rule in RULES for n in re.findall(r"(?<![\w:])bardo_\w+(?![\w:])", rule["expr"])}
    assert {name.removesuffix("_bucket") for name in used} <= known
