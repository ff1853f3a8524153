"""The mock provider's replies, in the shape of each API."""

import json
import struct
import time
import zlib
from collections.abc import Callable
from typing import NamedTuple

from tests.harness.recordings import sse

TEXT = "It is sunny."
REFUSAL = "The mock was asked to fail."


class Call(NamedTuple):
    api: str
    number: int
    model: str
    failed: bool = False
    input: int = 0
    cache_read: int = 0
    cache_write: int = 0
    output: int = 0
    reasoning: int = 0
    cache_miss: str | None = None  # the reason in its diagnostics, beside a count that is wrong


def _named_event(kind, **fields):
    return f"event: {kind}\ndata: {json.dumps({'type': kind, **fields})}\n\n".encode()


def _chat(call, tool):
    message = {"role": "assistant", "content": None if tool else TEXT}
    if tool:
        function = {"name": tool, "arguments": "{}"}
        message["tool_calls"] = [
            {"index": 0, "id": f"call_{call.number}", "type": "function", "function": function}
        ]
    return {
        "id": f"chatcmpl-mock{call.number}",
        "object": "chat.completion",
        "created": int(time.time()),
        "model": call.model,
        "choices": [
            {"index": 0, "message": message, "finish_reason": "tool_calls" if tool else "stop"}
        ],
        "usage": {
            "prompt_tokens": call.input,
            "completion_tokens": call.output,
            "total_tokens": call.input + call.output,
            "prompt_tokens_details": {"cached_tokens": call.cache_read},
            "completion_tokens_details": {"reasoning_tokens": call.reasoning},
        },
    }


def _chat_stream(call, tool, request):
    chunk = _chat(call, tool) | {"object": "chat.completion.chunk"}
    usage, [choice] = chunk.pop("usage"), chunk.pop("choices")
    for delta, reason in (choice["message"], None), ({}, choice["finish_reason"]):
        yield sse(chunk | {"choices": [{"index": 0, "delta": delta, "finish_reason": reason}]})
    if (request.get("stream_options") or {}).get("include_usage"):
        yield sse(chunk | {"choices": [], "usage": usage})
    yield sse(b"[DONE]")


def _response(call, tool):
    if tool:
        item = {"type": "function_call", "call_id": f"call_{call.number}"}
        item |= {"name": tool, "arguments": "{}"}
    else:
        part = {"type": "output_text", "text": TEXT, "annotations": []}
        item = {"type": "message", "role": "assistant", "content": [part]}
    miss = {"type": "cache_miss", "reason": call.cache_miss, "cache_missed_tokens": 999_999}
    return {
        **({"prompt_cache_diagnostics": miss} if call.cache_miss else {}),
        "id": f"resp_mock{call.number}",
        "object": "response",
        "created_at": int(time.time()),
        "model": call.model,
        "status": "completed",
        "output": [{"id": f"item_{call.number}", "status": "completed", **item}],
        "parallel_tool_calls": True,
        "tool_choice": "auto",
        "tools": [],
        "usage": {
            "input_tokens": call.input,
            "output_tokens": call.output,
            "total_tokens": call.input + call.output,
            "input_tokens_details": {"cached_tokens": call.cache_read},
            "output_tokens_details": {"reasoning_tokens": call.reasoning},
        },
    }


def _response_stream(call, tool, request):
    response = _response(call, tool)
    [item] = response["output"]
    place = {"item_id": item["id"], "output_index": 0}
    if tool:
        empty = {"arguments": ""}
        content = [
            ("function_call_arguments.delta", place | {"delta": "{}"}),
            ("function_call_arguments.done", place | {"arguments": "{}"}),
        ]
    else:
        empty, [part] = {"content": []}, item["content"]
        place["content_index"] = 0
        content = [
            ("content_part.added", place | {"part": part | {"text": ""}}),
            ("output_text.delta", place | {"delta": TEXT, "logprobs": []}),
            ("output_text.done", place | {"text": TEXT, "logprobs": []}),
            ("content_part.done", place | {"part": part}),
        ]
    started = response | {"status": "in_progress", "output": [], "usage": None}
    started.pop("prompt_cache_diagnostics", None)
    events = [
        ("created", {"response": started}),
        ("output_item.added", {"output_index": 0, "item": item | empty}),
        *content,
        ("output_item.done", {"output_index": 0, "item": item}),
        ("completed", {"response": response}),
    ]
    for number, (kind, fields) in enumerate(events):
        yield _named_event(f"response.{kind}", sequence_number=number, **fields)


def _message(call, tool):
    if tool:
        block = {"type": "tool_use", "id": f"toolu_{call.number}", "name": tool, "input": {}}
    else:
        block = {"type": "text", "text": TEXT}
    miss = {"type": call.cache_miss, "cache_missed_input_tokens": 999_999}
    return {
        **({"diagnostics": {"cache_miss_reason": miss}} if call.cache_miss else {}),
        "id": f"msg_mock{call.number}",
        "type": "message",
        "role": "assistant",
        "model": call.model,
        "content": [block],
        "stop_reason": "tool_use" if tool else "end_turn",
        "stop_sequence": None,
        "usage": {
            "input_tokens": call.input - call.cache_read - call.cache_write,
            "cache_read_input_tokens": call.cache_read,
            "cache_creation_input_tokens": call.cache_write,
            "output_tokens": call.output,
        },
    }


