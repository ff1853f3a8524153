"""The hashes of a request change exactly when what the provider caches does."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.usage.prompt_hashes import MAX_MESSAGES, PromptHashes, PromptKey, hash_prompt

KEY = PromptKey("one")
MARK = {"cache_control": {"type": "ephemeral"}}
POINT = {"cachePoint": {"type": "default"}}
MESSAGES, CHAT, RESPONSES = "/v1/messages", "/v1/chat/completions", "/v1/responses"
GEMINI = "/v1beta/models/gemini-2.5-pro:streamGenerateContent"
CONVERSE, INVOKE = "/model/a%3A0/converse-stream", "/model/a/invoke"
PARTS = ("tools_hash", "system_hash", "settings_hash", "message_hashes")


def hashed(path, request, provider="anthropic", key=KEY, **spelling):
    return hash_prompt(path, json.dumps(request, **spelling).encode(), provider, key)


def user(content):
    return {"role": "user", "content": content}


def block(text, **more):
    return {"type": "text", "text": text, **more}


def anthropic(tools, system, setting, last):
    return {
        "tools": tools,
        "system": system,
        "thinking": setting,
        "messages": [user("a"), user(last)],
    }


def chat(tools, system, setting, last):
    leading = [{"role": "system", "content": "s"}, {"role": "developer", "content": system}]
    return {
        "tools": tools,
        "prompt_cache_key": setting,
        "messages": [*leading, user("a"), user(last)],
    }


def responses(tools, system, setting, last):
    given = [{"role": "developer", "content": "d"}, user("a"), user(last)]
    return {
        "tools": tools,
        "instructions": system,
        "reasoning": {"effort": setting},
        "input": given,
    }


def gemini(tools, system, setting, last):
    return {
        "tools": tools,
        "system_instruction": {"parts": [{"text": system}]},
        "generationConfig": {"thinkingConfig": setting},
        "contents": [{"role": "user", "parts": [{"text": text}]} for text in ("a", last)],
    }


def converse(tools, system, setting, last):
    return {
        "toolConfig": {"tools": tools, "toolChoice": setting},
        "system": [{"text": system}],
        "messages": [user([{"text": text}]) for text in ("a", last)],
    }


APIS = [
    (MESSAGES, anthropic),
    ("/publishers/anthropic/models/claude-opus-4-5:rawPredict", anthropic),
    (CHAT, chat),
    (RESPONSES, responses),
    (GEMINI, gemini),
    (CONVERSE, converse),
    *((INVOKE, form) for form in (anthropic, chat, converse)),
]


@pytest.mark.parametrize(("path", "form"), APIS)
def test_a_change_shows_in_its_own_part_and_in_no_other(path, form):
    usual = [None, "be brief", None, "b"]
    before = hashed(path, form(*usual))
    assert len(before.message_hashes) == 2
    for place, value in enumerate([[{"name": "search"}], "be long", "high", "c"]):
        after = hashed(path, form(*usual[:place], value, *usual[place + 1 :]))
        assert [p for p in PARTS if getattr(before, p) != getattr(after, p)] == [PARTS[place]]
        assert after.message_hashes[0] == before.message_hashes[0]
    ignored = {"max_tokens": 5, "stream": True, "temperature": 1, "model": "m", "user": "u"}
    assert hashed(path, form(*usual) | ignored, indent=2) == before


def test_markers_are_numbered_and_change_no_hash():
    result = {"type": "tool_result", "tool_use_id": "t"}
    plain = {
        "tools": [{"name": "a"}, {"name": "b"}],
        "system": "é",
        "messages": [user("hi"), user([result | {"content": "42"}, block("go on")])],
    }
    marked = {
        "tools": [{"name": "a"}, {"name": "b"} | MARK, {"name": "c", "defer_loading": True}],
        "system": [block("é", citations=None, **MARK)],
        "messages": [
            {"content": [{"text": "hi", "type": "text", "cache_control": None}], "role": "user"},
            user([{"content": [block("42", **MARK)]} | result, block("go on")]),
        ],
        "tool_choice": {"type": "auto"},
    }
    before = hashed(MESSAGES, plain, ensure_ascii=False)
    assert before.cache_breakpoints is None
    assert hashed(MESSAGES, marked) == before._replace(cache_breakpoints="2,3,5")
    assert hashed(MESSAGES, plain | MARK) == before._replace(cache_breakpoints="6")


def test_the_markers_of_bedrock_and_openai_change_no_hash():
    plain = converse([{"toolSpec": {}}], "s", None, "b")
    marked = converse([{"toolSpec": {}}, POINT], "s", None, "b")
    marked["messages"][0]["content"].append(POINT)
    assert hashed(CONVERSE, marked) == hashed(CONVERSE, plain)._replace(cache_breakpoints="1,3")
    part = {"type": "input_text", "text": "hi", "prompt_cache_breakpoint": {"mode": "explicit"}}
    item = {"type": "message", **user([part])}
    assert hashed(RESPONSES, {"input": [item]}) == hashed(RESPONSES, {"input": "hi"})


def test_what_the_model_is_shown_counts():
    def of(tools=(), message=None):
        return hashed(MESSAGES, {"tools": tools, "messages": [message or user("a")]})

    a, b = {"name": "a", "input_schema": {"x": 1, "y": 2}}, {"name": "b"}
    assert of([a, b]) != of([b, a])
    assert of([a]) != of([a | {"input_schema": {"y": 2, "x": 1}}])
    assert of(message={"role": "assistant", "content": "a"}) != of()
    use = {"type": "tool_use", "input": {"cache_control": "no-store"}}
    assert of(message=user([use])).cache_breakpoints is None
    assert of(message=user([use])) != of(message=user([use | {"input": {}}]))


def test_claude_codes_billing_line_counts_only_where_it_breaks_the_cache():
    def of(nonce, provider, model):
        system = [block(f"x-anthropic-billing-header: cc_version=2.1; cch={nonce};")] * bool(nonce)
        request = {"model": model, "system": [*system, block("s", **MARK)], "messages": [user("a")]}
        return hashed(MESSAGES, request, provider)

    for served_by in ("anthropic", "m"), ("litellm", "claude-opus-4-5"):
        assert of("a1", *served_by) == of("b2", *served_by) == of("", *served_by)
    assert of("a1", "vllm", "qwen3").system_hash != of("b2", "vllm", "qwen3").system_hash


@pytest.mark.parametrize(
    ("path", "form", "held"),
    [
        (RESPONSES, responses, {"previous_response_id": "resp_1"}),
        (RESPONSES, responses, {"conversation": {"id": "conv_1"}}),
        (GEMINI, gemini, {"cachedContent": "cachedContents/1"}),
        (MESSAGES, anthropic, {"thread": {"type": "continue", "previous_message_id": "msg_1"}}),
    ],
)
def test_a_request_without_its_whole_history_says_nothing_of_it(path, form, held):
    request = form([], "s", "low", "b")
    whole = hashed(path, request)
    wanted = PromptHashes(tools_hash=whole.tools_hash, settings_hash=whole.settings_hash)
    assert hashed(path, request | held) == wanted


def test_another_key_has_another_id_and_other_hashes():
    request = anthropic([], "s" * 3000, None, "b" * 9000)
    one, other = hashed(MESSAGES, request), hashed(MESSAGES, request, key=PromptKey("two"))
    assert len({value.partition(":")[0] for value in one[:3]}) == 1
    for mine, theirs in zip(one[:3], other[:3], strict=True):
        assert set(mine.split(":")).isdisjoint(theirs.split(":"))
    assert set(one.message_hashes).isdisjoint(other.message_hashes)
    assert one.preamble_share == pytest.approx(0.25, abs=0.005)
    request["messages"][1]["content"] = "b" * 8999 + "c"
    assert hashed(MESSAGES, request).message_hashes != one.message_hashes


def test_too_many_messages_are_not_sent():
    most = hashed(MESSAGES, {"messages": [user("a")] * MAX_MESSAGES})
    over = hashed(MESSAGES, {"messages": [user("a")] * (MAX_MESSAGES + 1)})
    assert len(most.message_hashes) == MAX_MESSAGES
    assert (over.message_hashes, over.system_hash) == (None, most.system_hash)


@pytest.mark.parametrize("body", [b"", b"[1]", b"{}", b"\x1f\x8b", b'{"messages":' + b"[" * 10**5])
def test_what_is_no_prompt_has_no_hashes(body):
    assert hash_prompt(MESSAGES, body, "anthropic", KEY) == PromptHashes()


_NAMES = "tools system messages input contents content parts text type role cache_control".split()
_VALUES = st.recursive(
    st.none() | st.integers() | st.floats() | st.sampled_from(["", "text", "system", "\ud83d"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(_NAMES), inner),
    max_leaves=12,
)


@given(st.sampled_from(APIS), _VALUES, _VALUES, _VALUES, _VALUES)
def test_a_request_of_any_shape_is_hashed(api, tools, system, setting, last):
    path, form = api
    assert len(hashed(path, form(tools, system, setting, last)).message_hashes) == 2
