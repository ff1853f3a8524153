"""Providers' responses and streams, as recorded and at their worst."""

import json
import random
import re

import genai_prices
import pytest

from gateway import InferenceEnd, InferenceError
from tests.harness import shared_data
from tests.harness.recordings import metered, responses, sse, streams

TOTAL = re.compile(rb'"(?:total_tokens|totalTokenCount|totalTokens)": ?(\d+)')
PRICES = {"m": {"input": 3, "output": 15, "cache_read": 0.3, "cache_write": 3.75}}


def counts(event):
    names = ("input", "output", "cache_read", "cache_write")
    return tuple(getattr(event, f"{name}_tokens") or 0 for name in names)


def test_every_recording_adds_up_to_the_providers_own_total():
    compared, unread = 0, []
    for recording in responses() + streams():
        calls = [e for e in metered(recording.body) if isinstance(e, InferenceEnd)]
        if not calls:
            unread.append(recording)
        elif totals := TOTAL.findall(recording.body):
            assert sum(counts(calls[0])[:2]) == int(totals[-1]), recording.name
            assert not calls[0].estimated, recording.name
            compared += 1
    assert compared > 1270
    assert all(b'"queued"' in recording.body for recording in unread)
    assert len(unread) == 5


def test_every_body_that_genai_prices_can_read_gives_the_same_counts():
    providers = {"gemini": "google", "vertex": "google", "bedrock": "aws"}
    compared = 0
    for recording in responses():
        body = json.loads(recording.body)
        flavor = (
            recording.api if recording.api in ("chat", "responses", "embeddings") else "default"
        )
        provider = providers.get(recording.provider, recording.provider)
        # It reads neither Anthropic's iterations, nor thinking that shows only in the total.
        if b'"compaction"' in recording.body or (provider, flavor) == ("google", "chat"):
            continue
        try:
            theirs = genai_prices.extract_usage(body, provider_id=provider, api_flavor=flavor).usage
        except (LookupError, ValueError):
            continue
        assert counts(metered(recording.body)[0]) == counts(theirs), recording.name
        compared += 1
    assert compared > 1100


