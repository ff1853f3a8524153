"""What real frameworks exported gives the true totals, whatever the order and the batching."""

import json
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice

import pytest

from tests.harness import shared_data

NESTING = {
    "traces": ("resourceSpans", "scopeSpans", "spans"),
    "logs": ("resourceLogs", "scopeLogs", "logRecords"),
}
COUNTS = ("input", "output", "cache_read", "cache_write")
# expected.json does not mark these as falling short, but their captures do not hold the truth.
# Each entry is what the capture says, less the truth. Costs are at the models' listed rates.
MISREPORTED = {
    # The four OpenAI calls that are not streamed have no cache count.
    "vercel-ai-5": {"cache_read": -6158, "cost_usd": 6158 * (0.25 - 0.025) / 1e6},
    # The first turn of Gemini's automatic tool calling is in no span and no log record.
    "openlit-1.45-sdks": {
        "calls": -1,
        "input": -4014,
        "output": -878,
        "cache_read": -1514,
        "cost_usd": -(2500 * 0.3 + 1514 * 0.03 + 878 * 2.5) / 1e6,
    },
    # Each of the two streams counts its first output token twice.
    "openllmetry-anthropic-native-off": {"output": 2, "cost_usd": 2 * 5 / 1e6},
}


def as_sent(case):
    """The case's requests, each as a signal and its resource entries."""
    entries = {signal: [] for signal in NESTING}
    for file in case["files"]:
        document = json.loads(shared_data(f"emitters/{file}").read_text())
        for signal, (resources, _, _) in NESTING.items():
            entries[signal] += document.get(resources, [])
    pending = {signal: iter(found) for signal, found in entries.items()}
    requests = [(signal, list(islice(pending[signal], n))) for signal, n in case["arrival"]]
    assert not any(list(rest) for rest in pending.values())
    return requests


def one_by_one(requests):
    singles = []
    for signal, entries in requests:
        _, scopes, items = NESTING[signal]
        for entry in entries:
            for scope in entry[scopes]:
                for item in scope[items]:
                    singles.append((signal, [entry | {scopes: [scope | {items: [item]}]}]))
    return singles


def parents_first(requests):
    return [
        (signal, [entry for _, (entry,) in reversed(one_by_one([(signal, entries)]))])
        for signal, entries in reversed(requests)
    ]


def shuffled(requests):
    singles = one_by_one(requests)
    random.Random(1).shuffle(singles)
    return singles


def in_two_halves(requests):
    """Every other item comes late, so that most calls' reports fall on both sides of the middle."""
    singles = one_by_one(requests)
    return [
        (signal, [entry for kind, (entry,) in half if kind == signal])
        for half in (singles[::2], singles[1::2])
        for signal in NESTING
    ]


ORDERS = {
    "as sent": list,
    "reversed": parents_first,
    "one span to a request": one_by_one,
    "shuffled": shuffled,
    "every request twice": lambda requests: [r for r in requests for _ in range(2)],
    "restart in the middle": in_two_halves,
}


def latest_second(requests):
    times = [
        int(item.get("endTimeUnixNano") or item.get("timeUnixNano") or item["observedTimeUnixNano"])
        for signal, (entry,) in one_by_one(requests)
        for item in entry[NESTING[signal][1]][0][NESTING[signal][2]]
    ]
    return max(times) / 1e9


def send(gateway, tenant, requests):
    owner = {"key": "bardo.tenant_id", "value": {"stringValue": tenant}}
    for signal, entries in requests:
        owned = [
            entry | {"resource": {"attributes": [*entry["resource"].get("attributes", []), owner]}}
            for entry in entries
        ]
        reply = gateway.http.post(f"/v1/{signal}", json={NESTING[signal][0]: owned})
        assert (reply.status_code, reply.json()) == (200, {})


def send_side_by_side(gateway, requests_by_tenant):
    """Each tenant's requests keep their order. Sharing commits makes ClickHouse much quicker."""
    with ThreadPoolExecutor(len(requests_by_tenant)) as pool:
        list(pool.map(partial(send, gateway), requests_by_tenant, requests_by_tenant.values()))


def stored(gateway, cases):
    """Each tenant's totals in the ledger, under the names that expected.json uses."""
    totals = {name: dict.fromkeys(("calls", "errors", "cost_usd", *COUNTS), 0) for name in cases}
    export = gateway.http.get(
        "/v1/analytics/export", params={"from": "2000-01-01", "format": "jsonl"}
    )
    for row in map(json.loads, export.raise_for_status().text.splitlines()):
        total = totals[row["tenant_id"]]
        total["errors" if row["type"] == "InferenceError" else "calls"] += 1
        total["cost_usd"] += float(row.get("cost_usd") or 0)
        for count in COUNTS:
            total[count] += row.get(f"{count}_tokens") or 0
    return totals


def faults(name, case, total):
    truth = {"errors": 0} | {key: case[key] for key in total if key in case}
    for key, difference in MISREPORTED.get(name, {}).items():
        truth[key] += difference
    if "emitter_falls_short" in case:
        # Their cost may be too high for want of a cache count, and LlamaIndex adds two errors.
        del truth["cost_usd"]
        truth["errors"] += 2 if "errors are extra" in case["emitter_falls_short"] else 0
        assert total["calls"], name
        return {key: (total[key], true) for key, true in truth.items() if total[key] > true}
    return {key: (total[key], true) for key, true in truth.items() if abs(total[key] - true) > 5e-8}


@pytest.mark.both_stores
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.slow
def test_each_captured_call_counts_once(start_gateway, clock, order):
    cases = json.loads(shared_data("emitters/expected.json").read_text())
    captured = {name: as_sent(case) for name, case in cases.items()}
    clock.now = max(map(latest_second, captured.values()))
    gateway = start_gateway()
    requests = {name: ORDERS[order](sent) for name, sent in captured.items()}
    send_side_by_side(gateway, {name: sent[: len(sent) // 2] for name, sent in requests.items()})
    if "restart" in order:
        gateway.restart()
    send_side_by_side(gateway, {name: sent[len(sent) // 2 :] for name, sent in requests.items()})
    totals = stored(gateway, cases)
    found = {name: faults(name, case, totals[name]) for name, case in cases.items()}
    wrong = [f"{name}: {fault}" for name, fault in found.items() if fault]
    assert not wrong, "(stored, true)\n" + "\n".join(wrong)
