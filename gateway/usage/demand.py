"""What a request asks of a model, read before it is sent and without decoding its prompt."""

from typing import Any, NamedTuple, TypedDict

import msgspec

from gateway.events.flat_json import load_item
from gateway.usage.exchange import models_in
from gateway.usage.values import Json, as_object

_BYTES_PER_TOKEN = 3  # prose has about four, and code and Chinese about three
_MEDIA_BYTES_PER_TOKEN = 200
_STRIDE = 4096
_MOST_OUTPUT_TOKENS = 256_000  # a larger limit is a way of saying that there is none
_MOST_CHOICES = 128
_MOST_MODELS = 9
_SETTINGS = (
    "generationConfig generation_config inferenceConfig textGenerationConfig options".split()
)
_LIMITS = """max_tokens max_completion_tokens max_output_tokens maxOutputTokens maxTokens
    maxTokenCount max_gen_len num_predict""".split()
_CHOICES = "n best_of candidateCount candidate_count".split()
_MEMBERS = ("model", "models", "service_tier", *_SETTINGS, *_LIMITS, *_CHOICES)
_DECODER = msgspec.json.Decoder(
    TypedDict("_Request", dict.fromkeys(_MEMBERS, Any), total=False)  # type: ignore[operator]
)


class Demand(NamedTuple):
    """The models that a request names, and the most tokens that it is likely to use."""

    models: list[str]
    input_tokens: int
    output_tokens: int | None
    """The request's limit for each choice, if it has one."""
    choices: int = 1
    service_tier: str | None = None
    writes_cache: bool = False
    writes_cache_1h: bool = False


def demand_of(path: str, body: bytes) -> Demand:
    """Return what a request asks for. This never raises."""
    try:
        request: Json = _DECODER.decode(body)
    except (msgspec.MsgspecError, UnicodeError, RecursionError):
        request = as_object(load_item(body))
    limit, choices = 0.0, 1.0
    settings = [as_object(value) for name, value in request.items() if name in _SETTINGS]
    for place in (request, *settings):
        for name, value in place.items():
            if name in _LIMITS and isinstance(value, int | float):
                limit = max(limit, value)
            elif name in _CHOICES and isinstance(value, int | float):
                choices = max(choices, value)
    tier, writes_cache = request.get("service_tier"), b'"cache_control"' in body
    return Demand(
        models_in(path, request)[:_MOST_MODELS],
        _input_tokens(body),
        int(min(limit, _MOST_OUTPUT_TOKENS)) or None,
        int(min(choices, _MOST_CHOICES)),
        tier[:32] if isinstance(tier, str) else None,
        writes_cache,
        writes_cache and b'"1h"' in body,
    )


def _input_tokens(body: bytes) -> int:
    media = 0
    for end in range(_STRIDE, len(body), _STRIDE):
        if _is_base64(body[end - _STRIDE : end]):
            media += _STRIDE
    return (len(body) - media) // _BYTES_PER_TOKEN + media // _MEDIA_BYTES_PER_TOKEN


def _is_base64(stretch: bytes) -> bool:
    has_marks = b" " in stretch or b'"' in stretch or b"," in stretch or b"\\" in stretch
    return not has_marks and stretch.isascii() and not stretch.islower()
