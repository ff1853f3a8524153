"""Conversations that real SDKs hold with the caching provider, through the proxy or the client."""

import json
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import anthropic
import openai

from tests.harness import wait_for
from tests.harness.providers import sdk

MARKER = {"type": "ephemeral"}
MODELS = {"messages": "claude-sonnet-4-5", "chat": "gpt-5", "responses": "gpt-5"}


def text(name, tokens):
    """A text of about that many of the provider's tokens, which starts with its name."""
    return f"{name} ".ljust(4 * tokens, ".")


def tool(api, name):
    schema = {"type": "object", "properties": {}}
    about = {"name": name, "description": text(name, 1500)}
    if api == "messages":
        return about | {"input_schema": schema}
    function = about | {"parameters": schema}
    return {"type": "function"} | ({"function": function} if api == "chat" else function)


class Conversation:
    """Change `system`, `messages` or `options` between turns to change the next request."""

    def __init__(self, route, api="messages", name="a", **options):
        self._route, self.api, self._name = route, api, name
        self.system = text("system", 3000)
        self.messages = []
        self.marks = True
        """Whether Anthropic's breakpoints are set, on the system prompt and the last message."""
        self.options = {"model": MODELS[api], "tools": [tool(api, "search")], **options}

    def add(self, tokens=3000):
        if self.messages:
            self.messages.append({"role": "assistant", "content": "It is sunny."})
        said = text(f"{self._name}{len(self.messages)}", tokens)
        self.messages.append({"role": "user", "content": said})

    def say(self, tokens=3000, *, after=10):
        self._route.clock.now += after
        self.add(tokens)
        self.send()

    def send(self):
        client, messages = self._route.sdk(self.api), list(self.messages)
        if self.api == "messages":
            system = self.system
            if self.marks:
                system = _marked(system)
                messages[-1] = messages[-1] | {"content": _marked(messages[-1]["content"])}
            reply = client.messages.create(
                system=system, messages=messages, max_tokens=99, **self.options
            )
        elif self.api == "chat":
            system = {"role": "system", "content": self.system}
            reply = client.chat.completions.create(messages=[system, *messages], **self.options)
        else:
            reply = client.responses.create(
                instructions=self.system, input=messages, **self.options
            )
        if self.options.get("stream"):
            list(reply)


def _marked(content):
    blocks = [{"type": "text", "text": content}] if isinstance(content, str) else content
    return [*blocks[:-1], blocks[-1] | {"cache_control": MARKER}]


def upstreams(provider, **settings):
    entries = {name: {"url": provider.url, **settings} for name in ("openai", "anthropic")}
    return {"upstreams": entries, "shutdown_seconds": 0}


class Route:
    """The way from the SDKs to a provider: through the proxy, unless a client is instrumented."""

    def __init__(self, gateway, provider, clock, client=None, tenant=None):
        self.gateway, self.provider, self.clock, self._client = gateway, provider, clock, client
        self._tenant = {"tenant": tenant} if tenant else {}
        self._first = len(provider.calls) if tenant else 0
        self._sdks = {}

    @property
    def served(self):
        """The provider's own account of the calls."""
        return self.provider.calls[self._first :]

    def sdk(self, api):
        if api not in self._sdks:
            proxy = f"{self.gateway.url}/proxy/{'anthropic' if api == 'messages' else 'openai'}"
            headers = {f"x-bardo-{name}": value for name, value in self._tenant.items()}
            url = self.provider.url if self._client else proxy
            self._sdks[api] = sdk(url, api, default_headers=headers, http_client=_http(api))
        return self._sdks[api]

    def overlap(self, first, second):
        """Makes the second call while the provider works on the first, and ends them in order."""
        arrived, may_answer = [Event(), Event()], [Event(), Event()]

        def hold():
            turn = int(arrived[0].is_set())
            arrived[turn].set()
            assert may_answer[turn].wait(30)

        self.provider.before_reply = hold
        with ThreadPoolExecutor(2) as pool:
            calls = []
            for send, has_arrived in zip((first, second), arrived, strict=True):
                calls.append(pool.submit(send))
                assert has_arrived.wait(30)
            for call, go in zip(calls, may_answer, strict=True):
                go.set()
                call.result()
        self.provider.before_reply = lambda: None

    def calls(self):
        """The stored calls, in the order that the provider got them."""

        def stored():
            exported = self.gateway.http.get("/v1/analytics/export", params=self._tenant)
            return list(map(json.loads, exported.raise_for_status().iter_lines()))

        assert self._client is None or self._client.flush()
        calls = wait_for(lambda: len(found := stored()) == len(self.served) and found)
        return sorted(calls, key=lambda call: int(call["request_id"].partition("mock")[2]))


def _http(api):
    """Loading the certificate authorities, which loopback does not need, is slower than a test."""
    return (anthropic if api == "messages" else openai).DefaultHttpxClient(verify=False)
