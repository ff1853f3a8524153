"""The proxy's routes: who is calling, whether they may, and what goes upstream."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from starlette.requests import Request
from starlette.responses import Response

from gateway._support.clock import Clock
from gateway._support.text import excerpt
from gateway.access import Caller, Permission
from gateway.access.keys import KEY_PATTERN
from gateway.budgets.enforcement import Refusal
from gateway.budgets.free_models import FreeModels
from gateway.budgets.gatekeeper import Applicant, Gatekeeper
from gateway.budgets.rules import ID_COLUMNS, Selector
from gateway.errors import (
    BadRequestError,
    ForbiddenError,
    GatewayError,
    NotFoundError,
    ShuttingDownError,
    UnauthenticatedError,
    UpgradeDeclinedError,
)
from gateway.events.fields import OWNERS
from gateway.events.headers import header_text
from gateway.events.tags import Tags, from_baggage, pack, unpack
from gateway.events.types import DEFAULT_TENANT
from gateway.metrics.catalogue import PROXY_CALLS
from gateway.metrics.store import MetricStore
from gateway.pipeline.validate import MAX_TEXT_BYTES
from gateway.proxy.admission import Call
from gateway.proxy.diagnostics import LastResponses, Turn, asking_for_diagnostics, can_be_asked
from gateway.proxy.hashing import PromptHasher
from gateway.proxy.messages import (
    Metering,
    Outbound,
    Upstream,
    asking_for_usage,
    forwarded_headers,
    is_signed,
    target_url,
)
from gateway.proxy.paths import may_use_key
from gateway.proxy.recorder import Recorder
from gateway.server.body import decompressed, read_raw_body
from gateway.server.routes import JSON, Route, error_response
from gateway.usage.exchange import Exchange, is_model_call, may_show_usage
from gateway.usage.forms import as_json
from gateway.usage.identity import agent_of, owners_named
from gateway.usage.prompt_layouts import layout_of

if TYPE_CHECKING:
    from gateway.proxy.calls import OpenCalls

MAX_BODY_BYTES = 64 * 2**20
KEY_HEADER = "x-bardo-key"
_CATCH_UP_SECONDS = 0.25


class Proxy:
    """The handler of `/proxy/`, which checks budgets and relays requests to their upstreams."""

    def __init__(
        self,
        upstreams: Mapping[str, Upstream],
        gatekeeper: Gatekeeper,
        free_models: FreeModels,
        silence_seconds: float,
        recorder: Recorder,
        hasher: PromptHasher,
        store: MetricStore,
        clock: Clock,
    ) -> None:
        self.upstreams = upstreams
        """The upstreams by name. A new mapping takes effect with the next request."""
        self._gatekeeper = gatekeeper
        self._free_models = free_models
        self._silence_seconds = silence_seconds
        self._clock = clock
        self._calls: OpenCalls | None = None
        self._is_closed = False
        self._recorder = recorder
        self._hasher = hasher
        self._last_responses = LastResponses()
        self._store = store

    def routes(self) -> list[Route]:
        """Return the proxy's route for each HTTP method that it relays."""
        path, anything = "/proxy/{upstream}/{path:path}", {"*/*": bytes}
        summary = "Relay a request to a configured upstream, whose reply and status pass."
        route = Route(
            "GET",
            path,
            Permission.WRITE,
            self._serve,
            summary,
            anything,
            errors={JSON: dict, **anything},
            on_error=_refuse,
            find_key=_key,
            key_header=KEY_HEADER,
        )
        with_body = (replace(route, method=m, takes=anything) for m in ("POST", "PUT", "PATCH"))
        return [route, *with_body, replace(route, method="DELETE")]

    async def close(self, grace_seconds: float) -> None:
        """Give the calls in flight `grace_seconds` to finish, and record them. It acts once."""
        self._is_closed = True
        calls, self._calls = self._calls, None
        if calls:
            await calls.close(grace_seconds)
        self._hasher.close()

    async def _serve(self, request: Request, caller: Caller) -> Response:
        name, _, rest = request.scope["raw_path"].decode().removeprefix("/proxy/").partition("/")
        upstream, path = self.upstreams.get(name), f"/{rest}"
        if upstream is None:
            raise NotFoundError(f"no upstream {excerpt(name)} is in [proxy.upstreams]")
        if "sec-websocket-key" in request.headers:
            raise UpgradeDeclinedError("the proxy does not relay WebSockets: use HTTP")
        url = target_url(upstream, path, request.scope["query_string"].decode("latin-1"))
        if upstream.key:
            _check_use_of_key(name, upstream, request.method, path, caller)
        owners, tags = _owners(request, caller), _tags(request, caller)
        body = await read_raw_body(request, MAX_BODY_BYTES)
        runs_model, readable = is_model_call(request.method, path), body
        if runs_model:
            readable = await decompressed(request, body, MAX_BODY_BYTES)
            readable = as_json(readable, request.headers.get("content-type", ""))
        call, applicant = Call(upstream.provider, path, readable, self._free_models), None
        for field, value in owners_named(request.headers, readable).items():
            owners[field] = owners[field] or value
        owners["user_id"] = caller.user or owners["user_id"]
        if request.method == "POST":
            who = Selector(*(owners[name] for name in ID_COLUMNS))  # type: ignore[arg-type]
            who = who.with_tags(unpack(pack(tags).tags)) if tags else who
            applicant = self._gatekeeper.applicant(who, caller.key_id, lambda: call.demand().models)
            if applicant.accounts:
                await self._recorder.catch_up(_CATCH_UP_SECONDS)

        self._refuse_if_closed()
        metering = Metering()
        known = _known(request, owners, tags, call)
        if runs_model:
            metering = await self._metering(request, upstream, owners, call)
        if may_show_usage(request.method, path):
            exchange = Exchange(path, readable, known, runs_model=runs_model)
            metering = metering._replace(exchange=exchange)
        may_compress = not (metering.hides_usage or upstream.key)
        headers = forwarded_headers(request.scope["headers"], may_compress=may_compress)
        if upstream.key:
            headers = upstream.key.added_to(headers, upstream.provider, path, request.headers)
        outbound = Outbound(name, request.method, url, headers, body, upstream.key, metering)
        if readable is not body:
            outbound = outbound._replace(unpacked_bytes=len(readable))
        if applicant is None:
            return self._open_calls().begin(outbound)
        return self._admit(applicant, call, outbound, is_agent=bool(agent_of(request.headers)))

    def _admit(
        self, applicant: Applicant, call: Call, outbound: Outbound, *, is_agent: bool
    ) -> Response:
        """Refuse a call, or hold its cost and begin it. It never waits, so no call comes between."""
        admitted = self._gatekeeper.admit(applicant, call)
        if isinstance(admitted, Refusal):
            self._store.count(PROXY_CALLS, "blocked")
            if is_agent and admitted.cause != "in_flight":
                return call.refused_to_agent(admitted, self._gatekeeper.enforcer)
            return call.refused(admitted)
        try:
            metering = outbound.metering._replace(hold=admitted)
            return self._open_calls().begin(outbound._replace(metering=metering))
        except BaseException:
            if admitted:
                admitted.release()
            raise

    async def _metering(
        self,
        request: Request,
        upstream: Upstream,
        owners: Mapping[str, str | None],
        call: Call,
    ) -> Metering:
        path, body = call.path, call.body
        tenant = owners["tenant_id"] or DEFAULT_TENANT
        is_form = request.headers.get("content-type", "").lower().startswith("multipart/")
        may_change = not (is_signed(request.scope["headers"]) or is_form)
        metering = Metering()
        if upstream.hash_prompts and layout_of(path):
            metering = Metering(hash_job=self._hasher.job(tenant, upstream.provider, path, body))
        if upstream.include_usage and may_change and (with_usage := asking_for_usage(path, body)):
            metering = metering._replace(changed_body=with_usage, hides_usage=True)
        elif upstream.cache_diagnostics and may_change and metering.hash_job and can_be_asked(path):
            hashes = (await metering.hash_job.start()).message_hashes or ()
            caller = upstream.url, *owners.values()
            turn = Turn(tenant, caller, bool(owners["thread_id"]), hashes)
            metering = metering._replace(
                changed_body=asking_for_diagnostics(path, body, self._last_responses.before(turn)),
                on_response_id=partial(self._last_responses.note, turn),
            )
        return metering

    def _refuse_if_closed(self) -> None:
        if self._is_closed:
            raise ShuttingDownError("the gateway is shutting down; send the call again")

    def _open_calls(self) -> "OpenCalls":
        self._refuse_if_closed()
        if self._calls is None:
            # Import it here, so that a gateway that relays nothing does not load an HTTP client.
            from gateway.proxy.calls import OpenCalls

            self._calls = OpenCalls(self._silence_seconds, self._recorder, self._store, self._clock)
        return self._calls


