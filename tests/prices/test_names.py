"""Model names as they arrive, and the entries of the price list that they lead to."""

import pytest
from genai_prices.data import providers
from genai_prices.types import ModelInfo

from gateway.prices.bundled import find_listing
from gateway.prices.names import base_model, provider_id

SONNET = "anthropic.claude-sonnet-4-5-20250929-v1:0"
ARN = "arn:aws:bedrock:us-east-1:000000000000:"
VERTEX = "projects/p/locations/global/publishers/"


@pytest.mark.parametrize(
    ("provider", "model", "entry"),
    [
        ("", "openai:gpt-5", "openai/gpt-5"),
        ("", "publishers/google/models/gemini-2.5-flash", "google/gemini-2.5-flash"),
        ("", "sonar-pro", "perplexity/sonar-pro"),
        ("", "text-embedding-3-small", "openai/text-embedding-3-small"),
        ("", f"bedrock/converse/global.{SONNET}", f"aws/global.{SONNET}"),
        ("anthropic", f"jp.{SONNET}", f"aws/regional.{SONNET}"),
        ("", f"{ARN}foundation-model/amazon.nova-lite-v1:0", "aws/amazon.nova-lite-v1:0"),
        ("aws.bedrock", "us.amazon.nova-lite-v1:0:300k", "aws/amazon.nova-lite-v1:0"),
        ("", f"{VERTEX}anthropic/models/claude-haiku-4-5@20251001", "google/claude-haiku-4-5"),
        ("litellm", "litellm_proxy/azure/gpt-4o", "openai/gpt-4o on azure"),
        ("azure", "anthropic/claude-haiku-4-5", "anthropic/claude-haiku-4-5 on azure"),
        ("", "openrouter/openai/gpt-4o-mini", "openrouter/openai/gpt-4o-mini"),
        ("", "google-gla:gemini-2.5-pro", "google/gemini-2.5-pro"),
        ("openai", "gemini-2.5-pro-preview-05-06", "google/gemini-2.5-pro"),
        ("", "gpt-5.2-20251211", "openai/gpt-5.2"),
        ("", "ft:gpt-4o-2024-08-06:acme:support:x1", "openai/ft:gpt-4o"),
        ("azure", "gpt-4o-mini-2024-07-18.ft-0e2", "openai/gpt-4o-mini-2024-07-18.ft- on azure"),
        ("", "omni-moderation-latest", "openai/moderation"),
        ("google", "gemma-3-27b-it", "google/gemma-3"),
    ],
)
def test_a_name_leads_to_its_entry(provider, model, entry):
    assert find_listing(provider, model).name == entry


@pytest.mark.parametrize(
    ("provider", "model"),
    [
        ("azure", "prod-o4-mini"),
        ("azure", "gpt-5-nano-finance"),
        ("azure", "claude-sonnet-4-5-support"),
        ("openai", "my-moderation-bot"),
        ("openai", "ft:gpt-4-0613:acme::x1"),
        ("openai", "ft:gpt-5-nano:acme::x1"),
        ("", "claude-opus-4-10"),
        ("", "deepseek-r1-distill-llama-70b"),
        ("", "deepseek-r1:8b"),
        ("google", "gemini-1.5-pro-tuned"),
        ("", f"{ARN}application-inference-profile/a1b2c3"),
        ("", f"{ARN}custom-model/amazon.nova-lite-v1:0:300k/a1b2c3"),
        ("", "ollama/gpt-4o"),
        ("vllm", "openai/gpt-4o"),
        ("groq", "gpt-4o"),
        ("groq", f"us.{SONNET}"),
    ],
)
def test_a_name_never_takes_a_neighbours_price(provider, model):
    assert find_listing(provider, model) is None


def test_every_listed_id_leads_where_the_list_says():
    for provider in providers:
        for name in (model.id.lower() for model in provider.models):
            expected = provider.find_model(name)
            assert expected is None or find_listing(provider.id, name).model is expected, name


def test_a_new_name_is_compared_with_few_models(monkeypatch):
    compared = []
    monkeypatch.setattr(ModelInfo, "is_match", lambda model, name: compared.append(model))
    for provider in ("", "openrouter", "bedrock", "azure"):
        for name in ("gpt-junk-20260101", "claude-haiku-4-5-20260101"):
            assert find_listing(provider, name) is None
    assert 0 < len(compared) < 20


@pytest.mark.parametrize(
    ("spelling", "provider"),
    [("az.ai.openai", "azure"), ("open_router", "openrouter"), ("x_ai", "x-ai"), ("xai", "x-ai")],
)
def test_prices_and_bills_take_a_spelling_for_the_same_provider(spelling, provider):
    model = {"azure": "gpt-4o", "openrouter": "openai/gpt-4o-mini", "x-ai": "grok-3"}[provider]
    assert find_listing(spelling, model).provider.id == provider_id(spelling) == provider


def test_the_owner_of_open_weights_is_not_taken_for_their_seller():
    assert find_listing("azure", "phi-4")
    assert find_listing("", "microsoft/phi-4") is None


def test_the_spellings_of_a_model_share_a_base_and_no_two_models_do():
    models = [
        [
            f"us.{SONNET}",
            "claude-sonnet-4-5@20250929",
            "claude-sonnet-4-5[1m]",
            "Claude Sonnet 4.5",
        ],
        ["gpt-4o", "openai:gpt-4o", "azure/gpt-4o-2024-08-06", "GPT-4o-latest"],
        ["gpt-4o-mini"],
        ["gpt-4o-2024-08-06.ft-a1"],
        ["ft:gpt-4o-2024-08-06:acme:support:x1"],
        ["ft:gpt-4o-2024-08-06:acme:support:x2"],
        ["us.amazon.nova-lite-v1:0", "amazon.nova-lite-v1:0"],
        ["deepseek-v2"],
        ["deepseek-v3"],
        ["llama3:8b"],
        ["llama3:70b"],
    ]
    bases = [set(map(base_model, spellings)) for spellings in models]
    assert [len(base) for base in bases] == [1] * len(models)
    assert len(set.union(*bases)) == len(models)
