"""Without Prometheus, the webhook hears of a jump in waste or in spend."""

import re

import pytest
import yaml

from gateway import InferenceEnd
from gateway._support.key_value import FileKeyValueStore
from gateway.budgets import jumps
from gateway.budgets.incidents import Incidents
from gateway.budgets.traffic import Traffic
from tests.harness import ROOT
from tests.harness.budgets import Webhook

PRICES = {name: {"input": 10, "output": 0, "cache_read": 1, "cache_write": 10} for name in "mn"}
GOLEMS = [(tenant, f"{tenant}{n}") for tenant in "abc" for n in range(4)]


class Fleet:
    """Twelve Golems that each make two calls a minute, of $0.02 or, with a broken cache, $0.20."""

    def __init__(self, gateway, folder):
        self.gateway, self.folder, self.turn, self.heard = gateway, folder, 0, {}
        self.restart()

    def restart(self):
        incidents = Incidents(FileKeyValueStore(self.folder / "incidents.json"))
        self.jumps = jumps.Jumps(Traffic(self.gateway.app.ledger), incidents, self.gateway.clock)

    def play(self, minutes, broken=lambda golem: False, usd=None):
        """`usd` has the dollars an hour that some Golems spend besides."""
        clock, events = self.gateway.clock, []
        for at in range(int(clock.now), int(clock.now) + 60 * minutes, 30):
            self.turn += 1
            for tenant, golem in GOLEMS:
                who = {"timestamp": at * 1000, "tenant_id": tenant, "golem_id": golem}
                who["model"] = "n" if golem[1] == "0" else "m"
                read = 0 if broken(golem) or self.turn == 1 else 20_000
                usage = {"cache_read_tokens": read, "cache_write_tokens": 20_000 - read}
                prompt = {"system_hash": "s" if read else f"s{self.turn}", "session_id": golem}
                events.append(InferenceEnd(**who, **usage, **prompt, input_tokens=20_000))
                if golem in (usd or {}):
                    events.append(InferenceEnd(**who, cost_usd=usd[golem] / 120))
        assert self.gateway.publish(*events).accepted == len(events)
        clock.now += 60 * minutes

    def watch(self, minutes, **trouble):
        """Play, and return the notices that are new, looking every three minutes."""
        known = len(self.heard)
        for _ in range(minutes // 3):
            self.play(3, **trouble)
            self.heard |= {(n.topic, n.subject): n.body for n in self.jumps.due()}
        return list(self.heard.values())[known:]


@pytest.fixture
def fleet(start_gateway, tmp_path):
    fleet = Fleet(start_gateway(prices=PRICES), tmp_path)
    fleet.play(30)
    return fleet


def culprit(body):
    return {k: body[k] for k in ("tenant_id", "golem_id", "model", "version") if k in body}


@pytest.mark.parametrize(
    ("broken", "golems", "who"),
    [
        ("a1", 1, {"tenant_id": "a", "golem_id": "a1"}),
        ("b.", 4, {"tenant_id": "b"}),
        (".0", 3, {"model": "n"}),
        ("..", 12, {}),
    ],
)
def test_a_broken_cache_is_one_notice_that_names_its_culprit(fleet, broken, golems, who):
    (body,) = fleet.watch(12, broken=re.compile(broken).match)
    assert (body["event"], culprit(body)) == ("cache_waste_high", who)
    assert body["usd_per_hour"] == pytest.approx(golems * 120 * 0.18, rel=0.01)


def test_an_incident_is_told_once_however_long_it_lasts_and_the_next_one_is_told(fleet):
    trouble = {"broken": re.compile("a1").match, "usd": {"b2": 700}}
    assert len(fleet.watch(12, **trouble)) == 2
    fleet.restart()
    assert fleet.watch(75, **trouble) == []
    assert fleet.watch(24) == []
    assert [body["golem_id"] for body in fleet.watch(12, **trouble)] == ["a1", "b2"]


def test_bursts_and_small_rises_are_quiet_and_a_whole_tenant_is_named(fleet):
    assert fleet.watch(3, usd={"a1": 900}) == []
    assert fleet.watch(18, usd={"c1": 15}) == []
    fleet.gateway.clock.now += 26 * 3600  # the burst is forgotten
    fleet.play(30)
    (body,) = fleet.watch(12, usd={f"b{n}": 20 for n in range(4)})
    assert (body["event"], culprit(body)) == ("spend_rate_high", {"tenant_id": "b"})


def test_traffic_without_a_past_is_not_judged(start_gateway, tmp_path):
    fleet = Fleet(start_gateway(prices=PRICES), tmp_path)
    assert fleet.watch(30, broken=bool, usd={"a1": 900}) == []


@pytest.mark.both_stores
def test_the_webhook_gets_the_alerts_words_by_the_alerts_thresholds(
    start_gateway, tmp_path, cleanup
):
    hook = Webhook()
    cleanup.callback(hook.close)
    fleet = Fleet(start_gateway(prices=PRICES, notify={"webhook": hook.url}), tmp_path)
    fleet.play(30)
    fleet.play(12, re.compile("a1").match, {"b2": 700})
    waste, spend = sorted(hook.wait(2), key=lambda body: body["event"])
    assert waste["text"].startswith("Golem a1 of tenant a wastes $21.57 an hour")
    assert spend["text"].startswith("Golem b2 of tenant b spends $702.40 an hour")

    groups = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())["groups"]
    rules = {r.get("alert") or r["record"]: r for group in groups for r in group["rules"]}
    for body, name in (waste, "BardoCacheWasteHigh"), (spend, "BardoSpendRateHigh"):
        words = rules[name]["annotations"]["summary"].partition('"%.2f" }}')[2]
        assert body["text"].endswith(words.replace("{{ $labels.cause }}", "system_changed"))
    breach, runaway = (
        rules[f"scope:bardo_{n}"]["expr"] for n in ("breach:score", "runaway_usd:rate1h")
    )
    assert f'"waste"}} > {jumps.WASTED_SHARE} and' in breach
    assert f"> {jumps.WASTE_FLOOR_USD} / 3600" in breach
    assert f"> {jumps.SPEND_FACTOR} * scope" in runaway
    assert f", {jumps.SPEND_FLOOR_USD})" in runaway
