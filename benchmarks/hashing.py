"""What it takes to hash a coding agent's request, which the proxy and the client do on a thread."""

import json
import time
from statistics import median
from typing import Any

from benchmarks import table
from gateway.usage.prompt_hashes import PromptKey, hash_prompt

_REQUEST_BYTES = 400_000
_CODE = 'def total(rows):\n    """Add the rows up."""\n    return sum(row["usd"] for row in rows)\n'


def measure() -> None:
    for result_bytes, target in (3000, 2), (500, None):
        request = _request(result_bytes)
        millis = _millis(json.dumps(request).encode())
        what = f"Hashing a request of 400 kB, with {len(request['messages'])} messages"
        if target:
            table.under(what, millis, target, "ms")
        else:
            table.row(what, f"{millis:.3g} ms")


def _millis(body: bytes) -> float:
    """Return the median processor time, which is what the hashing takes from other threads."""
    times = []
    for _ in range(300):
        began = time.thread_time()
        hashes = hash_prompt("/v1/messages", body, "anthropic", PromptKey("k"))
        times.append(time.thread_time() - began)
        assert hashes.message_hashes
    return median(times) * 1000


def _request(result_bytes: int) -> dict[str, Any]:
    """Return 30 tools, a system prompt, and as many tool calls and results as fill the request."""
    schema = {"type": "object", "properties": {"path": {"type": "string"}}, "required": ["path"]}
    tools = [
        {"name": f"tool{n}", "description": "It reads a file. " * 80, "input_schema": schema}
        for n in range(30)
    ]
    messages: list[object] = [{"role": "user", "content": "Mend the totals."}]
    request = {"tools": tools, "system": "Be careful. " * 1000, "messages": messages}
    while len(json.dumps(request)) < _REQUEST_BYTES:
        call = f"toolu_{len(messages):024}"
        use = {"type": "tool_use", "id": call, "name": "tool1", "input": {"path": "totals.py"}}
        code = _CODE * (result_bytes // len(_CODE))
        result = {"type": "tool_result", "tool_use_id": call, "content": code}
        messages += [
            {"role": "assistant", "content": [{"type": "text", "text": "I will read it."}, use]},
            {"role": "user", "content": [result]},
        ]
    return request | {"model": "claude-sonnet-4-5", "cache_control": {"type": "ephemeral"}}
