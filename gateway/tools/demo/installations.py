"""Makes up analytics.v2 events: the agent loops of a few installations."""

import random
import uuid
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

_LOOP = ("loop_start", "model_request", "model_response", "tool_call", "loop_end")
_FAILURE_SHARE = 0.04


def agent_loop(rng: random.Random, now: float) -> Iterator[dict[str, Any]]:
    """Yield the events of one agent loop, which ends early if a stage fails."""
    installation = rng.randrange(12)
    envelope = {
        "schemaVersion": "analytics.v2",
        "occurredAt": datetime.fromtimestamp(now, UTC).isoformat(),
        "installationId": f"installation-{installation}",
        "instanceId": f"instance-{installation}-{rng.randrange(2)}",
        "deploymentMode": "docker",
        "sessionId": f"{installation:012x}{int(now) // 600:012x}",
    }
    owner = rng.choice(("session", "session", "always_on"))
    shared = {"module": "session", "ownerModule": owner, "executionKind": "user_session"}
    if owner == "always_on":
        shared |= {"executionKind": owner, "phase": rng.choice(("discovery", "execution"))}

    def event(name: str, **properties: str) -> dict[str, Any]:
        event_id = str(uuid.UUID(int=rng.getrandbits(128)))
        return envelope | {
            "eventId": event_id,
            "eventName": name,
            "properties": shared | properties,
        }

    for stage in _LOOP:
        if rng.random() < _FAILURE_SHARE:
            yield event("error_occurred", loopStage=stage, errorCategory="loop_error")
            yield event("feature_used", loopStage=stage, outcome="failed")
            return
        yield event("feature_used", loopStage=stage, outcome="success")
