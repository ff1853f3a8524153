"""The gate, which says over HTTP and gRPC whether a call may go ahead."""

from functools import partial
from typing import Annotated, Any

import msgspec
from google.protobuf.message import DecodeError
from msgspec import Meta
from starlette.requests import Request
from starlette.responses import Response

from gateway.access import Caller, Permission
from gateway.budgets.enforcement import Verdict
from gateway.budgets.free_models import FreeModels
from gateway.budgets.gatekeeper import Gatekeeper
from gateway.budgets.rules import Selector
from gateway.errors import BadRequestError, TooLargeError
from gateway.events.headers import header_text
from gateway.events.protobuf import SERVICE
from gateway.events.tags import as_tags, pack, unpack
from gateway.events.types import DEFAULT_TENANT
from gateway.proto import telemetry_pb2 as pb
from gateway.server.body import read_json
from gateway.server.grpc_server import Context, Rpc, header
from gateway.server.routes import JSON, Route, json_response

_TENANT_HEADER = "x-bardo-tenant"
_MAX_REQUEST_BYTES = 64 * 1024
_MOST_MODELS = 9  # one more than can be free
_Model = Annotated[str, Meta(max_length=256)]


class GateQuestion(msgspec.Struct, rename="camel"):
    """The ids of a call that asks to go ahead. `projectId` is the golem."""

    project_id: str | None = None
    feature_id: str | None = None
    tenant_id: str | None = None
    user_id: str | None = None
    session_id: str | None = None
    provider: Annotated[str, Meta(max_length=256)] = ""
    models: Annotated[tuple[_Model, ...], Meta(description="Free ones pass a spent budget.")] = ()
    tags: Annotated[Any, Meta(description="A map of texts, as an event has.")] = None


class Gate:
    """The `POST /api/gate` route and the `Gate` method."""

    def __init__(self, gatekeeper: Gatekeeper, free_models: FreeModels) -> None:
        self._gatekeeper = gatekeeper
        self._free_models = free_models

    def routes(self) -> list[Route]:
        """Return the HTTP route."""

        async def gate(request: Request, caller: Caller) -> Response:
            asked = await read_json(request, GateQuestion)
            tenant = header_text(request.headers.get(_TENANT_HEADER, "").encode("latin-1"))
            return json_response(self._ask(asked, tenant or None, caller))

        return [
            Route(
                "POST",
                "/api/gate",
                Permission.WRITE,
                gate,
                "Whether a call may go ahead.",
                {JSON: Verdict},
                takes={JSON: GateQuestion},
                is_rated=False,
            )
        ]

    def rpcs(self) -> list[Rpc]:
        """Return the gRPC method."""

        async def gate(request: bytes, context: Context, caller: Caller) -> bytes:
            verdict = self._ask(_question(request), header(context, _TENANT_HEADER), caller)
            return pb.GateResponse(**msgspec.structs.asdict(verdict)).SerializeToString()

        return [Rpc(SERVICE, "Gate", "unary_unary", Permission.WRITE, gate, is_rated=False)]

    def _ask(self, asked: GateQuestion, header_tenant: str | None, caller: Caller) -> Verdict:
        named = asked.tenant_id or header_tenant or caller.tenant
        tenant, user = caller.tenant_for(named) or DEFAULT_TENANT, caller.user or asked.user_id
        who = Selector(tenant, asked.project_id, asked.feature_id, user, asked.session_id)
        who = who.with_tags(unpack(pack(caller.tags, as_tags(asked.tags)).tags))
        models = asked.models[:_MOST_MODELS]
        is_free = partial(self._free_models.covers, asked.provider, models)
        applicant = self._gatekeeper.applicant(who, caller.key_id, lambda: models)
        return self._gatekeeper.ask(applicant, is_free)


def _question(request: bytes) -> GateQuestion:
    if len(request) > _MAX_REQUEST_BYTES:
        raise TooLargeError(f"a GateRequest may have {_MAX_REQUEST_BYTES:,} bytes at most")
    try:
        asked = pb.GateRequest.FromString(request)
        members = {
            "tenantId": asked.tenant_id,
            "projectId": asked.golem_id,
            "featureId": asked.feature_id,
            "userId": asked.user_id,
            "sessionId": asked.session_id,
            "provider": asked.provider,
            "models": list(asked.models),
            "tags": dict(asked.tags),
        }
        return msgspec.convert({name: v for name, v in members.items() if v}, GateQuestion)
    except (DecodeError, msgspec.ValidationError) as error:
        raise BadRequestError(f"bad GateRequest: {error}") from None
