"""The advice on prices, tested by following it, and the call that explains its cost."""

import json
import re
import shlex
import signal
import time

import pytest

from gateway import InferenceEnd, InferenceError
from tests.harness import NOW, wait_for
from tests.harness.gateways import run_cli
from tests.pipeline.test_matching import send, span

TOKENS = {"input_tokens": 100_000, "output_tokens": 1000, "cache_read_tokens": 90_000}
GPT = {"model": "gpt-5", "provider": "openai", **TOKENS}
FABLE = {"model": "claude-fable-5-2", **TOKENS}
RATES = {"input": 2, "output": 10, "cache_read": 0.5, "cache_write": 3}
OURS = 'it\'s "ours" $HOME'
# What each costs at those rates, and at 4 for any other.
LACKING = {
    "written": ({"model": OURS, "provider": "a", **TOKENS, "cache_write_tokens": 5000}, 0.08),
    "resold": ({"model": OURS, "provider": "b", "input_tokens": 1_000_000}, 2),
    "unlisted host": ({**GPT, "provider": "ollama"}, 0.075),
    "images": ({"model": "our-painter", "generated_images": 3}, 12),
    "speech": ({"model": "our-voice", "input_characters": 500_000}, 2),
    "one unit": ({**GPT, "generated_images": 1}, 4.03375),
    "tier": ({**FABLE, "service_tier": "scale"}, 0.075),
    "region": ({**GPT, "region": "mars"}, 0.075),
    "own price": ({"model": "own", "input_tokens": 1_000_000, "web_searches": 1000}, 11),
}
PRICED = {
    "standard": GPT,
    "batch": {**FABLE, "service_tier": "batch"},
    "fast": {**FABLE, "service_tier": "fast"},
    "long": {"model": "gemini-2.5-pro", **TOKENS, "input_tokens": 300_000},
    "audio": {"model": "gpt-4o-audio-preview", **TOKENS, "input_audio_tokens": 500},
    "hour": {"model": "claude-sonnet-4-5", **TOKENS, "cache_write_1h_tokens": 900},
    "own": {"model": "own", **TOKENS},
}


def get(gateway, report, **query):
    return gateway.http.get(f"/v1/analytics/{report}", params=query).raise_for_status().json()


def opened(gateway, call):
    identity = {name: call[name] for name in ("event_id", "fingerprint") if name in call}
    return get(gateway, "call", **{"from": call["timestamp"]}, **identity)


def test_following_the_advice_prices_those_calls_and_changes_no_other_cost(start_process, tmp_path):
    file = tmp_path / "gateway.toml"
    file.write_text("[prices.own]\ninput = 7\noutput = 7\n")
    started = start_process("--config", file)
    key = started.key(role="admin")
    gateway, at = started.using(key), round(min(NOW, time.time()) * 1000)
    wait_for(lambda: started.http.get("/v1/caller").status_code == 401)
    ever = {"from": "2000-01-01"}

    def publish(calls, suffix=""):
        events = [InferenceEnd(event_id=n + suffix, timestamp=at, **c) for n, c in calls.items()]
        assert gateway.publish(*events).accepted == len(calls)

    def stored():
        return {call["event_id"]: call for call in get(gateway, "calls", **ever)["calls"]}

    publish(PRICED | {name: call for name, (call, _) in LACKING.items()})
    before = stored()
    assert {n for n, call in before.items() if call["cost_source"] == "priced"} == set(PRICED)
    steps = [step for row in get(gateway, "advice", **ever)["prices"] for step in row["steps"]]
    with file.open("a") as settings:
        for step in (step for step in steps if step["toml"]):
            assert str(file) in step["text"]
            rated = re.sub(
                r"(\w+) = \.\.\.", lambda m: f"{m[1]} = {RATES.get(m[1], 4)}", step["toml"]
            )
            settings.write(rated)
    started.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "reloaded the configuration" in started.log.read_text())
    commands = {step["command"].replace("ADMIN_KEY", key) for step in steps if step["command"]}
    for command in commands:
        assert "repriced" in run_cli(*shlex.split(command)[1:]).stdout

    publish(PRICED, " again")
    after = stored()
    assert [name for name, call in after.items() if call["cost_source"] != "priced"] == []
    assert {n: after[n]["cost_usd"] for n in LACKING} == {n: c for n, (_, c) in LACKING.items()}
    for name in PRICED:
        assert after[name] == before[name]
        assert after[f"{name} again"]["cost_usd"] == before[name]["cost_usd"]
    for call in after.values():
        report = opened(gateway, call)
        total = sum(line["count"] * line["usd_per_million"] / 1e6 for line in report["charges"])
        assert (total, report["charges_match"]) == (pytest.approx(call["cost_usd"]), True)


@pytest.mark.both_stores
def test_advice_says_what_no_rate_can_mend_and_that_there_is_no_file(gateway):
    gateway.publish(
        InferenceEnd(model="a", input_tokens=5),
        InferenceEnd(model="b"),
        InferenceEnd(input_tokens=5),
    )
    steps = {row["model"]: row["steps"] for row in get(gateway, "advice")["prices"]}
    assert "no configuration file" in steps["a"][0]["text"]
    assert "--config gateway.toml" in steps["a"][1]["text"]
    assert steps["a"][1]["command"].endswith(f"--http={gateway.url}")
    for model, cause in ("b", "no counts"), (None, "name no model"):
        (step,) = steps[model]
        assert cause in step["text"]


@pytest.mark.both_stores
def test_a_listed_call_can_still_be_opened_after_a_merge_or_a_correction(gateway):
    send(gateway, span("a", at=(-2000, -1000)))
    gateway.publish(InferenceEnd(model="m", input_tokens=5), InferenceError(model="e"))
    listed = get(gateway, "calls")["calls"]
    send(gateway, span("b", at=(-1900, -1100)))
    gateway.clock.now += 1
    gateway.http.post("/v1/corrections/retag", json={"set_tags": {"team": "x"}, "apply": True})
    assert len(get(gateway, "calls")["calls"]) == len(listed)
    for call in listed:
        report = opened(gateway, call)
        assert (report["call"]["model"], report["call"]["tags"]) == (call["model"], {"team": "x"})
        assert report["corrections"][-1]["correction_kind"] == "retag"
        for merged in json.loads(report["call"].get("merged_reports", "[]")):
            assert opened(gateway, call | {"event_id": merged})["call"] == report["call"]
    missing = {"from": listed[0]["timestamp"], "event_id": "'%"}
    assert gateway.http.get("/v1/analytics/call", params=missing).status_code == 404
