"""A loopback provider that answers real SDKs, and keeps the true total of what it served.

It speaks OpenAI's chat and Responses APIs, Anthropic's messages, Gemini and Bedrock's Converse,
whole and streamed. The request chooses the answer:

- One that holds `FAIL` gets a 400, which no SDK retries.
- One that offers tools, and has no tool's result yet, gets a call of the first, without arguments.
- Identical requests get identical counts under different ids. Other requests get other counts.
"""

import json
import threading
import time
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import unquote

from tests.harness.mock_replies import APIS, Call

FAIL = "please-fail"


class Model(NamedTuple):
    """A model's name in replies, and its list prices in US dollars for a million tokens."""

    snapshot: str
    input: str
    cache_read: str
    cache_write: str
    output: str


_BEDROCK_CLAUDE = "global.anthropic.claude-haiku-4-5-20251001-v1:0"
MODELS = {
    _BEDROCK_CLAUDE: Model(_BEDROCK_CLAUDE, "1", "0.1", "1.25", "5"),
    "gpt-5-mini": Model("gpt-5-mini-2025-08-07", "0.25", "0.025", "0", "2"),
    "claude-haiku-4-5": Model("claude-haiku-4-5-20251001", "1", "0.1", "1.25", "5"),
    "gemini-2.5-flash": Model("gemini-2.5-flash", "0.3", "0.03", "0", "2.5"),
}


class Totals(NamedTuple):
    """Input includes the cache's reads and writes, and output includes the reasoning."""

    calls: int
    errors: int
    input: int
    cache_read: int
    cache_write: int
    output: int
    cost_usd: Decimal


def cost_usd(call):
    model = next(model for model in MODELS.values() if model.snapshot == call.model)
    fresh = call.input - call.cache_read - call.cache_write
    return (
        fresh * Decimal(model.input)
        + call.cache_read * Decimal(model.cache_read)
        + call.cache_write * Decimal(model.cache_write)
        + call.output * Decimal(model.output)
    ) / 1_000_000


class _Server(ThreadingHTTPServer):
    request_queue_size = 1024  # for calls in parallel


class MockProvider:
    """Serves `MODELS` at `url`. Each answer takes `seconds`, so that parallel calls overlap."""

    def __init__(self, seconds=0.0, calls_tools=True):
        self._calls_tools = calls_tools
        self.calls = []
        self._requests = {}
        self._lock = threading.Lock()
        answer = self._answer

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def do_POST(self):
                body = self.rfile.read(int(self.headers["content-length"]))
                status, content_type, chunks = answer(self.path.partition("?")[0], body.decode())
                time.sleep(seconds)
                self.send_response(status)
                self.send_header("content-type", content_type)
                self.send_header("transfer-encoding", "chunked")
                self.end_headers()
                for chunk in (*chunks, b""):
                    self.wfile.write(b"%x\r\n%s\r\n" % (len(chunk), chunk))

            def log_message(self, *_):
                pass

        self._server = _Server(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def totals(self):
        served = [call for call in self.calls if not call.failed]
        return Totals(
            calls=len(served),
            errors=len(self.calls) - len(served),
            input=sum(call.input for call in served),
            cache_read=sum(call.cache_read for call in served),
            cache_write=sum(call.cache_write for call in served),
            output=sum(call.output for call in served),
            cost_usd=sum(map(cost_usd, served), Decimal(0)),
        )

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def _answer(self, path, body):
        api = next((api for api in APIS if path.endswith(api.paths)), None)
        request = json.loads(body)
        model = request.get("model") or path.rpartition("/")[2].partition(":")[0]
        if path.startswith("/model/"):
            model = unquote(path.split("/")[2])
        if api is None or model not in MODELS:
            return _whole(404, {"error": {"message": f"The mock has no {model} at {path}."}})
        with self._lock:
            step = self._requests.setdefault((path, body), len(self._requests))
            call = Call(api.name, len(self.calls) + 1, model, failed=FAIL in body)
            if not call.failed:
                call = call._replace(model=MODELS[model].snapshot, **_counts(api, step))
            self.calls.append(call)
        if call.failed:
            return _whole(400, api.error)
        wants_tool = self._calls_tools and request.get("tools") and api.tool_result not in body
        tool = api.tool_name(request["tools"][0]) if wants_tool else None
        if path.endswith("/converse-stream"):
            return 200, "application/vnd.amazon.eventstream", list(api.stream(call, tool, request))
        if request.get("stream") or path.endswith(":streamGenerateContent"):
            return 200, "text/event-stream", list(api.stream(call, tool, request))
        return _whole(200, api.whole(call, tool))


def _counts(api, step):
    is_anthropic = api.name == "messages"  # it alone reports writes, and it reports no reasoning
    return {
        "input": 3000 + 37 * step,
        "cache_read": 1024 + 11 * step,
        "cache_write": 500 + 7 * step if is_anthropic else 0,
        "output": 400 + 13 * step,
        "reasoning": 0 if is_anthropic else 250 + 5 * step,
    }


def _whole(status, body):
    return status, "application/json", [json.dumps(body).encode()]
