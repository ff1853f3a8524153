"""Each call is one row, however many observations of it come, and in whatever order."""

import itertools
import json
import os
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext

import pyarrow as pa
import pytest

from gateway import InferenceEnd
from gateway.client import Client, instrument
from gateway.diagnosis.rules import CacheRules
from gateway.errors import StorageError
from gateway.ledger.embedded import EmbeddedLedger
from gateway.ledger.query import EVERYTHING
from gateway.ledger.tables import EVENTS, event_batch
from gateway.pipeline.diagnose import Diagnosis
from gateway.pipeline.matching import likeness, rules, window
from gateway.pipeline.matching.index import Timelines
from gateway.pipeline.matching.merger import CallMerger
from gateway.pipeline.matching.span_tree import SpanTree
from gateway.pipeline.price import Pricer
from tests.harness import NOW, shared_data, wait_for
from tests.harness.providers import CHAT, create, sdk

NOW_MS = int(NOW * 1000)
PRICES = {"m": {"input": 1000, "output": 2000, "cache_read": 0}}
NUMBERS = itertools.count(1)
OWNERS = ("user", "session", "thread", "feature")


def span(scope, tokens=(100, 20), at=(0, 1000), under=None, trace=None, **facts):
    """An observation as (scope, signal, item). `tokens=None` gives a span that is no call."""
    number = next(NUMBERS)
    values = {f"bardo.{name}_id": facts.get(name) for name in (*OWNERS, "golem")}
    values["gen_ai.response.id"] = facts.get("id")
    if tokens is not None:
        values |= {"gen_ai.request.model": facts.get("model", "m"), "gen_ai.operation.name": "chat"}
        names = ("input_tokens", "output_tokens", "cache_read.input_tokens")
        values |= {f"gen_ai.usage.{name}": n for name, n in zip(names, tokens, strict=False)}
        values |= {"error.type": None if tokens else "500", "operation.cost": facts.get("cost")}
    kinds = {str: "stringValue", int: "intValue", float: "doubleValue"}
    item = {
        "traceId": under[2]["traceId"] if under else f"{trace or number:032x}",
        "spanId": f"{number:016x}",
        "parentSpanId": under[2]["spanId"] if under else "",
        "startTimeUnixNano": (NOW_MS + at[0]) * 10**6,
        "endTimeUnixNano": (NOW_MS + at[1]) * 10**6,
        "attributes": [
            {"key": key, "value": {kinds[type(v)]: v}} for key, v in values.items() if v is not None
        ],
    }
    return scope, "Spans", item


def log_of(parent, tokens=(100, 20), at=999, **facts):
    item = {name: parent[2][name] for name in ("traceId", "spanId")}
    item["attributes"] = span("", tokens, **facts)[2]["attributes"]
    item["eventName"] = "gen_ai.client.inference.operation.details"
    return parent[0], "Logs", item | {"timeUnixNano": (NOW_MS + at) * 10**6}


def send(gateway, *reports, tenant="default"):
    resource = {"attributes": [{"key": "bardo.tenant_id", "value": {"stringValue": tenant}}]}
    for signal, path, items in ("Spans", "traces", "spans"), ("Logs", "logs", "logRecords"):
        scopes = [
            {"scope": {"name": s}, items: [item]} for s, kind, item in reports if kind == signal
        ]
        if scopes:
            body = {f"resource{signal}": [{"resource": resource, f"scope{signal}": scopes}]}
            assert gateway.http.post(f"/v1/{path}", json=body).json() == {}


def exported(gateway, **query):
    reply = gateway.http.get("/v1/analytics/export", params=query).raise_for_status()
    return [json.loads(line) for line in reply.iter_lines()]


def totals(gateway, tenant="default"):
    return added_up(exported(gateway, tenant=tenant))


def added_up(rows):
    """Calls, errors, input, output and dollars."""
    errors = sum(row["type"] == "InferenceError" for row in rows)
    sums = [
        sum(row.get(n, 0) for row in rows) for n in ("input_tokens", "output_tokens", "cost_usd")
    ]
    return len(rows) - errors, errors, *sums[:2], round(sums[2], 9)


ONE, TWO = (1, 0, 100, 20, 0.14), (2, 0, 200, 40, 0.28)


