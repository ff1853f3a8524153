"""The form in which analytics.v2 events pass through the pipeline. They carry no tokens or cost."""

from typing import Any, Literal, get_args

from gateway.events.classes import OtherEvent
from gateway.events.types import Unreadable

LoopStage = Literal[
    "module_event",
    "loop_start",
    "model_request",
    "model_response",
    "tool_prepare",
    "permission_check",
    "tool_call",
    "loop_end",
]
LOOP_STAGES: tuple[str, ...] = get_args(LoopStage)

AnalyticsRow = dict[str, Any]
"""One event, keyed by the column names of the ledger's `analytics` table."""
AnalyticsItem = AnalyticsRow | Unreadable | OtherEvent