def _message_stream(call, tool, request):
    message = _message(call, tool)
    [block], usage = message["content"], message["usage"]
    if tool:
        delta = {"type": "input_json_delta", "partial_json": "{}"}
    else:
        block, delta = block | {"text": ""}, {"type": "text_delta", "text": TEXT}
    started = message | {"content": [], "stop_reason": None, "usage": usage | {"output_tokens": 1}}
    ended = {"stop_reason": message["stop_reason"], "stop_sequence": None}
    yield _named_event("message_start", message=started)
    yield _named_event("content_block_start", index=0, content_block=block)
    yield _named_event("content_block_delta", index=0, delta=delta)
    yield _named_event("content_block_stop", index=0)
    yield _named_event("message_delta", delta=ended, usage=usage)
    yield _named_event("message_stop")


def _gemini(call, tool):
    part = {"functionCall": {"name": tool, "args": {}}} if tool else {"text": TEXT}
    content = {"role": "model", "parts": [part]}
    return {
        "responseId": f"mock{call.number}",
        "modelVersion": call.model,
        "candidates": [{"index": 0, "content": content, "finishReason": "STOP"}],
        "usageMetadata": {
            "promptTokenCount": call.input,
            "cachedContentTokenCount": call.cache_read,
            "candidatesTokenCount": call.output - call.reasoning,
            "thoughtsTokenCount": call.reasoning,
            "totalTokenCount": call.input + call.output,
        },
    }


def _gemini_stream(call, tool, request):
    last = _gemini(call, tool)
    if not tool:
        content = {"role": "model", "parts": [{"text": "Well. "}]}
        so_far = {"promptTokenCount": call.input, "totalTokenCount": call.input}
        yield sse(
            last | {"candidates": [{"index": 0, "content": content}], "usageMetadata": so_far}
        )
    yield sse(last)


def _gemini_tool_name(tool):
    return (tool.get("functionDeclarations") or tool["function_declarations"])[0]["name"]


def _converse(call, tool):
    return {
        "output": {"message": {"role": "assistant", "content": [{"text": TEXT}]}},
        "stopReason": "end_turn",
        "usage": {
            "inputTokens": call.input - call.cache_read,
            "cacheReadInputTokens": call.cache_read,
            "outputTokens": call.output,
            "totalTokens": call.input + call.output,
        },
        "metrics": {"latencyMs": 100},
    }


def _aws_event(kind, **fields):
    names = {":event-type": kind, ":content-type": "application/json", ":message-type": "event"}
    headers = b"".join(
        bytes([len(name)]) + name.encode() + struct.pack(">BH", 7, len(value)) + value.encode()
        for name, value in names.items()
    )
    payload = json.dumps(fields).encode()
    prelude = struct.pack(">II", 16 + len(headers) + len(payload), len(headers))
    message = prelude + struct.pack(">I", zlib.crc32(prelude)) + headers + payload
    return message + struct.pack(">I", zlib.crc32(message))


def _converse_stream(call, tool, request):
    whole = _converse(call, tool)
    yield _aws_event("messageStart", role="assistant")
    yield _aws_event("contentBlockDelta", contentBlockIndex=0, delta={"text": TEXT})
    yield _aws_event("contentBlockStop", contentBlockIndex=0)
    yield _aws_event("messageStop", stopReason="end_turn")
    yield _aws_event("metadata", usage=whole["usage"], metrics=whole["metrics"])


class Api(NamedTuple):
    name: str
    paths: tuple[str, ...]  # how a request's path ends
    whole: Callable
    stream: Callable
    error: dict
    tool_name: Callable
    tool_result: str  # text that a request holds once it has a tool's result


_INVALID = {"type": "invalid_request_error", "message": REFUSAL}
APIS = [
    Api(
        name="chat",
        paths=("/chat/completions",),
        whole=_chat,
        stream=_chat_stream,
        error={"error": _INVALID},
        tool_name=lambda tool: tool["function"]["name"],
        tool_result="tool_call_id",
    ),
    Api(
        name="responses",
        paths=("/responses",),
        whole=_response,
        stream=_response_stream,
        error={"error": _INVALID},
        tool_name=lambda tool: tool["name"],
        tool_result="function_call_output",
    ),
    Api(
        name="messages",
        paths=("/messages",),
        whole=_message,
        stream=_message_stream,
        error={"type": "error", "error": _INVALID},
        tool_name=lambda tool: tool["name"],
        tool_result="tool_result",
    ),
    Api(
        name="gemini",
        paths=(":generateContent", ":streamGenerateContent"),
        whole=_gemini,
        stream=_gemini_stream,
        error={"error": {"code": 400, "status": "INVALID_ARGUMENT", "message": REFUSAL}},
        tool_name=_gemini_tool_name,
        tool_result='"response"',
    ),
    Api(
        name="converse",
        paths=("/converse", "/converse-stream"),
        whole=_converse,
        stream=_converse_stream,
        error={"message": REFUSAL},
        tool_name=lambda _: None,
        tool_result="toolResult",
    ),
]