def situations():
    outer, step = span("a"), span("a", None)
    total, failed = span("a", (200, 40), (0, 3000)), span("a", ())
    named = span("a", (200, 40), (0, 3000), id="x")
    between = span("a", None, (0, 3000), under=total)
    return {
        "siblings": ([span("a", under=step), span("b", under=step)], ONE),
        "separate traces": ([span("a"), span("b", at=(5, 990)), span("c", at=(9, 900))], ONE),
        "one count off by one": ([span("a", (100, 21), id="x"), span("b", id="x")], ONE),
        "other counts": ([span("a", (100, 21)), span("b")], (2, 0, 200, 41, 0.282)),
        **{f"two {o}s": ([span("a", **{o: "x"}), span("b", **{o: "y"})], TWO) for o in OWNERS},
        "a user that one lacks": ([span("a", user="x"), span("b")], ONE),
        "two users and one id": ([span("a", user="x", id="r"), span("b", user="y", id="r")], ONE),
        "two users, and a third that names none": (
            [span("a", user="x"), span("b"), span("c", user="y")],
            TWO,
        ),
        "two services": ([span("a", golem="x"), span("b", golem="y")], TWO),
        "two services' failures": (
            [span("a", (), golem="x"), span("b", (), golem="y")],
            (0, 2, 0, 0, 0),
        ),
        "two services in one trace": (
            [span("a", under=step, golem="x"), span("b", under=step, golem="y")],
            ONE,
        ),
        "ids of two APIs": ([span("a", id="chatcmpl-1"), span("b", id="resp_1")], TWO),
        "twins": ([span("a", under=step, id="x"), span("a", under=step, id="x")], ONE),
        "twins, and another reporter": (
            [*(span("a", under=step, id="x") for _ in "12"), span("b", at=(9000, 9900), id="x")],
            ONE,
        ),
        "one id for siblings": (
            [span("a", under=step, id="x"), span("a", at=(1, 1000), under=step, id="x")],
            TWO,
        ),
        "a sum of calls that two saw": (
            [total, *(span(s, at=(n, n + 900), under=total) for s in "bc" for n in (0, 1500))],
            TWO,
        ),
        "a sum with its last call's id": (
            [named, span("b", under=named), span("b", at=(1500, 2500), under=named, id="x")],
            TWO,
        ),
        "an id, and clocks apart": ([span("a", id="x"), span("b", at=(9000, 9900), id="x")], ONE),
        "an id that a framework made up": ([span("a", id="run-1"), span("b", id="msg_1")], ONE),
        "a log without a model": ([outer, log_of(outer, model=None)], ONE),
        "a log with the cache": ([outer, log_of(outer, (100, 20, 60))], (1, 0, 100, 20, 0.08)),
        "a server without a model": ([outer, span("vllm", under=outer, model=None)], ONE),
        "a child that ends later": ([outer, span("a", at=(0, 1001), under=outer)], ONE),
        "a cost from poorer counts": (
            [span("a", id="x", cost=0.14), span("b", (100, 20, 60), id="x")],
            (1, 0, 100, 20, 0.08),
        ),
        "a sum": ([total, span("a", under=total), span("a", at=(1500, 2500), under=total)], TWO),
        "a sum of grandchildren": (
            [total, between, span("a", under=between), span("a", at=(1500, 2500), under=between)],
            TWO,
        ),
        "a sum of its logs": ([total, log_of(total), log_of(total, at=2000)], TWO),
        "one failure": ([span("a", ()), span("b", ())], (0, 1, 0, 0, 0)),
        "a nested failure": ([failed, span("a", (), under=failed)], (0, 1, 0, 0, 0)),
        "a reply that could not be parsed": ([failed, span("b", under=failed)], ONE),
        "two calls beneath a failure": (
            [failed, span("b", under=failed), span("c", (7, 3), under=failed)],
            (2, 0, 107, 23, 0.153),
        ),
        "a child whose clock is wrong": ([outer, span("b", at=(9000, 9900), under=outer)], ONE),
        "an attempt that failed": ([outer, span("b", (), under=outer)], (1, 1, 100, 20, 0.14)),
        "off by one, with all input cached": (
            [span("a", (101, 20, 101), id="x"), span("b", id="x")],
            (1, 0, 101, 20, 0.04),
        ),
        "embeddings that add up by chance": (
            [span("a", (n, 0), under=span("a", None, trace=1)) for n in (10, 4, 6)],
            (3, 0, 20, 0, 0.02),
        ),
        "two of one reporter": ([span("a", under=step), span("a", under=step)], TWO),
        "one after the other": ([span("a"), span("b", at=(1001, 2000))], TWO),
        "two ids": ([span("a", id="msg_1"), span("b", id="msg_2")], TWO),
        "one id for all": ([span("a", id="x"), span("a", id="x")], TWO),
        "two models": ([span("a"), span("b", model="n")], (2, 0, 200, 40, 0.14)),
        "a call within a call": ([outer, span("a", (7, 3), under=outer)], (2, 0, 107, 23, 0.153)),
        "a first guess that must be undone": (
            [span("a"), span("b", at=(600, 800)), span("a", at=(500, 900)), span("b", at=(9, 99))],
            TWO,
        ),
    }


