"""An event in the queue, and how it is made ready to send."""

import math
import operator
import uuid
from collections.abc import Mapping
from sys import getsizeof
from typing import Any

from msgspec.structs import asdict, astuple, replace

from gateway.events import GolemEvent, ProviderFallback
from gateway.events.fields import PERSONAL_IDS
from gateway.events.flat_json import to_json
from gateway.events.schema import FIELDS, KNOWN_TYPES

_MAX_EVENT_BYTES = 16_000  # so that a full batch fits in a request
_ENTRY_BYTES = 400  # the queue's tuples, the time and the mapping of attribution

Pending = tuple[GolemEvent, Mapping[str, str], float, bool]
"""An event, its attribution, its time, and whether instrumentation captured it."""


def bytes_held(pending: Pending) -> int:
    """Return the memory that a queued event takes, counting shared values as its own."""
    event, attribution, _, _ = pending
    values = filter(None, astuple(event)) if isinstance(event, GolemEvent) else ()
    return _ENTRY_BYTES + sum(map(getsizeof, (event, *values, *attribution.values())))


def complete(event: GolemEvent, attribution: Mapping[str, str], time: float) -> GolemEvent:
    """Return the event with the id and the time that every retry will have.

    Raises if it is invalid. Both transports can encode what this returns, and to the same values.
    """
    if type(event) not in KNOWN_TYPES:
        raise TypeError("it is not an event")
    values = {"timestamp": round(time * 1000), **attribution}
    values.update((name, value) for name, value in asdict(event).items() if value is not None)
    # The gateway derives an id from the golem, the sequence and the timestamp. That id stays the
    # same if the caller emits the event again.
    has_derived_id = values.get("golem_id") and None not in (event.sequence, event.timestamp)
    if not event.event_id and not has_derived_id:
        values["event_id"] = str(uuid.uuid4())
    event = type(event)(**{name: _plain(name, value) for name, value in values.items()})
    if isinstance(event, ProviderFallback) and len(to_json(event)) > _MAX_EVENT_BYTES:
        event = replace(event, error=event.error and event.error[:2000])
    if len(to_json(event)) > _MAX_EVENT_BYTES:
        raise ValueError(f"it is over {_MAX_EVENT_BYTES:,} bytes")
    return event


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
