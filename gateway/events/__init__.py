"""The typed events. Their wire forms and the columnar batch are in the modules beside this one."""

from gateway.events.classes import (
    CacheHit,
    CacheInvalidation,
    CacheStats,
    CompactionTriggered,
    GolemEvent,
    GolemStopped,
    InferenceEnd,
    InferenceError,
    InferenceStart,
    InferenceToken,
    OtherEvent,
    ProviderFallback,
)
from gateway.events.types import Lagged, Unreadable

__all__ = [
    "CacheHit",
    "CacheInvalidation",
    "CacheStats",
    "CompactionTriggered",
    "GolemEvent",
    "GolemStopped",
    "InferenceEnd",
    "InferenceError",
    "InferenceStart",
    "InferenceToken",
    "Lagged",
    "OtherEvent",
    "ProviderFallback",
    "Unreadable",
]
