"""The names of providers and models: which spellings mean the same, and how they lead to a price."""

import re
from functools import lru_cache
from typing import NamedTuple


class Rewrite(NamedTuple):
    """A part of a name to replace, and the host that a name of that form shows."""

    pattern: re.Pattern[str]
    replacement: str = ""
    host: str | None = None


_BEDROCK_PROFILE = r"(?:global|us|us-gov|eu|apac|au|jp|ca|in)\."
_BEDROCK_VENDOR = (
    r"(?:ai21|amazon|anthropic|cohere|deepseek|google|meta|mistral|moonshotai|nvidia|openai|qwen"
    r"|writer|xai|zai)\."
)
_VERTEX_PROJECT = r"projects/[^/]+/locations/"

REWRITES = (
    # A context window: claude-opus-4-6[1m].
    Rewrite(re.compile(r"\[\w+\]$")),
    Rewrite(re.compile(r"^models/")),
    # An application profile's ARN does not name its model, so it has no rule.
    Rewrite(
        re.compile(r"^arn:aws[\w-]*:bedrock:[\w-]*:\d*:(?:inference-profile|foundation-model)/"),
        host="aws",
    ),
    Rewrite(re.compile(rf"^(?=(?:{_BEDROCK_PROFILE})?{_BEDROCK_VENDOR})"), host="aws"),
    # Claude costs more at Vertex's regional endpoints than at the global one.
    Rewrite(
        re.compile(rf"^{_VERTEX_PROJECT}(?P<region>[^/]+)/publishers/anthropic/models/"),
        host="vertex",
    ),
    Rewrite(re.compile(rf"^(?:{_VERTEX_PROJECT}[^/]+/)?publishers/[^/]+/models/"), host="vertex"),
    Rewrite(re.compile(r"^(?=claude-[^/]*@\d{8}$)"), host="vertex"),
    # A fine-tune costs the same whoever owns it. Azure spells it BASE.ft-ID.
    Rewrite(re.compile(r"^(ft:[^:]+):.*"), r"\1"),
    Rewrite(re.compile(r"\.ft-.*"), ".ft-"),
    # Azure's names cannot hold a dot.
    Rewrite(re.compile(r"^gpt-35-"), "gpt-3.5-"),
)
"""The rewrites, which are applied in this order."""

MAKERS = {
    "openai": re.compile(r"text-embedding-|ft:|chatgpt-|codex-|computer-use|\w+-moderation-"),
    "google": re.compile(r"text-embedding-"),
    "perplexity": re.compile(r"sonar"),
    "cohere": re.compile(r"embed-|rerank-"),
}
"""How the names of a maker's models start, where the list's own rule leaves them out."""

UNKNOWN = "unknown"
_PROVIDER_SPELLINGS = {
    "openrouter": re.compile(r"open.?router"),
    "azure": re.compile(r"az(ure|\.)|microsoft"),
    "aws": re.compile(r"aws|amazon|bedrock"),
    "google": re.compile(r"google|gcp|gemini|vertex"),
    "openai": re.compile(r"(text-completion-|aiohttp_)?open.?ai(\b|_(chat|responses))|chatgpt$"),
    "anthropic": re.compile(r"anthropic(?!.(vertex|bedrock))"),
    "x-ai": re.compile(r"x[-_]?ai(?![a-z])"),
    "cohere": re.compile(r"cohere"),
    "databricks": re.compile(r"databricks"),
    "fireworks": re.compile(r"fireworks"),
    "github-copilot": re.compile(r"github.?copilot"),
    "mistral": re.compile(r"mistral|(text-completion-)?codestral"),
    "moonshotai": re.compile(r"moonshot"),
    "novita": re.compile(r"novita"),
    "perplexity": re.compile(r"perplexity"),
    "together": re.compile(r"together"),
    "voyageai": re.compile(r"voyage"),
    "zai": re.compile(r"z[-_.]?ai(?![a-z])"),
    "zhipuai": re.compile(r"zhipu|bigmodel"),
}
"""The price list's id for the providers whose names start like this."""

MODEL_OWNERS = ("microsoft",)
"""Prefixes that say whose open weights a model has, as in `microsoft/phi-4`, and not who sells it."""

CLIENT_APIS = ("openai", "anthropic")
"""Providers that instrumentations name after the client library, whoever serves the call."""

SELF_HOSTED = ("ollama", "vllm", "hosted_vllm", "lmstudio", "lm_studio", "llama", "sglang", "local")
"""Servers that run models under the makers' names, but not at the makers' prices."""

ROUTES = ("litellm", "litellm_proxy", "converse", "invoke", "responses")
"""Prefixes that say how a call travels, and nothing about its price."""

PREFIX = re.compile(r"([^/:]+)[/:](.+)")
"""A router's prefix and the rest, as in `vertex_ai/gemini-2.5-pro` and `openai:gpt-5`."""

_BEDROCK_PREFIX = re.compile(rf"^(?:{_BEDROCK_PROFILE})?(?:{_BEDROCK_VENDOR})?")
_ROUTE = re.compile(r"^(.*/)?((openai|anthropic|openrouter|azure):)?(\w+\.)*(?=[a-z])|^.*/")
_RELEASE = re.compile(
    r"([-@](\d{4}-\d\d-\d\d|\d{8}(-v\d)?|[01]\d[0-3]\d|latest)|(-v\d)?:\d)*(:[a-z]+)?(\[\w+\])?$"
)
_PUNCTUATION = re.compile(r"[\s._:]+")
_VERSION_FIRST = re.compile(r"^claude-(\d(?:-\d)?)-([a-z]+)")
_ONE_PRICE_FAMILY = re.compile(r"(?:omni|text)-(moderation)\b|(gemma-3n?)-e?\d+b-it$")
_RELEASE_WORD = re.compile(
    r"(?:\d{2,}|0|v\d[\d.]*|latest|preview|exp|default|instruct|customtools|native|audio|)"
    r"(?::\d+k?)*"
)


def provider_id(name: str | None) -> str:
    """Return one spelling of a provider's name, such as `aws` for `Amazon Web Services`."""
    plain = plain_name(name)
    known = (found for found, pattern in _PROVIDER_SPELLINGS.items() if pattern.match(plain))
    return next(known, plain or UNKNOWN)


@lru_cache(4096)
def base_model(name: str) -> str:
    """Return what the spellings and the dated releases of one model have in common.

    `Claude Sonnet 4.5` and `anthropic/claude-4.5-sonnet-20250929` both give `claude-sonnet-4-5`.
    Fine-tunes of one model stay apart.
    """
    name = _RELEASE.sub("", _ROUTE.sub("", plain_name(name)), 1)
    return _VERSION_FIRST.sub(r"claude-\2-\1", _PUNCTUATION.sub("-", name))


def stem(name: str) -> str:
    """Return a name without the words that only tell one release of a model from another.

    The list matches many names by their start or a part, which would give `gpt-5-nano-finance`
    the price of `gpt-5-nano`. A name takes an entry's price only if their stems are equal too.
    """
    family = _ONE_PRICE_FAMILY.match(name)
    if family:
        return family[1] or family[2]
    words = _BEDROCK_PREFIX.sub("", name).replace("@", "-").split("-")
    while words and _RELEASE_WORD.fullmatch(words[-1]):
        words.pop()
    return "-".join(words)


def plain_name(name: str | None) -> str:
    """Return a name as it is compared: in lower case, with nothing around it."""
    return (name or "").strip().lower().removeprefix("'")  # a CSV export's guard against formulas
