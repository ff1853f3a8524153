"""Tells which of a provider's routes cost nothing, and which may be called with the gateway's key.

Each pattern covers the whole path as it is sent upstream. So no `..`, `;`, `#` or escape can make
the upstream see another route than the one that was checked.
"""

import re
from collections.abc import Iterable

from gateway.usage.exchange import is_model_call

_NAME = r"[A-Za-z0-9_][A-Za-z0-9_.@:-]*"
_BASE = (
    r"(/(v\d[a-z0-9]*|api|openai|anthropic|beta|inference|compatibility|compatible-mode))*"
    rf"(/deployments/{_NAME}|/models|/projects/{_NAME}/locations/{_NAME}(/endpoints/{_NAME})?)?"
)
_GOOGLE_MODEL = rf"(/publishers/{_NAME})?/models/[A-Za-z0-9_][A-Za-z0-9_.@-]*:"
_BEDROCK_MODEL = rf"/model/{_NAME}(%2[Ff]{_NAME})?/"  # an ARN has one slash


def _routes(*endings: str) -> re.Pattern[str]:
    return re.compile(rf"{_BASE}({'|'.join(endings)})/?")


_INFERENCE = _routes(
    r"/((chat/|fim/)?completions|responses(/compact)?|embeddings|messages|interactions|decisions)",
    r"/(images/(generations|edits|variations)|audio/(transcriptions|translations|speech))",
    r"/(chat|generate|embed|rerank|ocr)",
    _GOOGLE_MODEL + r"(generateContent|streamGenerateContent|rawPredict|streamRawPredict)",
    _GOOGLE_MODEL + r"(embedContent|batchEmbedContents|predict)",
    _BEDROCK_MODEL + r"(converse|converse-stream|invoke|invoke-with-response-stream)",
)
_TOKEN_COUNT = _routes(
    r"/(messages/count_tokens|responses/input_tokens|tokenize|detokenize|tokenize-text)",
    _GOOGLE_MODEL + r"(countTokens|computeTokens)",
    r"/publishers/anthropic/models/count-tokens:rawPredict",
    _BEDROCK_MODEL + r"count-tokens",
)
_CANCEL = re.compile(rf"(/{_NAME})+[/:]cancel/?")


def costs_nothing(path: str) -> bool:
    """Return whether a POST to the path only counts tokens or cancels something."""
    path = _with_colons(path)
    return bool(_TOKEN_COUNT.fullmatch(path) or _CANCEL.fullmatch(path))


def may_use_key(method: str, path: str, allowed: Iterable[str]) -> bool:
    """Return whether a request may be sent with the provider's key that the gateway holds.

    `allowed` has further routes, such as `GET /v1/files/*`, where `*` stands for one name.
    """
    path = _with_colons(path)
    if method == "POST" and _TOKEN_COUNT.fullmatch(path):
        return True
    if is_model_call(method, path) and _INFERENCE.fullmatch(path):
        return True
    patterns = (_NAME.join(map(re.escape, route.split("*"))) for route in allowed)
    return any(re.fullmatch(pattern, f"{method} {path}") for pattern in patterns)


def _with_colons(path: str) -> str:
    return re.sub("%3[Aa]", ":", path).replace("%40", "@")
