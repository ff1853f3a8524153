"""Hypothesis strategies for events."""

from hypothesis import strategies as st

from gateway.events.schema import FIELDS, KNOWN_TYPES
from tests.harness import NOW

_CHOICES = {
    "tenant_id": ["acme", "globex"],
    "model": ["small", "large", 'we"ird\n\\'],
    "provider": ["north", "south"],
    "purpose": ["chat", "embeddings"],
    "error_type": ["timeout"],
    "cache_layer": ["L2_semantic", "L3_hash", "L9"],
    "pipeline_profile": ["minimal", "Fast", "FULL", "odd"],
    "reason": ["ttl", "regime"],
    "failed_provider": ["north", "south"],
    "fallback_provider": ["east"],
}
_TEXTS = st.lists(st.text(max_size=4), min_size=1, max_size=3)
_TAGS = st.dictionaries(st.sampled_from("ab=é"), st.text("xy,", min_size=1), min_size=1)
_TAGS = _TAGS.map(lambda tags: dict(sorted(tags.items())))


def _valid(name):
    kind, _, limits = FIELDS[name].values
    if name == "timestamp":
        return st.integers(int(NOW - 7200) * 1000, int(NOW) * 1000)
    if kind is int:
        return st.integers(0, 10**6)
    if kind is float:
        on_edges = st.sampled_from([e for e in (0.1, 1.0, 5.0, 12.0, 50.0) if e <= limits.high])
        return on_edges | st.floats(max(limits.low, -10), min(limits.high, 10**5))
    if kind is bool:
        return st.booleans()
    if kind is list:
        return _TEXTS
    if kind is dict:
        return _TAGS
    return st.sampled_from(_CHOICES[name]) if name in _CHOICES else st.text(max_size=8)


def _any(name):
    whole = st.integers(-(2**63), 2**63 - 1)
    kinds = {int: whole, float: st.floats(), bool: st.booleans(), str: st.text(), list: _TEXTS}
    return (kinds | {dict: _TAGS})[FIELDS[name].kind]


def _events(values):
    return st.one_of(
        st.builds(cls, **{name: st.none() | values(name) for name in cls.__struct_fields__})
        for cls in KNOWN_TYPES
    )


valid_events = _events(_valid)
any_events = _events(_any)