@pytest.mark.both_stores
@pytest.mark.slow
def test_each_situation_gives_its_total_at_once_or_apart_with_retries_and_restarts(start_gateway):
    gateway, cases = start_gateway(prices=PRICES), situations()
    orders = {"forwards": lambda reports: reports, "backwards": lambda reports: reports[::-1]}
    for turn in range(5):
        requests = {f"{name}, at once": 2 * seen for name, (seen, _) in cases.items() if not turn}
        for (name, (seen, _)), (way, order) in itertools.product(cases.items(), orders.items()):
            if turn < len(seen):
                requests[f"{name}, {way}"] = order(seen)[turn], order(seen)[0]
        with ThreadPoolExecutor(16) as pool:  # sharing commits makes ClickHouse much quicker
            list(pool.map(lambda r: send(gateway, *r[1], tenant=r[0]), requests.items()))
        gateway.restart()
    expected = {
        f"{name}, {way}": total
        for name, (_, total) in cases.items()
        for way in ("at once", *orders)
    }
    rows = exported(gateway)
    assert {t: added_up([r for r in rows if r["tenant_id"] == t]) for t in expected} == expected


def traffic(pick):
    """The observations of up to twelve calls that are much alike, and the calls' totals.

    All the reporters see a call, unless it has a user, a service or an id that sets it apart.
    """
    scopes, calls, observations = "abc"[: pick.randint(1, 3)], pick.randint(1, 12), []
    job = span("job", None) if pick.random() < 0.3 else None
    mark, outputs = pick.choice([*OWNERS, "id", *([] if job else ["golem"])]), 0
    for number in range(calls):
        start, output = pick.randrange(2000), pick.choice([20, 20, 21])
        end, outputs = start + pick.randrange(300, 2000), outputs + output
        seen_by, facts = scopes, {mark: f"r-{number}" if mark == "id" else "shared"}
        if pick.random() < 0.3:
            seen_by, facts = pick.choice(scopes), {mark: f"own-{number}"}
        shape, under = pick.choice(["nested", "siblings", "apart"]), job
        if shape == "siblings":
            under = span("step", None, (start, end), under=job)
            observations.append(under)
        for scope in seen_by:
            start, end = start + pick.randrange(20), end - pick.randrange(20)
            observations.append(span(scope, (100, output), (start, end), under, **facts))
            under = observations[-1] if shape == "nested" else under
        if pick.random() < 0.2:
            observations.append(log_of(observations[-1], (100, output), end - 1, **facts))
    return observations, (calls, 0, 100 * calls, outputs)