def test_a_stream_gives_the_same_events_wherever_its_chunks_end():
    pick = random.Random(1)
    for recording in streams():
        body = recording.body
        cuts = sorted(pick.randrange(len(body)) for _ in range(200))
        pieces = [body[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
        assert metered(*pieces) == metered(body), recording.name
        if len(body) < 5000:
            assert metered(*(bytes([byte]) for byte in body)) == metered(body), recording.name


def test_a_stream_that_stops_halfway_is_one_flagged_estimate():
    for recording in (r for r in streams() if "anthropic-" in r.name or "openai-resp" in r.name):
        start = recording.body[: recording.body.rindex(b"event: ", 0, -1)]
        (event, *_) = metered(start.partition(b"event: message_delta")[0])
        assert event.estimated, recording.name
    delta = {"model": "m", "choices": [{"delta": {"content": "12345678"}}]}
    guess, failure = metered(sse(delta, delta, b"[DONE]"))
    assert guess == InferenceEnd(model="m", output_tokens=4, estimated=True)
    assert failure.error_type == "cut_short"


def test_anthropics_last_counts_are_laid_over_its_first():
    written, read = (
        metered(path.read_bytes())[0] for path in sorted(shared_data("openllmetry").glob("*.sse"))
    )
    assert (counts(written)[2:], counts(read)[2:]) == ((0, 1165), (1165, 0))
    (grown,) = metered(next(shared_data("vercel-ai").glob("*.txt")).read_bytes())
    assert (grown.cache_write_tokens, grown.estimated) == (3337, None)


def test_compaction_is_added_and_an_advisor_is_a_call_of_its_own_model():
    steps = [
        {"type": "message", "input_tokens": 10, "output_tokens": 1},
        {"type": "compaction", "input_tokens": 500, "output_tokens": 50},
        {"type": "advisor_message", "model": "wise", "input_tokens": 70, "output_tokens": 7},
    ]
    usage = {"input_token_count": 10, "output_token_count": 1, "iterations": steps}
    events = metered({"model": "m", "usage": usage}, event_id="1")
    assert [(e.event_id, e.model, *counts(e)[:2]) for e in events] == [
        ("1", "m", 510, 51),
        ("1:advisor0", "wise", 70, 7),
    ]


@pytest.mark.parametrize(("count", "flag"), [(100, None), (101, "further_iterations")])
def test_advisors_past_the_limit_are_flagged_and_other_steps_take_no_room(count, flag):
    turn = [
        {"type": "message", "input_tokens": 10, "output_tokens": 1},
        {"type": "advisor_message", "model": "wise", "input_tokens": 70, "output_tokens": 7},
    ]
    usage = {"input_tokens": 10, "output_tokens": 1, "iterations": turn * count}
    _, *advisors = metered({"model": "m", "usage": usage})
    assert [advisor.unpriced_usage for advisor in advisors] == [None] * 99 + [flag]


@pytest.mark.parametrize(("own_key", "cost"), [(False, 0.25), (True, 1.25)])
def test_openrouters_charge_is_the_cost(own_key, cost):
    usage = {"prompt_tokens": 1, "cost": 0.25, "cost_details": {"upstream_inference_cost": 1}}
    assert metered({"usage": usage | {"is_byok": own_key}})[0].cost_usd == cost


def test_an_error_inside_a_stream_is_an_error_event():
    assert metered(b": comment\n\n", sse({"error": {"code": 400, "message": "a prompt"}})) == [
        InferenceError(error_type="400")
    ]


def post(gateway, body, **query):
    content = body if isinstance(body, bytes) else json.dumps(body)
    return gateway.http.post("/v1/usage", params=query, content=content)


@pytest.mark.slow
def test_every_recording_is_stored_once_by_a_live_gateway(gateway):
    recordings, inputs = responses() + streams(), 0
    for number, recording in enumerate(recordings):
        query = {"provider": recording.provider, "model": recording.model, "event_id": number}
        reply = post(gateway, recording.body, **query).raise_for_status().json()
        assert (reply["accepted"], reply["rejected"]) == (len(reply["events"]), [])
        inputs += sum(event.get("input_tokens", 0) for event in reply["events"])
    assert post(gateway, recording.body, **query).json()["duplicates"] == 1
    report = gateway.spend()
    assert report["total_input_tokens"] == inputs
    assert report["unpriced_requests"] < len(recordings) * 0.05


def test_cache_writes_are_charged_once(start_gateway):
    gateway = start_gateway(prices=PRICES)
    usage = {"input_tokens": 3, "cache_creation_input_tokens": 12304, "output_tokens": 550}
    post(gateway, {"model": "m", "usage": usage})
    assert gateway.spend()["total_spend_usdc"] == 0.054399


def test_reasoning_is_inside_the_output_and_zeros_are_no_estimate(start_gateway):
    gateway = start_gateway(prices=PRICES)
    post(gateway, {"model": "m", "usage": {"prompt_tokens": 0, "completion_tokens": 0}})
    report = gateway.spend()
    assert [report[f"{k}_requests"] for k in ("total", "estimated", "unpriced")] == [1, 0, 0]
    usage = {"prompt_tokens": 0, "completion_tokens": 1970}
    post(gateway, {"usage": usage | {"completion_tokens_details": {"reasoning_tokens": 956}}})
    assert gateway.spend()["total_output_tokens"] == 1970


def test_two_calls_with_one_response_id_are_two_charges(gateway):
    for _ in range(2):
        post(gateway, {"id": "chatcmpl-213", "usage": {"prompt_tokens": 5}})
    assert gateway.spend()["total_input_tokens"] == 10


def test_a_body_that_is_no_response_is_refused_with_the_cause(gateway):
    assert "no usage" in post(gateway, b"<html>").json()["error"]["message"]
