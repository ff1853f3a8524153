"""The names that events share, and the two types that no sender sends."""

import msgspec

from gateway.events.classes import GolemEvent

DEFAULT_TENANT = "default"
PROFILES = ("minimal", "fast", "standard", "full")
SEMANTIC_CACHE, HASH_CACHE = "L2_semantic", "L3_hash"
LAYERS = {
    1: "prompt cache alignment",
    2: "semantic cache",
    3: "hash cache",
    4: "tool pruning",
    5: "history compression",
    6: "KV-cache routing",
    7: "PII masking",
    8: "injection detection",
}


class Unreadable(GolemEvent, kw_only=True, frozen=True):
    """A placeholder for an event that could not be read, so that it can be rejected by its index."""

    problem: str


class Lagged(msgspec.Struct, frozen=True, omit_defaults=True, tag=True):
    """A notice to a subscriber that it missed events."""

    skipped: int
    restarted: bool = False
    """Whether the gateway restarted. If so, `skipped` omits events missed before the restart."""
