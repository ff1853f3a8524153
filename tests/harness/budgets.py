"""Budgets to configure, ways to spend and ask, and a webhook that listens."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from gateway import InferenceEnd
from tests.harness import NOW, wait_for

DAY = 86_400
ACTIVE = {"blocked": False, "status": "active", "reason": None}
COMPLETIONS = "/proxy/openai/v1/chat/completions"
PRICES = {"house": {"input": 0, "output": 100}}
CALL = {"model": "house", "messages": [], "max_tokens": 2000}
"""A request that can cost $0.20 at `PRICES`."""


def reply_costing(usd):
    usage = {"prompt_tokens": 10, "completion_tokens": round(usd * 10_000)}
    reply = {"object": "chat.completion", "model": "house", "choices": [], "usage": usage}
    return json.dumps(reply).encode()


def office_hours(days, usd=10, hours_ahead=0, **fields):
    """Calls from 08:00 to 18:00 on the days up to NOW: `usd` a weekday, and a tenth on others."""
    calls = []
    for at in range(int(NOW) - days * DAY - DAY // 2, int(NOW), 3600):
        local = time.gmtime(at + hours_ahead * 3600)
        if 8 <= local.tm_hour < 18:
            cost = usd / (100 if local.tm_wday >= 5 else 10)
            calls.append(InferenceEnd(timestamp=at * 1000 + 1000, cost_usd=cost, **fields))
    return calls


def budget(mode="hard_stop", **more):
    return {"tenant": "acme", "period": "day", "limit_usd": 1, "mode": mode, **more}


def charge(gateway, usd, tenant_id="acme", **fields):
    assert gateway.publish(InferenceEnd(tenant_id=tenant_id, cost_usd=usd, **fields)).accepted == 1


def ask(gateway, tenant="acme", **question):
    reply = gateway.http.post("/api/gate", json={"tenantId": tenant, **question})
    return reply.raise_for_status().json()


def states(gateway):
    return gateway.http.get("/v1/budgets").json()["budgets"]


def spends(gateway):
    return [state["spend_usd"] for state in states(gateway)]


def resume(gateway, **who):
    return gateway.http.post("/v1/budgets/resume", json=who or {"tenant_id": "acme"})


def void(gateway, event_id):
    request = {"event_id": event_id, "tenant": "acme", "apply": True}
    gateway.http.post("/v1/corrections/void", json=request).raise_for_status()


class Webhook:
    """Answers with `status`, and keeps in `heard` the bodies that it answered with 200."""

    def __init__(self):
        self.heard, self.attempts, self.status = [], 0, 200
        self.forbidden = None  # bytes for which a firewall would answer 403
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body, status = self.rfile.read(int(self.headers["content-length"])), hook.status
                if hook.forbidden and hook.forbidden in body:
                    status = 403
                if status == 200:
                    hook.heard.append(json.loads(body))
                hook.attempts += 1
                self.send_response(status)
                self.send_header("location", "/elsewhere")
                self.end_headers()

            def do_GET(self):
                self.send_response(200)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/T1/hook-secret"
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def wait(self, count):
        wait_for(lambda: len(self.heard) >= count)
        return self.heard

    def close(self):
        self._server.shutdown()
        self._server.server_close()
