"""Conversations that real SDKs hold with the caching provider, through the proxy or the client."""

from tests.harness import wait_for
from tests.harness.providers import sdk, stored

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
        self._route, self._api, self._name = route, api, name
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
        client, messages = self._route.sdk(self._api), list(self.messages)
        if self._api == "messages":
            system = self.system
            if self.marks:
                system = _marked(system)
                messages[-1] = messages[-1] | {"content": _marked(messages[-1]["content"])}
            reply = client.messages.create(
                system=system, messages=messages, max_tokens=99, **self.options
            )
        elif self._api == "chat":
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

    def __init__(self, gateway, provider, clock, client=None):
        self.gateway, self.provider, self.clock, self._client = gateway, provider, clock, client
        self._sdks = {}

    def sdk(self, api):
        if api not in self._sdks:
            proxy = f"{self.gateway.url}/proxy/{'anthropic' if api == 'messages' else 'openai'}"
            self._sdks[api] = sdk(self.provider.url if self._client else proxy, api)
        return self._sdks[api]

    def calls(self):
        """The stored calls, in the order that the provider got them."""
        assert self._client is None or self._client.flush()
        count = len(self.provider.calls)
        calls = wait_for(lambda: len(found := stored(self.gateway)) == count and found)
        return sorted(calls, key=lambda call: int(call["request_id"].partition("mock")[2]))
