"""Reads files of many responses: providers' batch results, and plain JSON Lines."""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

from gateway.events import GolemEvent
from gateway.events.flat_json import load_item
from gateway.usage.formats import find_usage
from gateway.usage.meter import UsageMeter, failure
from gateway.usage.values import Json, as_count, as_object, as_objects, as_text, member

MAX_RESPONSES = 50_000

# The member that names a record's request, and those that may hold its outcome.
_RECORDS = {
    "custom_id": ("response", "result", "error"),  # OpenAI, Mistral, Anthropic
    "key": ("response", "error", "status"),  # Gemini
    "request": ("response", "status"),  # Vertex
    "modelInput": ("modelOutput", "error"),  # Bedrock
}
_RESPONSE_PATHS = (("response", "body"), ("result", "message"), ("response",), ("modelOutput",))
_FAILURE_PATHS = (
    ("result", "error", "error", "type"),
    ("error", "code"),
    ("error", "errorCode"),
    ("response", "status_code"),
    ("status", "code"),
    ("result", "type"),
)
_PLAUSIBLE_SECONDS = range(1_500_000_000, 10_000_000_000)


def batch_result_events(
    record: object, known: Mapping[str, Any] | None = None
) -> list[GolemEvent] | None:
    """Return the events for one parsed record of a batch result file, or None if it is not one.

    The ids depend on the record alone, so it counts once however it is sent.

    Args:
        record: One line of a provider's batch results, parsed as JSON.
        known: InferenceEnd fields that the caller can supply, such as `tenant_id`.

    Returns:
        The record's events, at the batch tier. One without usage gives an InferenceError.

    Example:
        >>> body = {"model": "gpt-5", "usage": {"prompt_tokens": 900, "completion_tokens": 40}}
        >>> (call,) = batch_result_events({"custom_id": "1", "response": {"body": body}})
        >>> call.input_tokens, call.service_tier
        (900, 'batch')
    """
    if not isinstance(record, dict) or not _is_batch_result(record):
        return None
    bodies = (as_object(member(record, *path)) for path in _RESPONSE_PATHS)
    response = next(filter(None, bodies), Json())
    fields = {**(known or {}), "event_id": f"batch:{_digest(record)}", "service_tier": "batch"}
    events = _events(response, fields)
    if events:
        return events
    causes = (member(record, *path) for path in _FAILURE_PATHS)
    cause = next((c for c in causes if c and isinstance(c, str | int)), "error")
    return [failure(fields, "no_usage" if cause in (200, "succeeded") else str(cause)[:64])]


def file_events(body: bytes, known: Mapping[str, Any]) -> list[GolemEvent] | None:
    """Return the events for a file of responses, or None if the body is one response or stream.

    Raise ValueError if a line cannot be read, or if there are too many.
    """
    records = _records(body)
    if not _are_separate_calls(list(filter(None, records.values()))):
        return None
    if len(records) > MAX_RESPONSES:
        raise ValueError(f"the body has over {MAX_RESPONSES:,} responses: send fewer at a time")
    events: list[GolemEvent] = []
    seen: Counter[str] = Counter()
    for number, record in records.items():
        found = batch_result_events(record, known)
        if found is None and (_is_whole_response(record) or record.get("error")):
            digest = _digest([known.get("event_id"), record])
            seen[digest] += 1  # equal lines are separate calls
            found = _events(record, {**known, "event_id": f"line:{digest}:{seen[digest]}"})
        if found is None:
            raise ValueError(f"line {number} is neither a batch result nor a response with usage")
        events += found
    return events


def _records(body: bytes) -> dict[int, Json]:
    """Return the body's objects by line number, with an empty one for a line that is no object."""
    body = body.removeprefix(b"\xef\xbb\xbf")
    if not body.lstrip().startswith((b"{", b"[")):
        return {}
    whole = load_item(body)
    if isinstance(whole, dict | list):
        items = whole if isinstance(whole, list) else [whole]
        return dict(enumerate(map(as_object, items[: MAX_RESPONSES + 1]), 1))
    records = {}
    for number, line in enumerate(body.splitlines(), 1):
        if line.strip():
            records[number] = as_object(load_item(line))
        if len(records) > MAX_RESPONSES:
            break
    return records


def _is_batch_result(record: Json) -> bool:
    return "type" not in record and any(
        name in record and not record.keys().isdisjoint(outcomes)
        for name, outcomes in _RECORDS.items()
    )


def _are_separate_calls(records: list[Json]) -> bool:
    if any(map(_is_batch_result, records)):
        return True
    whole = list(filter(_is_whole_response, records))
    # Several chunks of one Gemini stream may each look whole.
    calls = {as_text(record.get("responseId")) or rank for rank, record in enumerate(whole)}
    errors = [record for record in records if record.keys() == {"error"}]
    return len(calls) > 1 or (len(records) > 1 and len(calls) + len(errors) == len(records))


def _is_whole_response(record: Json) -> bool:
    """Return whether an object is a response with usage, and not one message of a stream."""
    candidates = as_objects(record.get("candidates"))
    is_chunk = (
        record.get("type", "message") != "message"
        or "event_type" in record
        or "outputText" in record
        or ("generation" in record and not record.get("stop_reason"))
        or str(record.get("object")).endswith(".chunk")
        or any("delta" in choice for choice in as_objects(record.get("choices")))
        or any(not candidate.get("finishReason") for candidate in candidates)
    )
    return not is_chunk and bool(find_usage(record))


def _events(response: Json, fields: dict[str, Any]) -> list[GolemEvent]:
    created = as_count(response.get("created") or response.get("created_at")) or 0
    if fields.get("timestamp") is None and created in _PLAUSIBLE_SECONDS:
        fields = fields | {"timestamp": created * 1000}
    meter = UsageMeter()
    meter.read(response)
    return meter.finish(fields)


def _digest(value: object) -> str:
    try:
        text = json.dumps(value, sort_keys=True)
    except RecursionError:
        raise ValueError("a record is nested too deeply") from None
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()
