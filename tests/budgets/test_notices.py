"""The webhook that hears of budgets and unpriced models."""

import pytest

from gateway import InferenceEnd
from gateway.budgets.notices import plain
from gateway.config import load_config
from gateway.errors import StartupError
from tests.harness import wait_for
from tests.harness.budgets import DAY, Webhook, budget, charge, resume, void


@pytest.fixture
def hook(cleanup):
    webhook = Webhook()
    cleanup.callback(webhook.close)
    return webhook


def events(heard):
    return [body["event"] for body in heard]


@pytest.mark.both_stores
def test_each_notice_is_posted_once_in_a_period_across_restarts(start_gateway, hook, clock):
    gateway = start_gateway(budgets=[budget("soft_stop", name="b")], notify={"webhook": hook.url})
    charge(gateway, 0.8)
    hook.wait(1)
    gateway.restart()
    charge(gateway, 0.2)
    stop = hook.wait(2)[1]
    assert (stop["budget"], stop["percent"], stop["spend_usd"]) == ("b", 100, 1)
    assert stop["text"] == (
        "The budget b has reached 100% of its limit, and calls are stopped until the period ends: "
        "$1.00 of $1.00 is spent this day."
    )
    gateway.restart()
    clock.now += DAY
    charge(gateway, 0.9)
    assert events(hook.wait(3)) == ["budget_nearly_spent", "budget_stopped", "budget_nearly_spent"]


@pytest.mark.parametrize("status", [500, 302])
def test_a_refused_notice_waits_across_a_restart_and_a_period(
    start_gateway, hook, clock, caplog, status
):
    hook.status = status
    gateway = start_gateway(budgets=[budget("alert")], notify={"webhook": hook.url})
    charge(gateway, 1)
    wait_for(lambda: hook.attempts >= 2)
    gateway.stop()
    clock.now += DAY
    hook.status = 200
    gateway.start()
    assert events(hook.wait(1)) == ["budget_spent"]
    assert "did not take a notice" in caplog.text
    assert not any("hook-secret" in str(vars(record)) for record in caplog.records)


def test_a_second_hard_stop_is_posted_too(start_gateway, hook):
    gateway = start_gateway(budgets=[budget()], notify={"webhook": hook.url})
    charge(gateway, 1)
    hook.wait(1)
    resume(gateway).raise_for_status()
    charge(gateway, 1)
    assert events(hook.wait(2)) == ["budget_stopped"] * 2


@pytest.mark.slow
def test_a_crowd_of_stopped_users_is_twenty_notices(start_gateway, hook):
    gateway = start_gateway(budgets=[budget("soft_stop", per="user")], notify={"webhook": hook.url})
    gateway.publish(
        *(InferenceEnd(tenant_id="acme", user_id=f"u{n}", cost_usd=1) for n in range(99))
    )
    hook.wait(20)
    gateway.publish(InferenceEnd(model="last", input_tokens=1))
    assert events(hook.wait(21)) == ["budget_stopped"] * 20 + ["unpriced_model"]
    assert sum("No more like this" in body["text"] for body in hook.heard) == 1


def test_an_unpriced_model_is_posted_once_and_its_name_stays_text(start_gateway, hook):
    gateway = start_gateway(notify={"webhook": hook.url})
    name = "<!channel> <https://evil.example|x>"
    gateway.publish(InferenceEnd(model=name, input_tokens=1))
    body = hook.wait(1)[0]
    assert (body["model"], set(body["text"]) & set("<>|")) == (name, set())
    gateway.restart()
    gateway.publish(*(InferenceEnd(model=model, input_tokens=1) for model in (name, "next")))
    assert [body["model"] for body in hook.wait(2)] == [name, "next"]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("gpt-4.1_mini/v2:free", "gpt-4.1_mini/v2:free"),
        ("http://evil.example", "http[:]//evil[.]example"),
        ("@here #ops", "\uff20here \uff03ops"),
        ("a\nb", "a\uff3cnb"),
    ],
)
def test_users_text_makes_no_link_or_mention(text, shown):
    assert plain(text) == shown


def test_a_bad_webhook_stops_the_start_without_being_quoted():
    with pytest.raises(StartupError, match=r"notify\.webhook") as refusal:
        load_config(notify={"webhook": "file:///hook-secret"})
    assert "hook-secret" not in str(refusal.value)


def test_a_hard_stop_that_is_voided_resumed_and_reached_again_is_posted_again(start_gateway, hook):
    gateway = start_gateway(budgets=[budget()], notify={"webhook": hook.url})
    charge(gateway, 1, event_id="mistake")
    hook.wait(1)
    void(gateway, "mistake")
    resume(gateway).raise_for_status()
    charge(gateway, 1)
    assert events(hook.wait(2)) == ["budget_stopped"] * 2


def test_a_notice_that_the_webhook_always_refuses_holds_up_no_other(start_gateway, hook, clock):
    hook.forbidden = b"<script>"
    gateway = start_gateway(budgets=[budget()], notify={"webhook": hook.url})
    gateway.publish(InferenceEnd(model="<script>", input_tokens=1))
    wait_for(lambda: hook.attempts)
    clock.now += 1
    charge(gateway, 1)
    assert events(hook.wait(1)) == ["budget_stopped"]
