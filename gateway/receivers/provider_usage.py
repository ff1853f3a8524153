"""The receiver of a provider's unchanged response or stream, from which it reads the usage."""

from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from msgspec import Meta
from starlette.requests import Request
from starlette.responses import Response

from gateway.access import Caller, Permission
from gateway.errors import BadRequestError, TooLargeError
from gateway.events import GolemEvent
from gateway.events.fields import OWNERS
from gateway.events.flat_json import check_lines
from gateway.events.receipt import Receipt
from gateway.events.tags import PREFIX, abridged, from_baggage
from gateway.events.timestamps import parse_timestamp
from gateway.pipeline.queue import Pipeline
from gateway.pipeline.submission import MAX_REQUEST_BYTES, Source, Submission
from gateway.receivers.element_counts import too_many
from gateway.server.body import read_body
from gateway.server.parsing import parse_off_loop
from gateway.server.routes import JSON, Route, json_response, parse_query
from gateway.usage import UsageMeter
from gateway.usage.batches import file_events

MAX_LINES = 1_000_000
_ALIASES = {name: field.name for name, field in OWNERS.items() if field.is_personal}

if TYPE_CHECKING:
    _WithOwners = msgspec.Struct
else:
    _WithOwners = msgspec.defstruct(
        "_WithOwners",
        [(field.name, str | None, None) for field in OWNERS.values()]
        + [
            (alias, Annotated[str | None, Meta(description=f"The same as {name}.")], None)
            for alias, name in _ALIASES.items()
        ],
    )


class UsageQuery(_WithOwners, forbid_unknown_fields=True):
    """The query parameters that say what a provider's response does not say about the call."""

    provider: str | None = None
    model: Annotated[str | None, Meta(description="For a response that names none.")] = None
    tenant_id: str | None = msgspec.field(name="tenant", default=None)
    event_id: Annotated[str | None, Meta(description="Without it, a retry counts again.")] = None
    timestamp: Annotated[str | None, Meta(description="Of the call. Absent means now.")] = None
    service_tier: Annotated[str | None, Meta(description="batch, for a batch result.")] = None
    latency_ms: float | None = None
    estimated_input_tokens: Annotated[
        int | None, Meta(description="For a stream that has no usage.")
    ] = None
    tags: Annotated[str, Meta(description="As in x-bardo-tags: team=search,env=prod.")] = ""
    named_tags: dict[str, tuple[str, ...]] = msgspec.field(name=f"{PREFIX}NAME", default={})


class UsageReceipt(Receipt, frozen=True, kw_only=True):
    """A receipt, with the events that were read from the provider's response."""

    events: list[Any]


def routes(pipeline: Pipeline) -> list[Route]:
    """Return the `/v1/usage` route, which stores the usage in a provider's response."""

    async def publish(request: Request, caller: Caller) -> Response:
        query, body = parse_query(request, UsageQuery), await read_body(request)
        events = await parse_off_loop(lambda body: _events(body, query), body, caller)
        submission = Submission(events, Source.USAGE, len(body), caller, others=0 if events else 1)
        receipt = await pipeline.publish(submission)
        return json_response(UsageReceipt(**msgspec.structs.asdict(receipt), events=events))

    return [
        Route(
            "POST",
            "/v1/usage",
            Permission.WRITE,
            publish,
            "Store the usage in a provider's response body or stream.",
            {JSON: UsageReceipt},
            UsageQuery,
            {JSON: dict, "text/event-stream": str, "application/vnd.amazon.eventstream": bytes},
        )
    ]


def _events(body: bytes, query: UsageQuery) -> list[GolemEvent]:
    known = msgspec.structs.asdict(query)
    estimate = known.pop("estimated_input_tokens")
    named = {name: values[-1] for name, values in known.pop("named_tags").items()}
    known["tags"] = abridged(from_baggage(query.tags) | named) or None
    for alias, name in _ALIASES.items():
        value = known.pop(alias)
        known[name] = known[name] or value
    try:
        known["timestamp"] = parse_timestamp(query.timestamp) if query.timestamp else None
    except ValueError:
        raise BadRequestError("`timestamp` is not Unix time or RFC 3339") from None
    if estimate is not None and not 0 <= estimate <= 10**10:
        raise BadRequestError("`estimated_input_tokens` is negative or absurd")
    if max(body.count(b"\n"), body.count(b"\r")) > MAX_LINES:
        raise too_many("lines", MAX_LINES)
    if body.removeprefix(b"\xef\xbb\xbf").lstrip().startswith((b"{", b"[")):
        check_lines(body.splitlines())
    try:
        events = file_events(body, known)
    except ValueError as error:
        raise BadRequestError(str(error)) from None
    if events is not None:
        repeated = sum(len(value) for value in known.values() if isinstance(value, str))
        repeated += len(str(known["tags"] or ""))
        if repeated * len(events) > 4 * MAX_REQUEST_BYTES:
            raise TooLargeError("the query is too long to be given to each of so many responses")
        return events
    meter = UsageMeter()
    meter.feed(body)
    events = meter.finish(known, lambda: estimate)
    if not events and not meter.is_pending:
        raise BadRequestError("the body is not a provider's response or stream: it has no usage")
    return events
