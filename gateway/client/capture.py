"""Decides which HTTP requests are calls to a model, and reports those. Nothing here raises."""

import logging
import re
from collections.abc import Callable, Iterable, Mapping
from contextvars import copy_context
from typing import Any, NamedTuple

from msgspec.structs import replace

from gateway.client.call import open_call
from gateway.client.client import Client
from gateway.client.hashing import Prompt, header_values
from gateway.client.threads import in_thread
from gateway.events import InferenceEnd
from gateway.usage.exchange import (
    METERED_HEADER,
    Exchange,
    is_model_call,
    may_show_usage,
    models_named,
)
from gateway.usage.prompt_layouts import layout_of
from gateway.usage.refusals import budget_refusal

log = logging.getLogger("gateway.client")

Hook = tuple[type, str, Callable[..., Any]]
"""A class, the name of one of its methods, and the function that takes the method's place."""
Refusal = tuple[dict[str, str], bytes]

_PROVIDERS = {
    r"(\w+\.)?api\.openai\.com": "openai",
    r"api\.anthropic\.com": "anthropic",
    r".*\.(openai|cognitiveservices|services\.ai)\.azure\.com": "azure",
    r"generativelanguage\.googleapis\.com": "gemini",
    r"([\w-]+-)?aiplatform\.googleapis\.com": "vertex",
    r"aiplatform\.[\w-]+\.rep\.googleapis\.com|[\w.-]+\.prediction\.vertexai\.goog": "vertex",
    r"([\w-]+\.)?bedrock-(runtime|mantle)[\w.-]*\.(amazonaws\.com(\.cn)?|api\.aws)": "bedrock",
    r"api\.deepseek\.com": "deepseek",
    r"api\.groq\.com": "groq",
    r"api\.mistral\.ai": "mistral",
    r"openrouter\.ai": "openrouter",
    r"([\w-]+\.)?api\.x\.ai": "x-ai",
    r"api\.cohere\.(com|ai)": "cohere",
    r"api\.perplexity\.ai": "perplexity",
    r"ollama\.com": "ollama",
    r"api\.arcee\.ai": "arcee",
    r"inference\.baseten\.co": "baseten",
    r"api\.cerebras\.ai": "cerebras",
    r"api\.fireworks\.ai": "fireworks",
    r"api\.minimaxi?\.(com|io)": "minimax",
    r"api\.moonshot\.(ai|cn)": "moonshotai",
    r"api\.novita\.ai": "novita",
    r"oai\.endpoints\.kepler\.ai\.cloud\.ovh\.net": "ovhcloud",
    r"api\.together\.(xyz|ai)": "together",
    r"api\.voyageai\.com": "voyageai",
    r"api\.z\.ai": "zai",
    r"open\.bigmodel\.cn": "zhipuai",
}
_OLLAMA_PORT = 11434
# On any other host: a pattern for the user agent, one for the path, and the provider they show.
_SDKS = (
    (r"OpenAI\w*/Python|^Agents/Python", "", "openai"),
    (r"Anthropic\w*/Python", "", "anthropic"),
    (r"ollama-python/", "", "ollama"),
    (r"google-genai-sdk/|^litellm/", r"/publishers/", "vertex"),
    (r"google-genai-sdk/|^litellm/", r"/models/[^/]+:", "gemini"),
    (r"Botocore/|^litellm/", r"/model/.+/(invoke|converse)", "bedrock"),
    (r"^litellm/", r"/v1/messages$", "anthropic"),
    (r"^litellm/", r"/(completions|responses|embeddings)$", "openai"),
)


class HttpRequest(NamedTuple):
    """A request, as any HTTP library can describe it."""

    method: str
    host: str
    path: str
    headers: Iterable[tuple[Any, Any]]
    body: object
    port: int | None = None


