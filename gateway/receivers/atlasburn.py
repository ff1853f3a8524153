"""Batches from the AtlasBurn SDK."""

from typing import Any

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from gateway.errors import BadRequestError
from gateway.events import GolemEvent, OtherEvent, Unreadable
from gateway.events.flat_json import load_json, parse_event
from gateway.events.receipt import Receipt
from gateway.pipeline.intake import Pipeline
from gateway.pipeline.submission import Source, Submission, check_batch_size
from gateway.transport.body import parse_off_loop, read_body
from gateway.transport.routes import JSON, Route, json_response
from gateway.usage.values import Json, as_text, member


class IngestReply(Receipt, frozen=True):
    status: str
    count: int
    """The events that were not rejected."""


def routes(pipeline: Pipeline) -> list[Route]:
    async def ingest(request: Request) -> Response:
        body = await read_body(request)
        events = await parse_off_loop(lambda body: _events(_batch(body)), body)
        receipt = await pipeline.publish(Submission(events, Source.ATLASBURN, len(body)))
        count = len(events) - len(receipt.rejected)
        counts = msgspec.structs.asdict(receipt)
        return json_response(IngestReply(**counts, status="success", count=count))

    summary = "Store a batch from the AtlasBurn SDK."
    return [Route("POST", "/api/ingest", ingest, summary, {JSON: IngestReply}, takes={JSON: dict})]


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
    return [_event(item, as_text(batch.get("projectId"))) for item in batch["events"]]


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
