"""Each cause, produced in a real prefix cache by real SDKs that name no session, and priced."""

from decimal import Decimal
from typing import NamedTuple

import pytest

from gateway.client import Client, attribution, instrument
from tests.harness import FakeClock
from tests.harness.caching_provider import STEP, CachingProvider
from tests.harness.gateways import InProcess
from tests.harness.sdk_conversations import Conversation, Route, text, tool, upstreams

# What a lost token costs over a read one, in dollars for a million, at list prices.
PREMIUM = {
    "claude-sonnet-4-5": Decimal("3.75") - Decimal("0.3"),
    "claude-opus-4-1": Decimal("18.75") - Decimal("1.5"),
    "gpt-5": Decimal("1.25") - Decimal("0.125"),
    "gpt-5-mini": Decimal("0.25") - Decimal("0.025"),
}
UNCACHED_PREMIUM = Decimal(3) - Decimal("0.3")
APIS = ["messages", "chat", "responses"]


class Verdict(NamedTuple):
    call: int
    cause: str
    at: str | None
    tokens: int
    waste_usd: Decimal


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    clock = FakeClock()
    provider = CachingProvider(clock)
    gateway = InProcess(tmp_path_factory.mktemp("data"), clock, proxy=upstreams(provider))
    yield gateway, provider, clock
    gateway.stop()
    provider.close()


@pytest.fixture(params=["proxy", "client"])
def route(request, running, cleanup):
    """Each test is a tenant of its own, with an empty cache."""
    gateway, provider, clock = running
    provider.evict()
    client, tenant = None, request.node.name
    if request.param == "client":
        client = Client(gateway.grpc_address, tenant_id=tenant, clock=clock)
        cleanup.enter_context(client)
        cleanup.enter_context(instrument(client))
    return Route(gateway, provider, clock, client, tenant)


def verdicts(route):
    return [
        Verdict(
            number,
            call["cache_miss"],
            call.get("cache_miss_at"),
            call["cache_missed_tokens"],
            Decimal(str(call["cache_waste_usd"])),
        )
        for number, call in enumerate(route.calls())
        if "cache_miss" in call
    ]


def left_by(call):
    """What a call left in the provider's cache, by the provider's own account."""
    if call.api == "messages":
        return call.cache_read + call.cache_write
    return call.input - call.input % STEP


def miss(route, number, cause, at=None, *, of=None, tokens=None, premium=None):
    """The verdict on a call that should have read what the call `of`, or the one before, left."""
    call, earlier = route.served[number], route.served[number - 1 if of is None else of]
    tokens = tokens or min(left_by(earlier), left_by(call)) - call.cache_read
    premium = PREMIUM[call.model] if premium is None else premium
    assert tokens > 0
    return Verdict(number, cause, at, tokens, tokens * premium / 1_000_000)


def begun(route, api="messages", name="a", turns=3, **options):
    talk = Conversation(route, api, name, **options)
    for _ in range(turns):
        talk.say()
    return talk


def wait(talk, route):
    route.clock.now += 700


def switch_model(talk, route):
    talk.options["model"] = "claude-opus-4-1" if talk.api == "messages" else "gpt-5-mini"


def add_a_tool(talk, route):
    talk.options["tools"].append(tool(talk.api, "fetch"))


def tell_the_time(talk, route):
    talk.system = text("12:01", 3000)


def edit(number):
    def change(talk, route):
        talk.messages[number - 1]["content"] = text(f"edited{number}", 3000)

    return change


def slide_the_window(talk, route):
    del talk.messages[:2]


def force_a_tool(talk, route):
    talk.options["tool_choice"] = {"type": "any"} if talk.api == "messages" else "required"


def evict(talk, route):
    route.provider.evict()


@pytest.mark.parametrize("api", APIS)
def test_each_change_is_named_and_priced(route, api):
    changes = [
        (wait, "expired", None),
        (add_a_tool, "tools_changed", "tools"),
        (tell_the_time, "system_changed", "system"),
        (edit(3), "history_changed", "message 3"),
        (force_a_tool, "settings_changed", "settings"),
        (evict, "provider", None),
        (edit(1), "history_changed", "message 1"),
        (slide_the_window, "history_changed", "message 1"),
        (switch_model, "model_changed", "model"),
    ]
    talk, wanted = begun(route, api, stream=api == "responses"), []
    for change, cause, at in changes:
        change(talk, route)
        talk.say()
        wanted.append(miss(route, len(route.served) - 1, cause, at))
        talk.say()
    assert verdicts(route) == wanted
    changed = [call for call in route.calls() if "cache_miss" in call][:-1]
    assert {call["cache_miss_evidence"] for call in changed} == {"hashes"}


