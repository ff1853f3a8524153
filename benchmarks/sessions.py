"""What it takes to send a gigabyte of coding agents' session files."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import table
from benchmarks.servers import new_gateway, scratch

_BYTES = 10**9
_CALLS_PER_SESSION = 200
_START = 1_773_000_000
_CODE = 'def total(rows):\n    """Add the rows up."""\n    return sum(row["usd"] for row in rows)\n'

_Lines = Iterator[dict[str, Any]]


def measure() -> None:
    with scratch() as folder, new_gateway() as server:
        calls = _write(folder)
        command = [sys.executable, "-m", "gateway", "send", str(folder), "--grpc", server.grpc]
        began = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as sender:
            _, _, usage = os.wait4(sender.pid, 0)
        seconds = time.perf_counter() - began
        server.expect_stored(calls)
    table.under(f"Sending 1 GB of session files, with {calls:,} calls", seconds, 60, "s")
    table.row("The same: the sender's processor time", f"{usage.ru_utime + usage.ru_stime:.3g} s")
    table.under("The same: the sender's peak memory", usage.ru_maxrss * 1024 / 1e6, 300, "MB")


def _write(folder: Path) -> int:
    """Write sessions of both agents in turn, and return the number of calls."""
    size = sessions = 0
    while size < _BYTES:
        lines = (_codex if sessions % 2 else _claude_code)(f"session-{sessions}", sessions * 3600)
        text = "".join(f"{json.dumps(line)}\n" for line in lines)
        size += (folder / f"{sessions}.jsonl").write_text(text)
        sessions += 1
    return sessions * _CALLS_PER_SESSION


def _time(seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(_START + seconds))


def _claude_code(session: str, start: int) -> _Lines:
    common = {"sessionId": session, "cwd": "/shop", "version": "2.1.80", "isSidechain": False}
    for call in range(_CALLS_PER_SESSION):
        name, at = f"{session}-{call}", start + call * 10
        result = {"tool_use_id": name, "type": "tool_result", "content": _CODE * 60}
        yield common | {"type": "user", "timestamp": _time(at), "message": {"content": [result]}}
        usage = {"input_tokens": 5, "cache_creation_input_tokens": 900}
        usage["cache_read_input_tokens"] = 900 * call
        for block, stop in enumerate((None, None, "tool_use"), 1):
            message = {"id": f"msg_{name}", "model": "claude-sonnet-4-5", "stop_reason": stop}
            said = {
                "usage": usage | {"output_tokens": 90 * block},
                "content": [{"text": _CODE * 8}],
            }
            line = {"type": "assistant", "timestamp": _time(at + block), "requestId": f"req_{name}"}
            yield common | line | {"message": message | said}


def _codex(session: str, start: int) -> _Lines:
    def line(at: int, kind: str, **payload: object) -> dict[str, Any]:
        return {"timestamp": _time(start + at), "type": kind, "payload": payload}

    yield line(0, "session_meta", id=session, cli_version="0.116.0", model_provider="openai")
    yield line(0, "turn_context", model="gpt-5")
    for call in range(1, _CALLS_PER_SESSION + 1):
        at = call * 10
        yield line(at, "response_item", type="function_call_output", output=_CODE * 70)
        yield line(at + 2, "response_item", type="function_call", arguments=_CODE * 16)
        last = {"input_tokens": 900 * call, "cached_input_tokens": 900 * (call - 1)}
        total = {"input_tokens": 450 * call * (call + 1), "output_tokens": 90 * call}
        info = {"total_token_usage": total, "last_token_usage": last | {"output_tokens": 90}}
        yield from (line(at + n, "event_msg", type="token_count", info=info) for n in (3, 4))
