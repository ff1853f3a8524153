"""Conversations whose cache misses have round prices."""

from gateway import InferenceEnd
from tests.harness import NOW

PRICES = {
    "claude-house": {
        "input": 4,
        "output": 20,
        "cache_read": 0.4,
        "cache_write": 5,
        "cache_write_1h": 8,
    }
}


def conversation(session, steps, start=NOW - 10_000, length=100_000, is_hashed=True, **fields):
    """Return a first call, and one more for each step. Each is 10,000 tokens longer.

    A step is `hit`, `tools` (they change), `lost` (by the provider), `compact`, or a pause in
    seconds after which nothing is read.
    """
    fields = {"model": "claude-house", "provider": "anthropic", "session_id": session} | fields
    calls, at, tools, messages, left = [], start, "tools", [], 0
    for number, step in enumerate(["hit", *steps]):
        at += step if isinstance(step, int) else 20
        tools += "+" if step == "tools" else ""
        if step == "compact":
            length, messages = length // 4, []
        messages = [*messages, f"{session} {number}"]
        hashes = {"tools_hash": tools, "system_hash": "system", "message_hashes": messages}
        read = left if step == "hit" else 0
        calls.append(
            InferenceEnd(
                event_id=f"{session}-{number}",
                timestamp=round(at * 1000),
                input_tokens=length,
                cache_read_tokens=read,
                cache_write_tokens=length - read if fields["provider"] == "anthropic" else None,
                **(hashes if is_hashed else {}),
                **fields,
            )
        )
        length, left = length + 10_000, length
    return calls
