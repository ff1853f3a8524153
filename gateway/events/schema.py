"""The event types and their fields, as tables for the codecs and the pipeline."""

import re
from functools import lru_cache

from gateway.events import classes
from gateway.events.classes import GolemEvent
from gateway.events.fields import TABLE, Field
from gateway.events.types import Unreadable

EventType = type[GolemEvent]

KNOWN_TYPES: tuple[EventType, ...] = (
    classes.InferenceStart,
    classes.InferenceToken,
    classes.InferenceEnd,
    classes.CacheHit,
    classes.ProviderFallback,
    classes.InferenceError,
    classes.CacheStats,
    classes.CacheInvalidation,
    classes.CompactionTriggered,
    classes.GolemStopped,
)
ALL_TYPES: tuple[EventType, ...] = (*KNOWN_TYPES, classes.OtherEvent, Unreadable)

TYPE_BY_NAME: dict[str, EventType] = {
    **{cls.__name__: cls for cls in KNOWN_TYPES},
    "inference.start": classes.InferenceStart,
    "inference.token": classes.InferenceToken,
    "inference.end": classes.InferenceEnd,
    "inference.cache_hit": classes.CacheHit,
    "inference.provider_fallback": classes.ProviderFallback,
    "context.compaction": classes.CompactionTriggered,
}


def _gist(name: str) -> str:
    return re.sub(r"[\W_]+|ed$", "", name.lower())


_TYPE_BY_GIST = {_gist(name): cls for name, cls in TYPE_BY_NAME.items()}


@lru_cache(1024)
def type_spelled(name: str) -> EventType:
    """Return the type of a name in any case, punctuation or tense, such as `inference_ended`."""
    return _TYPE_BY_GIST.get(_gist(name), classes.OtherEvent)


ONEOF_NAME: dict[EventType, str] = {
    cls: re.sub(r"(?<!^)(?=[A-Z])", "_", cls.__name__).lower()
    for cls in ALL_TYPES
    if cls is not Unreadable
}


ENVELOPE: tuple[str, ...] = GolemEvent.__struct_fields__
_DECLARED = {field.name: field for field in TABLE}
FIELDS: dict[str, Field] = {
    name: _DECLARED[name] for cls in ALL_TYPES for name in cls.__struct_fields__
}
"""Every field that an event can have, by name."""
