"""The receiver of batches from the AtlasBurn SDK."""

import re
from typing import Any

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from gateway.access import ANYONE, Caller, Permission
from gateway.errors import BadRequestError
from gateway.events import GolemEvent, OtherEvent, Unreadable
from gateway.events.flat_json import load_json, parse_event
from gateway.events.receipt import Receipt
from gateway.pipeline.queue import Pipeline
from gateway.pipeline.submission import Source, Submission, check_batch_size
from gateway.server.body import peek_body, read_body
from gateway.server.parsing import parse_off_loop
from gateway.server.routes import JSON, Route, bearer_key, json_response
from gateway.usage.values import Json, as_text, member

_API_KEY = re.compile(rb'"apiKey"\s{0,9}:\s{0,9}"([\w-]{1,200})"')


class IngestReply(Receipt, frozen=True, kw_only=True):
    """A receipt, with the `status` and `count` of the AtlasBurn protocol."""

    status: str
    count: int
    """The number of events that were not rejected."""


def routes(pipeline: Pipeline) -> list[Route]:
    """Return the `/api/ingest` route, which stores a batch from the AtlasBurn SDK."""

    async def ingest(request: Request, caller: Caller) -> Response:
        body = await read_body(request)
        events = await parse_off_loop(lambda body: _events(_batch(body)), body, caller)
        receipt = await pipeline.publish(Submission(events, Source.ATLASBURN, len(body), caller))
        count = len(events) - len(receipt.rejected)
        counts = msgspec.structs.asdict(receipt)
        return json_response(IngestReply(**counts, status="success", count=count))

    summary = "Store a batch from the AtlasBurn SDK."
    return [
        Route(
            "POST",
            "/api/ingest",
            Permission.WRITE,
            ingest,
            summary,
            {JSON: IngestReply},
            takes={JSON: dict},
            find_key=_key,
        )
    ]


async def _key(request: Request) -> str | None:
    """Return the bearer key, or else the `apiKey` that the SDK puts in the body.

    The body is only searched, so that no JSON is parsed for a caller who has no key. A key at
    its start spares the request the allowance that all keyless bodies share.
    """
    key = await bearer_key(request)
    if key:
        return key
    found = _API_KEY.search(await peek_body(request))
    if not found:
        found = await parse_off_loop(_API_KEY.search, await read_body(request), ANYONE)
    return found[1].decode() if found else None


def _batch(body: bytes) -> Json:
    try:
        batch = load_json(body)
    except ValueError as error:
        raise BadRequestError(f"the body is not JSON: {error}") from None
    if not isinstance(batch, dict) or not isinstance(batch.get("events"), list):
        raise BadRequestError("the body must be an object with a list of `events`")
    check_batch_size(len(batch["events"]))
    return batch


def _events(batch: Json) -> list[GolemEvent]:
    project = as_text(batch.get("projectId"))
    return [_event(item, project) for item in batch["events"]]


def _event(item: Any, project: str | None) -> GolemEvent:  # noqa: ANN401
    if member(item, "apiCallType") == "verification":
        return OtherEvent()
    if not isinstance(member(item, "usage"), dict):
        return Unreadable(problem="an event must be an object with `usage`")
    return parse_event(
        {
            "type": "InferenceEnd",
            "event_id": item.get("eventId"),
            "timestamp": item.get("timestamp"),
            "golem_id": project,
            "feature_id": item.get("featureId"),
            "model": item.get("model"),
            "input_tokens": item["usage"].get("prompt_tokens"),
            "output_tokens": item["usage"].get("completion_tokens"),
            "latency_ms": item.get("latency"),
            "estimated": item.get("estimated"),
        }
    )