def test_a_conversation_that_never_asks_is_not_cached(route):
    talk = Conversation(route)
    talk.marks = False
    for _ in range(3):
        talk.say()
    assert verdicts(route) == [
        miss(route, n, "not_cached", tokens=route.served[n - 1].input, premium=UNCACHED_PREMIUM)
        for n in (1, 2)
    ]


def test_too_many_blocks_put_the_last_breakpoint_beyond_the_look_back(route):
    talk = begun(route)
    for blocks in (19, 20):
        talk.messages.append({"role": "user", "content": [{"type": "text", "text": "a"}] * blocks})
        route.clock.now += 10
        talk.send()
    assert verdicts(route) == [miss(route, 4, "breakpoint")]


@pytest.mark.parametrize("api", ["messages", "chat"])
def test_a_call_that_begins_before_the_first_has_answered_is_parallel(route, api):
    first, second = Conversation(route, api, "a"), Conversation(route, api, "b")
    first.add()
    second.messages = list(first.messages)
    second.add()
    route.overlap(first.send, second.send)
    assert verdicts(route) == [miss(route, 1, "parallel")]


@pytest.mark.parametrize("api", ["messages", "chat"])
@pytest.mark.parametrize("kept", [0, 1])
def test_a_summary_is_shown_but_is_no_waste(route, api, kept):
    talk = begun(route, api, turns=6)
    talk.messages[kept:] = [{"role": "user", "content": text("summary", 3000)}, *talk.messages[-2:]]
    talk.say()
    talk.say()
    assert verdicts(route) == [miss(route, 6, "compacted", premium=0)]


@pytest.mark.parametrize(("api", "cause"), [("messages", "prefix_changed"), ("chat", "unknown")])
def test_a_new_key_is_not_taken_for_a_new_prompt(running, cleanup, api, cause):
    gateway, provider, clock = running
    provider.evict()
    client = cleanup.enter_context(Client(gateway.grpc_address, tenant_id=api, clock=clock))
    route = Route(gateway, provider, clock, client, api)
    talk = Conversation(route, api)
    for key in "one", "one", "two", "two", "three":
        if key == "three":
            provider.evict()
        with instrument(client, hash_key=key), attribution(thread_id="main"):
            talk.say()
    assert verdicts(route) == [miss(route, 4, cause)]


@pytest.mark.parametrize("api", ["messages", "chat"])
@pytest.mark.parametrize("opening", ["apart", "alike"])
def test_interleaved_conversations_are_told_apart(route, api, opening):
    talks = [Conversation(route, api, name) for name in "abc"]
    for turn in range(5):
        for talk in talks:
            if turn == 0 and opening == "alike":
                talk.messages.append({"role": "user", "content": "Hello"})
            if turn == 3 and talk is talks[1]:
                talk.messages[2]["content"] = text("edited", 3000)
            talk.say()
    assert verdicts(route) == [miss(route, 10, "history_changed", "message 3", of=7)]


@pytest.mark.parametrize("api", ["messages", "chat"])
def test_a_clock_in_the_system_prompt_of_separate_prompts_is_charged_while_it_lasts(route, api):
    for tick in range(9):
        talk = Conversation(route, api, f"tick{tick}")
        if 4 <= tick < 7:
            talk.system = text(f"12:0{tick}", 3000)
        talk.say(300)
    usual = route.served[3].cache_read
    assert verdicts(route) == [
        miss(route, n, "system_changed", "system", tokens=usual - route.served[n].cache_read)
        for n in (4, 5, 6)
    ]


@pytest.mark.parametrize("api", ["messages", "chat"])
def test_healthy_traffic_has_no_waste(route, api):
    talk = Conversation(route, api)
    billing = "x-anthropic-billing-header: cch={};"
    system = talk.system
    for turn, tokens in enumerate([40, 5000, 300, 9000, 20, 2500]):
        if api == "messages":
            talk.system = [{"type": "text", "text": t} for t in (billing.format(turn), system)]
        talk.say(tokens)
        Conversation(route, api, f"question{turn}").say(tokens)
        same_opening = Conversation(route, api, f"example{turn}")
        same_opening.messages.append({"role": "user", "content": text("examples", 100)})
        same_opening.say(tokens)
        short = Conversation(route, api, f"short{turn}", tools=[])
        short.system = f"It is 12:0{turn}."
        short.say(100)
    talk.send()  # a retry
    assert verdicts(route) == []
