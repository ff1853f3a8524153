"""Each provider's shape, read alike by `/v1/usage`, the proxy and the client library."""

import base64
import json
import struct
from typing import NamedTuple
from urllib.parse import quote

import httpx
import pytest
import requests

from gateway import InferenceEnd
from gateway.client import Client, instrument
from tests.harness import wait_for
from tests.harness.providers import sdk, stored
from tests.harness.recordings import metered, responses, sse, streams

ARN = "arn:aws:bedrock:us-east-1:000000000000:inference-profile/us.anthropic.claude-sonnet-4-6"
OK = [{"content": {"parts": [{"text": "ok"}]}, "finishReason": "STOP"}]
INTERACTION = {
    "object": "interaction",
    "model": "gemini-3-flash-preview",
    "status": "completed",
    "usage": {
        "total_input_tokens": 100_000,
        "total_output_tokens": 2000,
        "total_thought_tokens": 5000,
        "total_tokens": 107_000,
        "input_tokens_by_modality": [{"modality": "audio", "tokens": 30}],
        "grounding_tool_count": [{"type": "google_search", "count": 2}],
    },
}
OLLAMA = {"model": "llama3.1:8b", "message": {"role": "assistant", "content": "ok"}, "done": False}
OLLAMA_END = OLLAMA | {"done": True, "prompt_eval_count": 300, "eval_count": 40, "eval_duration": 9}
BILLED = {"billed_units": {"input_tokens": 9, "output_tokens": 4}, "tokens": {"input_tokens": 99}}


def lines(*records):
    return b"".join(json.dumps(record).encode() + b"\n" for record in records)


def aws_stream(*messages):
    wrapped = ({"bytes": base64.b64encode(json.dumps(m).encode()).decode()} for m in messages)
    payloads = (json.dumps(message).encode() for message in wrapped)
    return b"".join(struct.pack(">III", len(p) + 16, 0, 0) + p + bytes(4) for p in payloads)


def tokens(inputs, outputs, **more):
    return {"input_tokens": inputs, "output_tokens": outputs, **more}


def grounded(model):
    candidate = OK[0] | {"groundingMetadata": {"webSearchQueries": ["a", "b", "a", ""]}}
    return {
        "modelVersion": model,
        "candidates": [candidate],
        "usageMetadata": {"promptTokenCount": 5},
    }


class Case(NamedTuple):
    path: str
    reply: object
    want: dict
    headers: dict | None = None
    request: dict | None = None

    @property
    def body(self):
        return self.reply if isinstance(self.reply, bytes) else json.dumps(self.reply).encode()


IN_BODY = {
    "interaction": Case(
        "/v1beta/interactions",
        INTERACTION,
        tokens(100_000, 7000, reasoning_tokens=5000, input_audio_tokens=30, web_searches=2),
    ),
    "interaction stream": Case(
        "/v1beta/interactions",
        sse(
            {"event_type": "interaction.created", "interaction": {"status": "in_progress"}},
            {"event_type": "step.delta", "delta": {"type": "text", "text": "ok"}},
            {"event_type": "interaction.completed", "interaction": INTERACTION},
        ),
        tokens(100_000, 7000, model="gemini-3-flash-preview"),
    ),
    "gemini embedding": Case(
        "/v1beta/models/gemini-embedding-2:batchEmbedContents",
        {
            "embeddings": [{"values": [0.1]}],
            "usageMetadata": {
                "promptTokenCount": 258,
                "promptTokenDetails": [{"modality": "IMAGE", "tokenCount": 258}],
            },
        },
        tokens(258, 0, input_image_tokens=258, purpose="embeddings"),
    ),
    "vertex embedding": Case(
        "/v1/publishers/google/models/gemini-embedding-001:predict",
        {"predictions": [{"embeddings": {"statistics": {"token_count": n}}} for n in (3, 2)]},
        tokens(5, 0),
    ),
    "grounding by query": Case("/m:generateContent", grounded("gemini-3-pro"), {"web_searches": 2}),
    "grounding by prompt": Case(
        "/m:generateContent", grounded("gemini-2.5-pro"), {"web_searches": 1}
    ),
    "ollama": Case("/api/chat", OLLAMA_END, tokens(300, 40)),
    "ollama stream": Case("/api/chat", lines(OLLAMA, OLLAMA, OLLAMA_END), tokens(300, 40)),
    "llama stream": Case(
        "/model/meta.llama3-8b-instruct-v1:0/invoke-with-response-stream",
        aws_stream(
            {"generation": "a", "prompt_token_count": 70, "generation_token_count": 1},
            {
                "generation": "",
                "prompt_token_count": None,
                "generation_token_count": 8,
                "amazon-bedrock-invocationMetrics": {
                    "inputTokenCount": 70,
                    "outputTokenCount": 8,
                    "invocationLatency": 870,
                },
            },
        ),
        tokens(70, 8),
    ),
    "cohere stream": Case(
        "/v2/chat", sse({"type": "message-end", "delta": {"usage": BILLED}}), tokens(9, 4)
    ),
    "cohere rerank": Case(
        "/v2/rerank",
        {"results": [{"index": 1}], "meta": {"billed_units": {"search_units": 2}}},
        {"rerank_searches": 2},
    ),
    "xai": Case(
        "/v1/responses",
        {
            "usage": tokens(9, 4, total_tokens=13, cost_in_usd_ticks=772_000_000)
            | {"server_side_tool_usage_details": {"x_search_calls": 9, "x_posts_fetched": 3}}
        },
        {"cost_usd": 0.0772, "social_searches": 9},
    ),
    "tools in the output": Case(
        "/v1/responses",
        {
            "output": [
                {"type": "web_search_call", "action": {"type": "search"}},
                {"type": "web_search_call", "action": {"type": "open_page"}},
                {"type": "file_search_call"},
            ],
            "usage": tokens(9, 4, total_tokens=13),
        },
        {"web_searches": 1, "storage_searches": 1},
    ),
    "images by the piece": Case(
        "/v1/images/generations", {"data": [{"url": "a"}, {"url": "b"}]}, {"generated_images": 2}
    ),
    "images by the token": Case(
        "/v1/images/edits",
        {"data": [{"b64_json": "AA=="}], "usage": tokens(50, 400, total_tokens=450)},
        {"output_image_tokens": 400, "generated_images": None},
    ),
    "verbose transcription": Case(
        "/v1/audio/transcriptions", {"text": "ok", "duration": 8.5}, {"input_audio_seconds": 8.5}
    ),
    "ocr": Case(
        "/v1/ocr",
        {"usage_info": {"pages_processed": 3, "doc_size_bytes": 9}},
        {"input_document_pages": 3},
    ),
    "unknown counts": Case(
        "/v1/messages",
        {"usage": tokens(9, 4, z_units=1, idle=0, server_tool_use={"maps": 2}, inference_geo="us")},
        {"unpriced_usage": "server_tool_use.maps,z_units", "region": "us"},
    ),
}
IN_EXCHANGE = {
    "bedrock headers": Case(
        "/model/mistral.mistral-7b-instruct-v0%3A2/invoke",
        {"outputs": [{"text": "ok"}]},
        tokens(70, 8, model="mistral.mistral-7b-instruct-v0:2"),
        {"X-Amzn-Bedrock-Input-Token-Count": "70", "X-Amzn-Bedrock-Output-Token-Count": "8"},
    ),
    "bedrock profile": Case(
        f"/model/{quote(ARN, safe='')}/invoke",
        {"model": "claude-sonnet-4-6", "usage": tokens(9, 4)},
        {"model": ARN},
    ),
    "embedding without usage": Case(
        "/v1beta/models/gemini-embedding-001:embedContent",
        {"embedding": {"values": [0.1]}},
        tokens(2, 0, model="gemini-embedding-001", estimated=True),
        request={"content": {"parts": [{"text": "12345678"}]}},
    ),
    "speech": Case(
        "/v1/audio/speech",
        b"ID3\x04\x00\n\xff",
        {"input_characters": 5, "model": "tts-1"},
        request={"model": "tts-1", "input": "hello"},
    ),
    "plain transcription": Case(
        "/v1/audio/transcriptions", b"ok\n", {"unpriced_usage": "audio_seconds", "estimated": True}
    ),
}


