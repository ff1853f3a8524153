"""The proxy's routes: who is calling, whether they may, and what is recorded."""

import asyncio
import time
import uuid
from collections.abc import Mapping
from typing import TYPE_CHECKING

from msgspec.structs import replace
from starlette.requests import Request
from starlette.responses import Response

from gateway.access import Caller, Permission
from gateway.budgets.rules import Who
from gateway.budgets.stops import Stops
from gateway.clock import Clock
from gateway.errors import BadRequestError, BusyError, NotFoundError, ShuttingDownError
from gateway.events.types import DEFAULT_TENANT
from gateway.metrics.catalogue import PROXY_CALLS
from gateway.metrics.store import MetricStore
from gateway.pipeline.validate import MAX_TEXT_BYTES
from gateway.proxy.messages import Upstream, asking_for_usage, forwarded_headers, target_url
from gateway.proxy.recorder import Recorder
from gateway.text import excerpt
from gateway.transport.body import read_raw_body
from gateway.transport.routes import Route
from gateway.usage.exchange import Exchange, is_model_call
from gateway.usage.refusals import budget_refusal

if TYPE_CHECKING:
    from gateway.proxy.relay import Relay

MAX_BODY_BYTES = 64 * 2**20
MAX_CALLS = 2048
MAX_HELD_BYTES = 512 * 2**20
_CATCH_UP_SECONDS = 0.25
_LAST_COMMIT_SECONDS = 5


class Proxy:
    def __init__(
        self,
        upstreams: Mapping[str, Upstream],
        silence_seconds: float,
        stops: Stops,
        recorder: Recorder,
        store: MetricStore,
        clock: Clock,
    ) -> None:
        self._upstreams = upstreams
        self._stops = stops
        self._recorder = recorder
        self._store = store
        self._clock = clock
        self._open: set[Relay] = set()
        self._held_bytes = 0
        self._closing = False
        if upstreams:  # a gateway without any does not load an HTTP client
            from gateway.proxy import relay

            self._relay, self._session = relay, relay.open_session(silence_seconds)

    def routes(self) -> list[Route]:
        path, anything = "/proxy/{upstream}/{path:path}", {"*/*": bytes}
        summary = "Relay a request to a configured upstream. The gateway's key goes in x-bardo-key."
        return [
            Route(method, path, Permission.WRITE, self._serve, summary, anything, find_key=_key)
            for method in ("POST", "GET", "PUT", "PATCH", "DELETE")
        ]

    async def close(self, grace_seconds: float) -> None:
        """Lets calls finish, then cuts off the rest, and records them all."""
        self._closing, give_up = True, time.monotonic() + grace_seconds
        while self._open and time.monotonic() < give_up:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        for relay in list(self._open):
            relay.cut_off()
            self._end(relay, None)
        await self._recorder.close(_LAST_COMMIT_SECONDS)
        if self._upstreams:
            await self._session.close()

    async def _serve(self, request: Request, caller: Caller) -> Response:
        name, _, rest = request.scope["raw_path"].decode().removeprefix("/proxy/").partition("/")
        if (upstream := self._upstreams.get(name)) is None:
            raise NotFoundError(f"no upstream {excerpt(name)} is in [proxy.upstreams]")
        path, who = f"/{rest}", _who(request, caller)
        url = target_url(upstream, path, request.scope["query_string"].decode("latin-1"))
        body = await read_raw_body(request, MAX_BODY_BYTES)
        if request.method == "POST" and (refusal := await self._refusal(who, upstream, path)):
            return refusal
        if self._closing:
            raise ShuttingDownError("the gateway is shutting down; send the call again")
        if len(self._open) >= MAX_CALLS or self._held_bytes + len(body) > MAX_HELD_BYTES:
            raise BusyError("the proxy has too many calls in flight; try again")

        exchange = changed = None
        if is_model_call(request.method, path):
            changed = asking_for_usage(path, body) if upstream.include_usage else None
            known = {**who._asdict(), "provider": upstream.provider, "event_id": str(uuid.uuid4())}
            known["traceparent"] = request.headers.get("traceparent", "")[:55] or None
            exchange = Exchange(path, changed or body, known)
        headers = forwarded_headers(request.scope["headers"], may_compress=not changed)
        outbound = self._relay.Outbound(
            name, request.method, url, headers, changed or body, bool(changed), exchange
        )
        self._open.add(relay := self._relay.Relay(self._session, outbound, self._end))
        self._held_bytes += len(outbound.body)
        return relay

    async def _refusal(self, who: Who, upstream: Upstream, path: str) -> Response | None:
        if self._stops.is_limited(who):
            await self._recorder.catch_up(_CATCH_UP_SECONDS)
        if not (verdict := self._stops.check(who)).blocked:
            return None
        self._store.count(PROXY_CALLS, "blocked")
        reason, wait = verdict.reason or "", verdict.retry_after_seconds
        headers, body = budget_refusal(upstream.provider, path, reason, wait)
        return Response(body, 429, headers)

    def _end(self, relay: "Relay", error_type: str | None) -> None:
        if relay not in self._open:
            return
        self._open.remove(relay)
        self._held_bytes -= len(relay.request.body)
        self._store.count(PROXY_CALLS, "failed" if error_type else "relayed")
        if exchange := relay.request.exchange:
            now = round(self._clock() * 1000)
            self._recorder.record([replace(e, timestamp=now) for e in exchange.finish(error_type)])


async def _key(request: Request) -> str | None:
    """Authorization carries the provider's key."""
    return request.headers.get("x-bardo-key", "").removeprefix("Bearer ").strip()


def _who(request: Request, caller: Caller) -> Who:
    def header(name: str) -> str | None:
        text = request.headers.get(f"x-bardo-{name}", "").encode("latin-1").decode(errors="replace")
        if len(text.encode()) > MAX_TEXT_BYTES:
            raise BadRequestError(f"x-bardo-{name} is over {MAX_TEXT_BYTES} bytes")
        return text or None

    tenant = caller.tenant_for(header("tenant") or caller.tenant) or DEFAULT_TENANT
    return Who(tenant, header("golem"), header("feature"))
