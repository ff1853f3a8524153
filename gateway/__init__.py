"""A gateway for LLM inference telemetry, and the parts of it that a runtime can embed."""

from importlib import import_module
from typing import TYPE_CHECKING

from gateway.events import (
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
    Lagged,
    ProviderFallback,
)
from gateway.version import __version__

if TYPE_CHECKING:
    from gateway.exporters.otlp.telemetry import Telemetry, init_telemetry
    from gateway.fabric import EventFabric, emit_inference_event
    from gateway.metrics.collector import MetricsCollector

__all__ = [
    "CacheHit",
    "CacheInvalidation",
    "CacheStats",
    "CompactionTriggered",
    "EventFabric",
    "GolemEvent",
    "GolemStopped",
    "InferenceEnd",
    "InferenceError",
    "InferenceStart",
    "InferenceToken",
    "Lagged",
    "MetricsCollector",
    "ProviderFallback",
    "Telemetry",
    "__version__",
    "emit_inference_event",
    "init_telemetry",
]

# These are imported on first use, so that a program which only sends events never loads Arrow.
_LAZY_IMPORTS = {
    "EventFabric": "gateway.fabric",
    "emit_inference_event": "gateway.fabric",
    "MetricsCollector": "gateway.metrics.collector",
    "Telemetry": "gateway.exporters.otlp.telemetry",
    "init_telemetry": "gateway.exporters.otlp.telemetry",
}


def __getattr__(name: str) -> object:
    if name not in _LAZY_IMPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(import_module(_LAZY_IMPORTS[name]), name)
    except ModuleNotFoundError as error:
        if not (error.name or "").startswith("gateway."):
            raise
        raise ImportError(f"{name} is part of bardo-gateway, not of bardo-client") from None