def test_any_mix_of_calls_and_doubles_in_any_order_and_batching_gives_the_calls(gateway):
    for seed in range(int(os.environ.get("MATCHING_EXAMPLES", 60))):
        pick = random.Random(seed)
        observations, expected = traffic(pick)
        observations += pick.sample(observations, len(observations) // 5)  # retries
        pick.shuffle(observations)
        while observations:
            size = pick.choice([1, 1, 3, 10, 100])
            send(gateway, *observations[:size], tenant=f"seed-{seed}")
            del observations[:size]
        assert totals(gateway, f"seed-{seed}")[:4] == expected, seed


def test_litellms_twin_spans_are_one_call(start_gateway, clock):
    clock.now = 1_774_000_900
    gateway = start_gateway(prices={"bar-model": {"input": 2, "output": 12}})
    body = json.loads(shared_data("field/litellm-twin-spans.json").read_text())
    gateway.http.post("/v1/traces", json=body).raise_for_status()
    assert totals(gateway) == (2, 0, 2000, 200, 0.0064)


@pytest.mark.parametrize("shape", ["nested", "apart", "two services"])
def test_a_call_takes_no_more_comparisons_after_a_long_run_of_look_alikes(
    gateway, monkeypatch, shape
):
    compared, real, counts = itertools.count(), rules.time_distance, []
    monkeypatch.setattr(rules, "time_distance", lambda a, b: (next(compared), real(a, b))[1])
    fetched = []  # an observation that is fetched and then passed over is work too

    def counting(search):
        return lambda *given: (found := search(*given), fetched.append(len(found)))[0]

    for name in "around", "between":
        monkeypatch.setattr(Timelines, name, counting(getattr(Timelines, name)))
    services = "xy" if shape == "two services" else "xx"
    for second in range(0, 30_000, 3000):
        times = [(at - 1000, at) for at in range(second, second + 3000, 50)]
        outers = [span("a", at=at, golem=services[0]) for at in times]
        inners = [
            span(
                "b",
                at=(a + 1, b - 1),
                under=outer if shape == "nested" else None,
                golem=services[1],
            )
            for outer, (a, b) in zip(outers, times, strict=True)
        ]
        send(gateway, *inners)
        send(gateway, *outers)
        counts.append(next(compared) + sum(fetched))
    assert totals(gateway)[0] == (1200 if shape == "two services" else 600)
    assert counts[-1] - counts[-2] == counts[2] - counts[1]


def test_a_first_guess_moves_on_where_that_makes_room_for_another_call(gateway):
    send(gateway, span("a", at=(0, 1000)), span("b", at=(100, 1100)), span("a", at=(500, 1500)))
    send(gateway, span("b", at=(-400, 600)))  # it overlaps the first only, and is not its closest
    assert totals(gateway)[0] == 2


@pytest.mark.parametrize("response_id", [None, "always-the-same"])
def test_fifty_identical_prompts_in_parallel_are_fifty_calls(gateway, response_id):
    pick, reports = random.Random(1), []
    for _ in range(50):
        start, end = pick.randrange(50), pick.randrange(100, 2000)
        reports += [span(s, at=(start + n, end - n), id=response_id) for n, s in enumerate("ab")]
    pick.shuffle(reports)
    for at in range(0, 100, 7):
        send(gateway, *reports[at : at + 7])
    assert totals(gateway)[:4] == (50, 0, 5000, 1000)
    assert gateway.metric("bardo_gateway_merged_reports_total") == 50


@pytest.mark.parametrize("in_one_trace", [False, True])
def test_a_long_run_of_calls_is_matched_in_one_commit(gateway, in_one_trace):
    root = span("job", None) if in_one_trace else None
    times = [(-100 * n - 90, -100 * n) for n in range(1200)]
    send(gateway, *(span(scope, at=at, under=root) for scope in "ab" for at in times))
    assert totals(gateway)[0] == 1200


def test_a_crowd_too_large_to_compare_is_kept_whole_and_logged(gateway, monkeypatch, caplog):
    monkeypatch.setattr(likeness, "NEIGHBOURS", 4)
    send(gateway, *(span(scope, user=f"{scope}{n}") for scope in "ab" for n in range(20)))
    assert totals(gateway)[0] == 40
    assert "too many calls look alike" in caplog.text


@pytest.mark.parametrize("has_ids", [False, True])
def test_a_crowd_of_identical_calls_is_matched_in_few_comparisons(gateway, monkeypatch, has_ids):
    compared, real = itertools.count(), rules.look_alike
    monkeypatch.setattr(rules, "look_alike", lambda a, b: next(compared) >= 0 and real(a, b))
    for scope, calls in ("a", 750), ("b", 800):
        ids = [f"chatcmpl-{n}" if has_ids else None for n in range(calls)]
        send(gateway, *(span(scope, at=(0, 1000 + n % 7), id=id) for n, id in enumerate(ids)))
    assert gateway.spend()["total_requests"] == 800
    assert next(compared) < 100_000


def test_a_retry_of_log_events_timed_at_their_arrival_is_a_duplicate(gateway, clock):
    step = span("a", None)
    logs = log_of(step, at=0), log_of(step, (7, 3), at=0)
    send(gateway, *logs)
    clock.now += 5
    send(gateway, *logs)
    assert totals(gateway)[0] == 2


def test_tenants_are_never_matched(gateway):
    outer = span("a", id="x")
    send(gateway, outer, tenant="one")
    send(gateway, span("b", under=outer, id="x"), tenant="two")
    assert gateway.spend()["total_requests"] == 2


@pytest.mark.both_stores
def test_counters_budgets_and_subscribers_get_only_what_the_first_report_lacked(start_gateway):
    budgets = [{"period": "day", "limit_usd": 9}]
    gateway, call = start_gateway(prices=PRICES, budgets=budgets), span("a", (100, 20, 60))
    with gateway.app.fabric.subscribe() as subscription:
        send(gateway, log_of(call, model=None))
        send(gateway, call)
        assert len(subscription.poll()) == 1
    assert gateway.metric("bardo_inference_requests_total") == 1
    assert gateway.metric("bardo_inference_tokens_total") == 120
    assert gateway.metric("bardo_inference_cache_tokens_total") == 60
    assert gateway.metric("bardo_blockrun_cost_total", model="m") == 0.08
    assert gateway.metric("bardo_gateway_merged_reports_total") == 1
    wait_for(lambda: gateway.metric("bardo_budget_spend_usd") == 0.08)

    send(gateway, span("b", (100, 20, 100), under=call))  # the call now costs less
    assert gateway.metric("bardo_blockrun_cost_total") == 0.08
    assert gateway.spend()["total_spend_usdc"] == 0.04
    wait_for(lambda: gateway.metric("bardo_budget_spend_usd") == 0.04)


@pytest.mark.both_stores
def test_the_reports_of_a_merged_call_can_still_be_seen(gateway):
    send(gateway, span("a", model=None))
    send(gateway, span("b", feature="search"))
    (call,) = exported(gateway)
    earlier = exported(gateway, table="corrections")
    assert (call["model"], call["feature_id"]) == ("m", "search")
    assert sorted(row["event_id"] for row in earlier) == json.loads(call["merged_reports"])
    assert {(row["reported_by"], row.get("model"), row["correction_kind"]) for row in earlier} == {
        ("span:a", None, "merge"),
        ("span:b", "m", "merge"),
    }


@pytest.mark.both_stores
def test_a_merge_reads_nothing_from_the_ledger(gateway, monkeypatch):
    monkeypatch.setattr(window, "_PACKED_ROWS", 2)
    for query in "look_up", "scan", "aggregate", "list_events":
        monkeypatch.setattr(gateway.app.ledger, query, None)
    for scope in "abc":
        for user in "x", "y":
            send(gateway, span(scope, user=user, feature="search" if scope == "b" else None))
    monkeypatch.undo()
    rows = sorted((row["user_id"], row["feature_id"]) for row in exported(gateway))
    assert rows == [("x", "search"), ("y", "search")]


def test_a_merged_call_has_every_stored_column_of_its_observations(tmp_path):
    values = {pa.string(): "x", pa.int64(): 7, pa.bool_(): False}
    columns = {field.name: [values.get(field.type, 0.5)] for field in EVENTS.schema}
    columns |= {"type": ["InferenceEnd"], "source": ["otlp"], "cost_source": ["reported"]}
    for name in "import_id", "merged_reports", "error_type", "priced_as", "cache_waste_nanos":
        columns[name] = [None]
    columns["sent_amounts"] = [63]
    full = event_batch(pa.record_batch(columns, EVENTS.schema))
    bare = full.select("tenant_id", "timestamp", "response_id", "input_tokens", "output_tokens")
    bare = bare.with_columns(event_id=pa.array(["y"]), source=pa.array(["grpc"]))
    with closing(EmbeddedLedger(tmp_path)) as ledger:
        merger = CallMerger(ledger, SpanTree(), 10, NOW, Diagnosis(ledger, CacheRules(), 0, NOW))
        for batch in full, bare:
            merger.store(batch, Pricer(), NOW)
        (row,) = (row for rows in ledger.scan(EVENTS, EVERYTHING) for row in rows.to_pylist())
    changed = {name for name, (value,) in columns.items() if row[name] != value}
    assert changed - {"event_id"} == {"source", "merged_reports", "received_at", "estimated"}


@pytest.mark.parametrize(("age", "counted"), [(0, 1), (3601, 0)])
def test_a_merge_counts_as_partly_priced_only_if_the_call_is_recent(gateway, age, counted):
    send(gateway, span("a", at=(-1000 * age - 9, -1000 * age), model="gpt-5", id="x"))
    facts = {"input_tokens": 100, "output_tokens": 20, "timestamp": NOW_MS - 1000 * age}
    gateway.publish(InferenceEnd(response_id="x", unpriced_usage="teleports", **facts))
    assert [row["cost_source"] for row in exported(gateway)] == ["partial"]
    assert (gateway.metric("bardo_gateway_partly_priced_events_total") or 0) == counted


def test_a_senders_own_event_keeps_its_amounts_and_attribution(start_gateway):
    gateway = start_gateway(prices=PRICES, spread_pct=50)
    send(gateway, span("a", (100, 20, 60), id="x", feature="guess"))
    own = InferenceEnd(
        response_id="x",
        input_tokens=100,
        output_tokens=20,
        feature_id="search",
        spread_usd=1,
        l2_ms=4,
    )
    assert gateway.publish(own).accepted == 1
    (call,) = exported(gateway)
    shown = [call[name] for name in ("cost_usd", "spread_usd", "feature_id", "l2_ms", "source")]
    assert shown == [0.08, 1, "search", 4, "grpc"]


def test_past_the_window_a_second_report_counts_and_a_retry_does_not(start_gateway, clock, caplog):
    gateway, first = start_gateway(limits={"matching_reports": 2}), span("a")
    send(gateway, first, span("b"))
    clock.now += 3600
    send(gateway, span("c"), first)
    assert totals(gateway)[0] == 2
    assert "matching_reports" not in caplog.text
    for tokens in range(1, 4):
        send(gateway, span("a", (tokens, 0)))
    assert "matching_reports" in caplog.text


def test_one_tenants_flood_does_not_push_anothers_reports_out_of_the_window(start_gateway, clock):
    gateway = start_gateway(limits={"matching_reports": 8})
    for tenant in "quiet", "loud":
        send(gateway, span("a"), span("a", (7, 3)), tenant=tenant)
    for tokens in range(1, 4):
        send(gateway, *(span("a", (tokens, n)) for n in range(50, 60)), tenant="loud")
    for tenant in "quiet", "loud":
        send(gateway, span("b"), tenant=tenant)
    assert (totals(gateway, "quiet")[0], totals(gateway, "loud")[0]) == (2, 33)
    clock.now += 3600
    send(gateway, span("b", (7, 3)), tenant="quiet")
    assert totals(gateway, "quiet")[0] == 3


def test_a_merge_that_cannot_be_written_counts_once_when_it_is_sent_again(gateway, monkeypatch):
    def fail(_):
        raise OSError(5, "Input/output error")

    second = span("b", (100, 20, 60))
    send(gateway, span("a"))
    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(os, "fdatasync", fail)
        send(gateway, second)
    assert gateway.spend()["total_cache_read_tokens"] == 0
    send(gateway, second)
    report = gateway.spend()
    assert (report["total_requests"], report["total_cache_read_tokens"]) == (1, 60)


@pytest.mark.parametrize(("write", "earlier"), [("append", ""), ("correct", "c")])
@pytest.mark.both_stores
def test_a_commit_whose_reply_was_lost_is_still_matched(gateway, monkeypatch, write, earlier):
    def lose_reply(*arguments):
        really_write(*arguments)
        raise StorageError("timed out")

    really_write, report = getattr(gateway.app.ledger, write), span("a")
    send(gateway, *map(span, earlier))
    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(gateway.app.ledger, write, lose_reply)
        send(gateway, report)
    send(gateway, report)
    send(gateway, span("b"))
    (call,) = exported(gateway)
    assert len(json.loads(call["merged_reports"])) == 2 + len(earlier)


@pytest.mark.parametrize("observer", ["proxy", "client", "block", "usage"])
def test_a_span_is_merged_with_what_the_gateways_own_observers_saw(
    start_gateway, replay, clock, observer
):
    gateway = start_gateway(proxy={"upstreams": {"openai": {"url": replay.url}}})
    replay.play(CHAT)
    if observer == "proxy":
        create(sdk(f"{gateway.url}/proxy/openai"))
    elif observer == "usage":
        gateway.http.post("/v1/usage", content=CHAT).raise_for_status()
    else:
        with Client(gateway.grpc_address, clock=clock) as client, instrument(client):
            with client.call("gpt-5") if observer == "block" else nullcontext():
                create(sdk(replay.url))
            assert client.flush()
    wait_for(lambda: gateway.spend()["total_requests"])
    send(gateway, span("a", (900, 40), model="gpt-5", id="chatcmpl-213", feature="search"))
    assert [(g["key"], g["requests"]) for g in gateway.spend(group_by="feature")["groups"]] == [
        ("search", 1)
    ]


def test_a_spans_log_events_stay_apart_after_the_first_has_left_the_window(gateway, clock):
    session = span("a", None)
    send(gateway, log_of(session))
    clock.now += 7200
    send(gateway, log_of(session), log_of(session, at=7_000_000))
    assert totals(gateway)[0] == 2
