"""New settings without a restart."""

import signal

import openai
import pytest

from gateway import InferenceEnd
from gateway.config import Config
from gateway.errors import StartupError
from tests.harness import wait_for
from tests.harness.budgets import ACTIVE, Webhook, ask, budget, charge, spends
from tests.harness.providers import CHAT, create, sdk

SETTINGS = """
[prices.gpt-5]
input = 1000
output = 2500
[proxy.upstreams.openai]
url = "{upstream}"
[notify]
webhook = "{webhook}"
[[budgets]]
per = "user"
period = "month"
limit_usd = {limit}
mode = "soft_stop"
"""


@pytest.mark.slow
def test_one_user_is_stopped_and_heard_of_and_goes_on_after_a_sighup(
    start_process, replay, cleanup, tmp_path
):
    hook, file = Webhook(), tmp_path / "gateway.toml"
    cleanup.callback(hook.close)
    replay.play(CHAT)

    def write(limit, first=""):
        file.write_text(first + SETTINGS.format(upstream=replay.url, webhook=hook.url, limit=limit))

    def hang_up(expected, count=1):
        gateway.process.send_signal(signal.SIGHUP)
        wait_for(lambda: gateway.log.read_text().count(expected) == count)

    def call(user):
        return create(sdk(f"{gateway.url}/proxy/openai", default_headers={"x-bardo-user": user}))

    write(1)
    gateway = start_process("--config", file)
    call("ann")
    with pytest.raises(openai.RateLimitError, match="user=ann is spent"):
        call("ann")
    assert (hook.wait(1)[0]["event"], hook.heard[0]["user_id"]) == ("budget_stopped", "ann")
    call("bob")

    for attempt, limit in enumerate(["-1", "five"], 1):
        write(limit)
        hang_up("the old one stays in force", attempt)
    assert "budgets.0.limit_usd" in gateway.log.read_text()
    assert ask(gateway, "default", userId="ann")["blocked"]

    write(5, "retention_days = 90\n[limits]\nconnections = 9\n")
    hang_up('need a restart" keys="retention_days, limits.connections"')
    assert call("ann").usage.total_tokens == 940


def changed(gateway, **settings):
    return Config(**{**vars(gateway.config), **settings})


@pytest.mark.both_stores
def test_a_new_budget_counts_the_past_and_new_prices_count_from_now(start_gateway):
    gateway = start_gateway()
    charge(gateway, 1)
    wanted = changed(
        gateway,
        budgets=[budget("soft_stop")],
        prices={"m": {"input": 1, "output": 1}},
        spread_pct=50,
    )
    assert gateway.app.reload(wanted) == []
    assert (spends(gateway), ask(gateway)["blocked"]) == ([1], True)
    gateway.publish(InferenceEnd(tenant_id="acme", model="m", input_tokens=10**6))
    wait_for(lambda: spends(gateway) == [2.5])
    gateway.app.reload(gateway.config)
    assert (gateway.metric("bardo_budget_spend_usd"), ask(gateway)) == (None, ACTIVE)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"price_list_file": "absent.json", "budgets": []}, "absent.json"),
        ({"retention_days": 99, "budgets": [budget(period="month")]}, "must be over 31"),
    ],
)
def test_settings_that_cannot_be_applied_change_nothing(start_gateway, settings, cause):
    gateway = start_gateway(budgets=[budget("soft_stop")], retention_days=5)
    charge(gateway, 1)
    with pytest.raises(StartupError, match=cause):
        gateway.app.reload(changed(gateway, **settings))
    assert ask(gateway)["status"] == "throttled"