def _known(
    request: Request, owners: Mapping[str, str | None], tags: Tags, call: Call
) -> dict[str, object]:
    """Return the fields of the call's events that its request decides."""
    return {
        **owners,
        "tags": tags or None,
        "provider": call.provider,
        "event_id": call.call_id,
        "traceparent": request.headers.get("traceparent", "")[:55] or None,
    }


def _check_use_of_key(
    name: str, upstream: Upstream, method: str, path: str, caller: Caller
) -> None:
    """Raise unless this caller may have the provider's key added to this request."""
    if caller.key_id is None:
        raise UnauthenticatedError(
            f"upstream {name} uses the provider's key, so it needs a gateway key even while the "
            "gateway is open: `bardo-gateway keys create` makes one"
        )
    if not may_use_key(method, path, upstream.allow_routes):
        raise ForbiddenError(
            f"upstream {name} uses the provider's key, so it relays only calls to a model and token "
            f"counts: proxy.upstreams.{name}.allow_routes can allow {method} {excerpt(path)}"
        )


async def _key(request: Request) -> str | None:
    """Return the gateway key from its own header, or else from wherever an SDK put its API key."""
    own = request.headers.get(KEY_HEADER, "").removeprefix("Bearer ").strip()
    if own:
        return own
    texts = " ".join([*request.headers.values(), *request.query_params.values()])
    found = KEY_PATTERN.search(texts)
    return found[0] if found else None


