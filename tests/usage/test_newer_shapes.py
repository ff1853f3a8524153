"""Fallbacks, refusals, newer usage members and vendors' own streams."""

import pytest

from gateway import InferenceEnd, InferenceError
from gateway.client.capture import Capture, HttpRequest
from tests.harness.providers import DONE, USAGE, delta, stored
from tests.harness.recordings import metered, sse

FIRST, SECOND = "claude-fable-5", "claude-opus-4-8"


def fallback(declined_output, category):
    answer = {"input_tokens": 100_000, "output_tokens": 1400}
    steps = [
        {"type": "message", "model": FIRST, **answer, "output_tokens": declined_output},
        {"type": "fallback_message", "model": SECOND, **answer},
    ]
    block = {"type": "fallback", "to": {"model": SECOND}, "trigger": {"category": category}}
    return block, answer | {"iterations": steps}


def test_each_attempt_of_a_fallback_has_its_own_models_rates(gateway):
    block, usage = fallback(2000, "cyber")
    stream = sse(
        {"type": "message_start", "message": {"model": FIRST, "usage": {"input_tokens": 1}}},
        {"type": "content_block_start", "content_block": block},
        {"type": "message_delta", "usage": usage},
    )
    gateway.http.post("/v1/usage?provider=anthropic", content=stream)
    costs = {call["model"]: (call["cost_usd"], call["cost_source"]) for call in stored(gateway)}
    assert costs == {FIRST: (1.1, "priced"), SECOND: (0.535, "priced")}


@pytest.mark.parametrize(("category", "is_billed"), [("cyber", False), ("bio", True)])
def test_a_refusal_before_any_output_is_billed_only_in_some_categories(category, is_billed):
    block, usage = fallback(0, category)
    events = metered({"model": SECOND, "content": [block], "usage": usage})
    assert [event.model for event in events] == [SECOND, FIRST][: 1 + is_billed]
    stop, usage = {"type": "refusal", "category": category}, {"input_tokens": 9, "output_tokens": 0}
    (refused,) = metered({"content": [], "stop_details": stop, "usage": usage})
    assert refused.cost_usd == (None if is_billed else 0)


def test_twelve_hour_writes_decisions_and_geminis_first_turn_are_priced(gateway, clock):
    def cost(provider, **body):
        gateway.http.post(
            f"/v1/usage?provider={provider}&timestamp=2026-12-01T00:00:00Z", json=body
        )
        (call,) = (call for call in stored(gateway) if call["model"] == body["model"])
        assert call["cost_source"] == "priced"
        return call["cost_usd"]

    clock.now = 1_798_200_000
    lifetimes = {"ttl_30m_tokens": 4000, "ttl_12h_tokens": 6000}
    details = {"cache_write_tokens": 10_000, "cache_write_tokens_details": lifetimes}
    usage = {"input_tokens": 10_000, "output_tokens": 0, "input_tokens_details": details}
    assert cost("openai", model="gpt-6.1-terra", usage=usage) == 0.005 + 0.015
    usage = {"input_tokens": 10_000, "output_tokens": 50, "input_tokens_details": {}}
    assert cost("openai", model="gpt-6-luna", answers=[], usage=usage) == 0.001
    usage = {"total_input_tokens": 10_000, "initial_input_tokens": 9000}
    assert cost("google", model="gemini-2.5-flash-lite", usage=usage) > 0


@pytest.mark.parametrize(
    "last",
    [
        {"choices": [{"delta": {}, "finish_reason": "stop", "usage": USAGE}]},  # Moonshot
        {"choices": [{"delta": {}, "finish_reason": "stop"}], "x_groq": {"usage": USAGE}},
        {"choices": [{"delta": {}, "finish_reason": "stop"}], "result": {"usage": USAGE}},
    ],
)
def test_usage_is_found_wherever_a_vendors_stream_keeps_it(last):
    (call,) = metered(delta("a"), sse(last), DONE)
    assert (call.input_tokens, call.estimated) == (900, None)


@pytest.mark.parametrize("ending", [b"", DONE])
def test_a_chat_stream_without_a_finish_reason_is_a_failure(ending):
    assert list(map(type, metered(delta("a"), ending))) == [InferenceEnd, InferenceError]


@pytest.mark.parametrize(
    ("host", "provider"),
    [
        ("bedrock-mantle.us-east-1.api.aws", "bedrock"),
        ("vpce-1-a.bedrock-runtime.eu-west-1.vpce.amazonaws.com", "bedrock"),
        ("aiplatform.eu.rep.googleapis.com", "vertex"),
        ("api.moonshot.ai", "moonshotai"),
    ],
)
def test_a_host_names_the_provider_whichever_sdk_calls_it(host, provider):
    capture = Capture(None, {}, None, gate=False, hash_prompts=False)
    request = HttpRequest("POST", host, "/v1/responses", (), b"")
    assert capture._provider(request, "OpenAI/Python 3") == provider
