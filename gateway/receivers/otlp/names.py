"""Turns emitters' names for providers, models and responses into the providers' own."""

import base64
import re
from functools import lru_cache

from gateway.prices.bundled import find_listing
from gateway.prices.listing import VERTEX
from gateway.prices.names import provider_id
from gateway.receivers.otlp.emitters import EMITTERS
from gateway.usage.values import as_text

_PROVIDERS = {
    spelling: provider
    for emitter in EMITTERS
    for provider, spellings in emitter.providers.items()
    for spelling in spellings.split()
}
SPAN_PROVIDERS = {
    name: provider for emitter in EMITTERS for name, provider in emitter.span_providers.items()
}
_VERTEX_AI = re.compile(r"vertex[-_]ai|google[-_.]vertex")
_API_SUFFIX = re.compile(r"\.(chat|completion|responses|messages|embeddings?)$")
_CALL_NAMES = ("chat ", "generate_content ", "text_completion ", "embeddings ")
_MAX_ID_CHARACTERS = 200
_FRAMEWORK_IDS = ("aitxt-", "aiobj-", "lc_run-", "run-")
_UUID_ID = re.compile(r"(chatcmpl-)?[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_WRAPPED_ID = "resp_" + base64.b64encode(b"litellm:c").decode()
_LEADING_ID = re.compile(r'\{"id": ?"((?:chatcmpl-|resp_|msg_)[\w=-]+)"')


def provider_name(value: object) -> str | None:
    """Return the price list's name for a provider, or "" for the name of a framework."""
    text = as_text(value)
    if text is None:
        return None
    name = _API_SUFFIX.sub("", text.strip('"').lower())  # Langfuse sends it as JSON.
    return _PROVIDERS.get(name.partition(".")[0], name and provider_id(name))


def platform_of(provider: object) -> str | None:
    """Return the region that marks a call to Vertex AI, whose rates are not the Gemini API's.

    OpenInference says `vertexai` of both, and Google ADK `gcp.vertex.agent`, so neither counts.
    """
    return VERTEX if _VERTEX_AI.search(str(provider)) else None


def model_name(value: object) -> str | None:
    """Return a model's name without the prefix that Gemini's API gives it."""
    text = as_text(value)
    return text and text.removeprefix("models/")


def without_provider(model: str, provider: str | None) -> str:
    """Return a model's name without a leading `provider/`."""
    prefix, _, rest = model.partition("/")
    return rest if rest and provider_name(prefix) == provider else model


@lru_cache(1024)
def maker_of(model: str) -> str | None:
    """Return the provider under which the price list has a model, if it has it."""
    listing = find_listing("", model.lower())
    return listing.provider.id if listing else None


def model_in_span_name(name: str) -> str | None:
    """Return the model in a span name such as "chat gpt-5", if the price list has it."""
    if not name.startswith(_CALL_NAMES):
        return None
    model = name.partition(" ")[2][:_MAX_ID_CHARACTERS]
    return model if maker_of(model) else None


def response_id(value: object) -> str | None:
    """Return the provider's id for a response, or None if a framework made it up."""
    if not isinstance(value, str) or value.startswith(_FRAMEWORK_IDS):
        return None
    if value.startswith(_WRAPPED_ID):
        value = _unwrapped(value)
    # An id that the pipeline would reject must not cost the call its place in the ledger.
    return value if 0 < len(value) <= _MAX_ID_CHARACTERS and value.isascii() else None


def completion_id(value: object) -> str | None:
    """Return a server's request id if it is also the id that the client sees in the response."""
    return response_id(value) if str(value).startswith("chatcmpl-") else None


def leading_id(body: object) -> str | None:
    """Return the id at the start of a response's JSON text, without parsing the rest."""
    found = _LEADING_ID.match(body) if isinstance(body, str) else None
    return response_id(found[1]) if found else None


def is_uuid(identifier: str) -> bool:
    """Return whether an id has the form that LiteLLM gives to responses in place of their own."""
    return _UUID_ID.fullmatch(identifier) is not None


def _unwrapped(identifier: str) -> str:
    """Return the provider's id that LiteLLM encoded in its own, or "" if there is none."""
    try:
        fields = base64.b64decode(identifier.removeprefix("resp_")).decode()
    except ValueError:
        return ""
    return fields.partition(";response_id:")[2]