class CapturedCall:
    """An HTTP call to a model that is under way, metered as its response arrives."""

    def __init__(
        self,
        client: Client,
        provider: str,
        path: str,
        body: bytes,
        prompt: Prompt | None,
        *,
        runs_model: bool,
    ) -> None:
        self._runs_model = runs_model
        self._client = client
        self._provider = provider
        self._path = path
        self._body = body
        self._prompt = prompt
        # These are read now, because a stream may well be read after its block has ended.
        self._attribution = client.attribution
        self._enclosing_call = open_call.get() if runs_model else None
        self._context = copy_context()
        known = {**self._attribution, "provider": provider}
        self._exchange = Exchange(path, body, known, runs_model=runs_model)
        self._is_proxied = False
        self.feed, self.feed_eof = self._exchange.feed, self._exchange.feed_eof

    def refusal(self) -> Refusal | None:
        """Return the headers and body of a 429 if a budget is spent, or else None.

        The 429 stands in for the provider's reply. This blocks while the gateway is asked.
        """
        if not self._runs_model:
            return None
        who = dict(self._attribution)
        user = who.get("user_id") or self._exchange.named_user
        if user:
            who["user_id"] = user
        answer = self._client.gate.ask(who)
        if answer.blocked:  # only now is the body worth parsing, to see whether its model is free
            models = models_named(self._path, self._body)
            answer = self._client.gate.ask(who, self._provider, models)
        if not answer.blocked:
            return None
        return budget_refusal(self._provider, self._path, answer.reason, answer.retry_after_seconds)

    async def arefusal(self) -> Refusal | None:
        """Return what `refusal` does, without blocking the event loop."""
        return await in_thread(self.refusal)

    def begin(self, status: int, headers: Mapping[str, str], *, is_decoded: bool = False) -> None:
        """Start metering the response.

        `is_decoded` says that the HTTP library has already undone the content encoding.
        """
        self._is_proxied = METERED_HEADER in headers
        if self._enclosing_call and status < 300 and not self._exchange.is_finished:
            self._enclosing_call.expect(self._exchange)
        encoding = "" if is_decoded else headers.get("content-encoding", "")
        self._exchange.begin(status, encoding, headers)

    def fail(self, error: BaseException) -> None:
        """Finish a call that got no response.

        If the caller gave up, the provider may still charge, so the usage is estimated.
        """
        self.finish(type(error).__name__ if isinstance(error, Exception) else None)

    def finish(self, error_type: str | None = None) -> None:
        """Hand the call's events to the enclosing `Call`, or else to the client.

        Events that the proxy has recorded are not sent again.
        """
        # A response may end in another caller's context, whose attribution is not this call's.
        self._context.copy().run(self._finish, error_type)

    def _finish(self, error_type: str | None) -> None:
        block, is_proxied = self._enclosing_call, self._is_proxied
        if is_proxied and not block:
            return
        events = self._exchange.finish(error_type)
        if self._prompt and events and isinstance(events[0], InferenceEnd):
            events[0] = replace(events[0], message_hashes=self._prompt)
        is_adopted = block and block.adopt(self._exchange, events, is_proxied=is_proxied)
        if not (is_adopted or is_proxied):
            for event in events:
                self._client.emit(event, captured=block is None)


class Capture:
    """The filter that picks the calls to a model out of a process's HTTP requests."""

    def __init__(
        self,
        client: Client,
        hosts: Mapping[str, str],
        hash_secret: str | None,
        *,
        gate: bool,
        hash_prompts: bool,
    ) -> None:
        self._client = client
        self._hosts = {host.lower(): provider for host, provider in hosts.items()}
        self._hash_secret = hash_secret
        self._hashes_prompts = hash_prompts
        self.asks_gate = gate
        self.is_on = True

    def notice(self, request: HttpRequest) -> CapturedCall | None:
        """Start capturing the request if it calls a known provider's model, or else return None."""
        if not self.is_on or not may_show_usage(request.method, request.path):
            return None
        user_agent, credential = header_values(request.headers)
        provider = self._provider(request, user_agent)
        if provider is None:
            return None
        body = request.body
        body = body.encode(errors="replace") if isinstance(body, str) else body
        body, prompt = body if isinstance(body, bytes) else b"", None
        runs_model = is_model_call(request.method, request.path)
        if self._hashes_prompts and runs_model and layout_of(request.path):
            prompt = Prompt(request.path, body, provider, self._hash_secret, credential)
        return CapturedCall(
            self._client, provider, request.path, body, prompt, runs_model=runs_model
        )

    def _provider(self, request: HttpRequest, user_agent: str) -> str | None:
        if provider := self._hosts.get(request.host):
            return provider
        for host, provider in _PROVIDERS.items():
            if re.fullmatch(host, request.host):
                return provider
        if request.port == _OLLAMA_PORT:
            return "ollama"
        for agent, path, provider in _SDKS:
            if re.search(agent, user_agent) and re.search(path, request.path):
                return provider
        return None
