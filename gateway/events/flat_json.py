"""Events as flat JSON, tagged by `type`."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import msgspec

from gateway._support.text import excerpt
from gateway.errors import BadRequestError
from gateway.events.classes import GolemEvent, OtherEvent
from gateway.events.fields import PERSONAL_IDS
from gateway.events.schema import TYPE_BY_NAME, type_spelled
from gateway.events.tags import as_tags
from gateway.events.timestamps import parse_timestamp
from gateway.events.types import Lagged, Unreadable

MAX_DEPTH = 100
MAX_CONTAINERS = 1_000_000
MAX_VALUES = 3_000_000

# An opening bracket becomes +1 and a closing one -1, as signed bytes.
_DEPTH_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NOT_PUNCTUATION = bytes(set(range(256)) - set(b'[{]},"'))
_SLICE_BYTES = 2**18
_SURROGATE = re.compile("[\ud800-\udfff]")
_FIELD_ERROR = re.compile(r"(?P<cause>.*) - at `\$\.(?P<field>\w+)`")


def to_json(event: GolemEvent | Lagged) -> bytes:
    """Encode an event as one flat JSON object, with its class name in `type`."""
    return msgspec.json.encode(event)


def load_json(text: bytes) -> Any:  # noqa: ANN401
    """Parse one JSON value. Raises ValueError if it is invalid or too heavily nested."""
    _check_nesting(text)
    try:
        try:
            return msgspec.json.decode(text)
        except (msgspec.MsgspecError, UnicodeError):
            # NaN, 1e999 or half a surrogate pair should cost at most one event, not its batch.
            return LENIENT_JSON.decode(text.decode("utf-8-sig", "replace"))
    except RecursionError:
        raise ValueError("nested too deeply") from None


def _check_nesting(text: bytes) -> None:
    """Raise ValueError if the JSON is too deep or has too many containers or values.

    This runs before parsing, which would spend stack on depth and memory on each tiny container.
    """
    if len(text) <= MAX_VALUES and text.count(b"{") + text.count(b"[") <= MAX_DEPTH:
        return
    marks = _punctuation(text)
    _check_counts(marks)
    steps = marks.replace(b",", b"")
    if max(accumulate(memoryview(steps).cast("b")), default=0) > MAX_DEPTH:
        raise ValueError(f"nested over {MAX_DEPTH} deep")


def check_lines(lines: Sequence[bytes]) -> None:
    """Raise BadRequestError if JSON texts have more in them together than one may have alone."""
    if sum(map(len, lines)) <= MAX_CONTAINERS:
        return
    try:
        _check_counts(b"".join([_punctuation(line) for line in lines]))
    except ValueError as error:
        raise BadRequestError(f"the body is too large to parse: {error}") from None


def _punctuation(text: bytes) -> bytes:
    """Return the commas that are outside strings, and the brackets there as steps in depth."""
    unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"") if b"\\" in text else text
    outside, quotes = [], 0
    for at in range(0, len(unescaped), _SLICE_BYTES):  # so that other threads can run in between
        marks = unescaped[at : at + _SLICE_BYTES].translate(_DEPTH_STEPS, _NOT_PUNCTUATION)
        pieces = marks.replace(b'""', b"").split(b'"')
        outside.append(b"".join(pieces[quotes % 2 :: 2]))
        quotes += len(pieces) - 1
    return b"".join(outside)


def _check_counts(marks: bytes) -> None:
    commas = marks.count(b",")
    if len(marks) - commas > 2 * MAX_CONTAINERS:
        raise ValueError(f"it has over {MAX_CONTAINERS:,} objects and arrays")
    if commas >= MAX_VALUES:
        raise ValueError(f"it has over {MAX_VALUES:,} values")


def _without_surrogates(value: Any) -> Any:  # noqa: ANN401
    if isinstance(value, list):
        return [_without_surrogates(item) for item in value]
    return _SURROGATE.sub("\ufffd", value) if isinstance(value, str) else value


LENIENT_JSON = json.JSONDecoder(
    object_pairs_hook=lambda pairs: dict(_without_surrogates(list(pair)) for pair in pairs),
    parse_int=lambda digits: int(digits) if len(digits) < 100 else float(digits),
)


def split_body(body: bytes, check_size: Callable[[int], None]) -> list[Any]:
    """Return the items of a body that is a JSON array, one JSON object or JSON Lines.

    A bad line becomes an Unreadable. `check_size` is given a count of the items, and may raise to
    refuse the body.
    """
    if not body.strip():
        return []
    try:
        document = load_json(body)
    except ValueError as error:
        check_size(body.strip().count(b"\n") + body.count(b"\r") - body.count(b"\r\n"))
        texts = [line for line in body.strip().splitlines() if line.strip()]
        check_lines(texts)
        lines = [load_item(text) for text in texts]
        is_array = body.lstrip().startswith(b"[")
        if is_array or not any(isinstance(line, dict) for line in lines):
            raise BadRequestError(f"the body is neither JSON nor JSON Lines: {error}") from None
        return lines
    items = document if isinstance(document, list) else [document]
    check_size(len(items))
    return items


def load_item(line: bytes) -> object:
    """Parse one JSON value, or return an Unreadable that says why it is not JSON."""
    try:
        return load_json(line)
    except ValueError as error:
        return Unreadable(problem=f"not JSON: {error}")


def parse_event(item: object) -> GolemEvent:
    """Convert a parsed JSON value to an event.

    This never raises: what cannot be read comes back as an Unreadable that says why.
    """
    if isinstance(item, Unreadable):
        return item
    if not isinstance(item, Mapping):
        return Unreadable(problem="an event must be a JSON object")
    name = item.get("type")
    if not isinstance(name, str) or not name:
        return Unreadable(problem="type is missing: it must be a name, such as InferenceEnd")
    cls = TYPE_BY_NAME.get(name) or type_spelled(name[:64])
    event = _convert({**item, "type": cls.__name__}, cls)
    if cls is OtherEvent and isinstance(event, Unreadable):
        # An event of an unknown type is ignored, not rejected, even if its fields are invalid.
        return OtherEvent()
    return event


def _convert(members: dict[str, Any], cls: type[GolemEvent]) -> GolemEvent:
    timestamp = members.get("timestamp")
    if timestamp is not None:
        try:
            members["timestamp"] = parse_timestamp(timestamp)
        except ValueError:
            return Unreadable(
                problem=f"timestamp {excerpt(timestamp)} is not Unix time or RFC 3339"
            )
    for name in PERSONAL_IDS:
        if name in members and not isinstance(members[name], str):
            members[name] = str(members[name]) if type(members[name]) is int else None
    if "tags" in members:
        members["tags"] = as_tags(members["tags"]) or None
    if "message_hashes" in members:
        members["message_hashes"] = _as_texts(members["message_hashes"])
    try:
        return msgspec.convert(members, cls, strict=False)
    except msgspec.ValidationError as error:
        found = _FIELD_ERROR.fullmatch(str(error))
        cause = f"{found['field']}: {found['cause']}" if found else str(error)
        return Unreadable(problem=cause.replace(" | null", "").replace("Expected", "expected"))


def _as_texts(value: object) -> list[str] | None:
    """Return a list of texts or integers as texts. Any other shape is dropped, not rejected."""
    if isinstance(value, list) and set(map(type, value)) <= {str, int}:
        return list(map(str, value))
    return None
