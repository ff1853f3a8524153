"""Prices in columns, against genai-prices' own arithmetic."""

import re
from datetime import UTC, datetime

import pytest
from genai_prices import Usage, calc_price
from genai_prices.data import providers
from genai_prices.data_units import unit_data
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from gateway import InferenceEnd
from gateway.events.batch import EventBatch
from gateway.pipeline.prepare import prepare
from gateway.pipeline.price import Pricer
from gateway.prices.units import EXTRA_UNITS, PRICE_KEYS, TEXT_UNITS

NOW = 1_797_000_000  # December 2026: the list has batch rates from that October on
PRICER = Pricer()
LISTED = [(provider.id, model.id) for provider in providers for model in provider.models]
MAJOR = [pair for pair in LISTED if pair[0] in ("anthropic", "openai", "google", "deepseek")]
CONTEXTS = {None: None, "batch": {"processing": "batch"}, "flex": {"service_tier": "flex"}}
PRICES = {"m": {"input": 3, "output": 15, "cache_read": 0.3, "cache_write": 3.75}}


def has_extra_rates(model):
    prices = vars(model.get_prices(datetime.fromtimestamp(NOW, UTC)))
    return any(prices[key] and PRICE_KEYS[key] not in TEXT_UNITS.values() for key in prices)


EXTRA = [(p.id, m.id) for p in providers for m in p.models if has_extra_rates(m)]
RARE = [
    pair
    for pair in EXTRA
    if re.search("audio|image|live|real|whisper|ocr|tts|sonar|voice", pair[1])
]
MODALITIES = ("audio", "image", "video")


@st.composite
def calls(draw):
    provider, model = draw(st.one_of(map(st.sampled_from, (LISTED, MAJOR, EXTRA, RARE))))
    plain, reads, writes, hourly, outputs = (draw(st.integers(0, 150_000)) for _ in range(5))
    hourly = 0 if "gpt-" in model else hourly  # The list lacks OpenAI's rate for long writes.
    reasoning = draw(st.integers(0, outputs))
    extras = {}
    if draw(st.booleans()):
        extras = {unit: draw(st.integers(0, 3000)) for unit in EXTRA_UNITS}
        del extras["generated_images"]  # The list has no such unit.
        extras["input_document_pages"] += extras["input_annotated_document_pages"]
        extras["input_audio_seconds"] /= 8
        extras["output_audio_seconds"] = (
            0.0 if provider == "groq" else extras["output_audio_seconds"] / 8
        )
        outputs += extras["output_citation_tokens"]
        for kind in MODALITIES:
            plain += extras[f"input_{kind}_tokens"]
            reads += extras[f"cache_{kind}_read_tokens"]
            outputs += extras[f"output_{kind}_tokens"]
            extras[f"input_{kind}_tokens"] += extras[f"cache_{kind}_read_tokens"]
    return InferenceEnd(
        provider=provider,
        model=model,
        timestamp=draw(st.integers(1_700_000_000_000, NOW * 1000) | st.just(NOW * 1000)),
        input_tokens=plain + reads + writes + hourly,
        cache_read_tokens=reads,
        cache_write_tokens=writes + hourly,
        cache_write_1h_tokens=hourly,
        output_tokens=outputs,
        reasoning_tokens=reasoning,
        service_tier=draw(st.sampled_from([None, "batch", "flex"])),
        **extras,
    )


def usage_of(event):
    """Return a call's counts for genai-prices, which wants every overlap stated."""
    counts = {unit: getattr(event, unit, None) or 0 for unit in unit_data if unit != "requests"}
    counts["output_reasoning_tokens"] = event.reasoning_tokens
    counts["audio_seconds"] = counts["input_audio_seconds"] + counts["output_audio_seconds"]
    return Usage(**counts)


def priced(*events):
    return prepare(EventBatch.from_events(events), PRICER, NOW).batch


@settings(max_examples=300)
@given(st.lists(calls(), min_size=1, max_size=12))
def test_columns_give_what_calc_price_gives(events):
    batch = priced(*events)
    sources = batch.column("cost_source").to_pylist()
    assume(set(sources) != {"unpriced"})
    for event, nanos, source in zip(events, batch.numbers("cost_nanos"), sources, strict=True):
        if source != "unpriced":
            expected = calc_price(
                usage_of(event),
                event.model,
                provider_id=event.provider,
                price_context=CONTEXTS[event.service_tier],
                genai_request_timestamp=datetime.fromtimestamp(event.timestamp / 1000, UTC),
            )
            assert nanos == pytest.approx(float(expected.total_price) * 1e9, abs=1), event


def test_cache_writes_take_the_long_context_tier_too():
    call = InferenceEnd(model="claude-sonnet-4-5", input_tokens=210_000, cache_write_tokens=5000)
    assert priced(call).numbers("cost_nanos")[0] == 205_000 * 6000 + 5000 * 7500


def test_a_batch_call_pays_the_batch_rate_and_the_difference_is_its_saving():
    call = InferenceEnd(model="claude-haiku-4-5", input_tokens=1000, service_tier="Batch")
    batch = priced(call)
    assert [batch.numbers(n)[0] for n in ("cost_nanos", "batch_savings_nanos")] == [500_000] * 2


@pytest.mark.parametrize(
    ("provider", "model", "source"),
    [
        ("x_ai", "grok-4", "priced"),
        ("gcp.gen_ai", "models/gemini-2.5-flash", "priced"),
        ("azure.ai.inference", "gpt-4o", "priced"),
        ("ollama", "gpt-4o", "unpriced"),
    ],
)
def test_providers_are_known_by_the_conventions_names(provider, model, source):
    batch = priced(InferenceEnd(provider=provider, model=model, input_tokens=1))
    assert batch.column("cost_source").to_pylist() == [source]


def test_prefix_savings_are_negative_while_the_cache_is_being_written(start_gateway):
    gateway = start_gateway(prices=PRICES)
    gateway.publish(
        InferenceEnd(
            model="m", input_tokens=21_000, cache_read_tokens=1000, cache_write_tokens=20_000
        )
    )
    assert gateway.spend()["savings_prefix_cache"] == -0.0123


def test_a_reported_cost_wins_then_the_config_and_an_unknown_model_stays_unpriced(start_gateway):
    gateway = start_gateway(prices={"gpt-4o": {"input": 1, "output": 1}})
    gateway.publish(
        InferenceEnd(model="gpt-4o", input_tokens=10**6, cost_usd=0),
        InferenceEnd(model="gpt-4o-2024-08-06", input_tokens=10**6),
        InferenceEnd(model="house", input_tokens=10**6),
    )
    report = gateway.spend()
    assert (report["total_spend_usdc"], report["unpriced_requests"]) == (1, 1)
    assert report["total_input_tokens"] == 3 * 10**6
    assert gateway.metric("bardo_gateway_unpriced_events_total", model="house") == 1