def _refuse(_: Request, error: GatewayError) -> Response:
    if isinstance(error, UnauthenticatedError):
        error = UnauthenticatedError(
            f"{error}. Give a gateway key in the {KEY_HEADER} header, or as the API key if the "
            "upstream has `api_key_env` or needs no key of its own"
        )
    return error_response(error)


def _header(request: Request, name: str) -> str | None:
    """Return one of the gateway's own headers as text, or None if it is absent or empty."""
    sent = request.headers.get(f"x-bardo-{name}", "")
    return header_text(sent.encode("latin-1")) or None


def _tags(request: Request, caller: Caller) -> Tags:
    """Return the key's tags and those of the `x-bardo-tags` headers. No flaw in them stops a call."""
    sent = ",".join(request.headers.getlist("x-bardo-tags"))
    if not sent:
        return caller.tags
    own = from_baggage(header_text(sent.encode("latin-1")))
    both, kept = {**own, **caller.tags}, pack(caller.tags, own).tags
    # Tags past a limit go along, for Data quality to tell of, unless they would oust the key's.
    return both if pack(both).tags == kept else unpack(kept)


def _owners(request: Request, caller: Caller) -> dict[str, str | None]:
    """Return the ids that the call is attributed to, by their fields' names."""

    def short_header(name: str) -> str | None:
        text = _header(request, name)
        if text and len(text.encode()) > MAX_TEXT_BYTES:
            raise BadRequestError(f"x-bardo-{name} is over {MAX_TEXT_BYTES} bytes")
        return text

    owners = {
        field.name: _header(request, name) if field.is_personal else short_header(name)
        for name, field in OWNERS.items()
    }
    tenant = caller.tenant_for(short_header("tenant") or caller.tenant) or DEFAULT_TENANT
    return owners | {"tenant_id": tenant}
