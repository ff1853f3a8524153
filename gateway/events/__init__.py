"""The typed events. Their wire forms and the columnar batch are in the modules beside this one."""

from gateway.events.types import (
    CacheHit,
    CacheInvalidation,
    CacheStats,
    CompactionTriggered,
    GolemEvent,
    InferenceEnd,
    InferenceError,
    InferenceStart,
    InferenceToken,
    Lagged,
    OtherEvent,
    ProviderFallback,
    Unreadable,
)

__all__ = [
    "CacheHit",
    "CacheInvalidation",
    "CacheStats",
    "CompactionTriggered",
    "GolemEvent",
    "InferenceEnd",
    "InferenceError",
    "InferenceStart",
    "InferenceToken",
    "Lagged",
    "OtherEvent",
    "ProviderFallback",
    "Unreadable",
]