def assert_read(event, case, name):
    want = {"estimated": None, "unpriced_usage": None} | case.want
    assert {field: event.get(field) for field in want} == want, name


def test_every_shape_is_read_from_a_posted_body(gateway):
    for name, case in IN_BODY.items():
        (event,) = gateway.http.post("/v1/usage", content=case.body).json()["events"]
        assert_read(event, case, name)
        assert metered(*(bytes([byte]) for byte in case.body)) == metered(case.body), name


@pytest.mark.parametrize("way", ["proxy", "httpx", "requests"])
@pytest.mark.slow
def test_every_shape_is_metered_on_its_route(start_gateway, replay, cleanup, clock, way):
    gateway = start_gateway(proxy={"upstreams": {"any": {"url": replay.url}}})
    base = f"{gateway.url}/proxy/any" if way == "proxy" else replay.url
    client = cleanup.enter_context(
        Client(gateway.grpc_address, http_address=gateway.http_address, clock=clock)
    )
    if way != "proxy":
        cleanup.enter_context(instrument(client, hosts={"127.0.0.1": "any"}))
    session = cleanup.enter_context(requests.Session() if way == "requests" else httpx.Client())
    seen = set()

    def next_event():
        assert client.flush()
        (event,) = wait_for(lambda: [e for e in stored(gateway) if e["event_id"] not in seen])
        seen.add(event["event_id"])
        return event

    for name, case in (IN_BODY | IN_EXCHANGE).items():
        replay.play(case.body, headers=case.headers)
        assert session.post(base + case.path, json=case.request).content == case.body
        assert_read(next_event(), case, name)

    replay.play(b'{"text": "ok", "usage": {"type": "duration", "seconds": 600}}')
    sdk(base).audio.transcriptions.create(model="whisper-1", file=("a.wav", b"RIFF"))
    event = next_event()
    assert (event["model"], event["input_audio_seconds"]) == ("whisper-1", 600)


def test_ollamas_stream_without_its_last_line_is_a_failure_with_an_estimate():
    guess, failure = metered(lines(OLLAMA, OLLAMA, OLLAMA))
    assert (guess.output_tokens, guess.estimated, failure.error_type) == (2, True, "cut_short")


def test_no_recorded_call_has_an_unknown_count_or_a_region():
    for recording in responses() + streams():
        for event in metered(recording.body):
            if isinstance(event, InferenceEnd):
                assert (event.unpriced_usage, event.region) == (None, None), recording.name


def test_the_names_of_unknown_counts_are_bounded():
    unknown = {f"é,{n:03}_units": 1 for n in range(500)}
    (event,) = metered({"usage": {"prompt_tokens": 1, **unknown}})
    assert event.unpriced_usage.split(",") == [f"__{n:03}_units" for n in range(21)]
