"""An event in the queue, and how it is made ready to send."""

import math
import operator
import uuid
from collections.abc import Mapping
from sys import getsizeof
from typing import Any

from msgspec.structs import asdict, astuple, replace

from gateway.client.attribution import overlaid
from gateway.client.hashing import Prompt
from gateway.events import GolemEvent, InferenceEnd, InferenceError, ProviderFallback
from gateway.events.fields import PERSONAL_IDS
from gateway.events.flat_json import to_json
from gateway.events.schema import FIELDS, KNOWN_TYPES
from gateway.usage.prompt_hashes import MAX_MESSAGES

_MAX_EVENT_BYTES = 16_000  # so that a full batch fits in a request
_HASH_BYTES = 100
_MAX_HASH_CHARACTERS = 128
_ENTRY_BYTES = 400  # the queue's tuples, the time and the mapping of attribution

Pending = tuple[GolemEvent, Mapping[str, Any], float, bool]
"""An event, its attribution, its time, and whether instrumentation captured it."""


def bytes_held(pending: Pending) -> int:
    """Return the memory that a queued event takes, counting shared values as its own."""
    event, attribution, _, _ = pending
    values = filter(None, astuple(event)) if isinstance(event, GolemEvent) else ()
    hashes = getattr(event, "message_hashes", None)
    of_hashes = len(hashes) * _HASH_BYTES if isinstance(hashes, list | tuple) else 0
    parts = [event, *values, *attribution.values()]
    parts += [text for part in parts if type(part) is dict for tag in part.items() for text in tag]
    return _ENTRY_BYTES + of_hashes + sum(map(getsizeof, parts))


def prompt_bytes(event: GolemEvent) -> int:
    """Return the size of the request that an event holds until it is hashed."""
    prompt = getattr(event, "message_hashes", None)
    return prompt.body_bytes if type(prompt) is Prompt else 0


def without_message_hashes(event: GolemEvent) -> GolemEvent:
    """Return the event without its messages' hashes, or the request that stands in for them."""
    return replace(event, message_hashes=None) if isinstance(event, InferenceEnd) else event


def complete(event: GolemEvent, attribution: Mapping[str, Any], time: float) -> GolemEvent:
    """Return the event with the id and the time that every retry will have.

    Raises if it is invalid. Both transports can encode what this returns, and to the same values.
    """
    if type(event) not in KNOWN_TYPES:
        raise TypeError("it is not an event")
    if isinstance(event, InferenceEnd) and isinstance(event.message_hashes, Prompt):
        event = event.message_hashes.hashes.added_to(replace(event, message_hashes=None))
    values = overlaid({"timestamp": round(time * 1000), **attribution}, asdict(event))
    tags = values.pop("tags", None)
    # The gateway derives an id from the golem, the sequence and the timestamp. That id stays the
    # same if the caller emits the event again.
    has_derived_id = values.get("golem_id") and None not in (event.sequence, event.timestamp)
    if not event.event_id and not has_derived_id:
        values["event_id"] = str(uuid.uuid4())
    hashes = _plain_hashes(values.pop("message_hashes", None))
    event = type(event)(**{name: _plain(name, value) for name, value in values.items()})
    if isinstance(event, ProviderFallback) and len(to_json(event)) > _MAX_EVENT_BYTES:
        event = replace(event, error=event.error and event.error[:2000])
    if isinstance(event, InferenceEnd | InferenceError) and event.error_message:
        event = replace(event, error_message=event.error_message[:1000])
    if len(to_json(event)) > _MAX_EVENT_BYTES:
        raise ValueError(f"it is over {_MAX_EVENT_BYTES:,} bytes")
    if tags:  # They have a bound of their own, and must never cost the event.
        event = replace(event, tags=tags)
    return replace(event, message_hashes=hashes) if hashes else event


def _plain_hashes(given: object) -> list[str] | None:
    """Return the messages' hashes as texts, or None if they are of no use. The call still counts."""
    if not isinstance(given, list | tuple) or len(given) > MAX_MESSAGES:
        return None
    hashes = [one.hex() if isinstance(one, bytes) else str(one) for one in given]
    is_usable = all(len(one) <= _MAX_HASH_CHARACTERS and one.isascii() for one in hashes)
    return hashes if is_usable else None


def _plain(name: str, value: Any) -> Any:  # noqa: ANN401
    """Return the value as its field's own type, so that NumPy numbers and enums can be sent."""
    kind = FIELDS[name].kind
    if isinstance(value, bytes):
        value = value.decode()
    if kind is str and isinstance(value, str):
        return str.__str__(value)
    if name in PERSONAL_IDS:
        return str(value)
    if kind is bool and value in (0, 1):
        return bool(value)
    # JSON would turn NaN into null, which means absent.
    if kind is float and not isinstance(value, str) and math.isfinite(value):
        return float(value)
    if kind is int and hasattr(value, "__index__") and -(2**63) <= value < 2**63:
        return operator.index(value)
    raise ValueError(f"{name} is not a valid {kind.__name__}")
