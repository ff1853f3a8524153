"""`send FOLDER` reads coding agents' session files, and counts each call once."""

import gzip
import json
import os
import re
import shlex
import shutil
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest

from gateway import InferenceEnd
from gateway.errors import BadRequestError
from gateway.events.protobuf import from_subscribe_response
from gateway.tools.files.mapping import RowMapper
from gateway.tools.files.upload import Upload
from gateway.tools.files.values import FileOptions
from gateway.tools.grpc_client import GrpcClient
from tests.harness import ROOT, shared_data
from tests.harness.gateways import run_cli

START = datetime(2026, 3, 20, 10, tzinfo=UTC)
START_MILLIS = int(START.timestamp() * 1000)
SONNET = "claude-sonnet-4-5-20250929"
FIRST, SECOND = (f"00000000-0000-4000-8000-00000000000{n}" for n in (1, 2))


def at(seconds):
    return (START + timedelta(seconds=seconds)).isoformat()


def user(seconds, content="SECRET", **more):
    line = {"type": "user", "sessionId": "s", "cwd": "/SECRET", "timestamp": at(seconds)}
    return line | {"message": {"role": "user", "content": content}} | more


def tool_result(seconds):
    return user(seconds, [{"tool_use_id": "t", "type": "tool_result", "content": "SECRET"}])


def reply(seconds, name, output=10, *, fresh=5, stop="end_turn", usage=None, said=None, **more):
    usage = {"input_tokens": fresh, "output_tokens": output} | (usage or {})
    message = {"id": f"msg_{name}", "model": SONNET, "stop_reason": stop, "usage": usage}
    message |= {"content": [{"type": "text", "text": "SECRET \ud83d"}]} | (said or {})
    return user(seconds, type="assistant", requestId=f"req_{name}", message=message) | more


def codex(seconds, kind, **payload):
    return {"timestamp": at(seconds), "type": kind, "payload": payload}


def tokens(count):
    return {"input_tokens": count, "cached_input_tokens": 0, "output_tokens": count // 100}


def running_total(seconds, total, last):
    info = {"total_token_usage": tokens(total), "last_token_usage": tokens(last)}
    return codex(seconds, "event_msg", type="token_count", info=info)


def opening(session="c", seconds=0, **meta):
    return [
        codex(seconds, "session_meta", id=session, cwd="/SECRET", model_provider="openai", **meta),
        codex(seconds, "turn_context", model="gpt-5"),
    ]


@pytest.fixture
def folder(tmp_path):
    (path := tmp_path / "sessions").mkdir()
    return path


def write(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.writelines(
            line if isinstance(line, str) else f"{json.dumps(line)}\n" for line in lines
        )


@pytest.fixture
def send(gateway, capsys):
    gateway.clock.now = datetime(2026, 6, 1, tzinfo=UTC).timestamp()

    def run(*paths, sets=()):
        upload = Upload(RowMapper((), sets), FileOptions(), None, None)
        with GrpcClient(gateway.grpc_address) as remote:
            upload.send_files(paths, remote)
        printed = capsys.readouterr()
        return printed.out + printed.err + ("FAILED" if upload.has_failed else "")

    return run


def calls(gateway, *names):
    query = {"from": "2000-01-01", "format": "jsonl"}
    rows = map(json.loads, gateway.http.get("/v1/analytics/export", params=query).text.splitlines())
    rows = sorted(rows, key=lambda row: (row["timestamp"], row["event_id"]))
    return [tuple(row.get(name) for name in names) for row in rows] if names else rows


@pytest.mark.parametrize(
    ("name", "count", "sums", "usd"),
    [
        ("claude-code", 4, [8035, 4500, 2500, 650], 0.02408),
        ("codex", 4, [49_000, 34_000, 0, 1100], 0.031),
        ("cursor-usage.csv", 3, [79_000, 72_000, 2000, 1600], 0.05),
    ],
)
def test_the_samples_count_once(gateway, send, name, count, sums, usd):
    assert send(shared_data(f"field/{name}")).startswith(f"{count} accepted, 0 duplicates, 0 ig")
    assert send(shared_data(f"field/{name}")).startswith(f"0 accepted, {count} duplicates")
    rows = calls(
        gateway, "input_tokens", "cache_read_tokens", "cache_write_tokens", "output_tokens"
    )
    assert [sum(filter(None, column)) for column in zip(*rows, strict=True)] == sums
    assert gateway.all_spend()["total_spend_usdc"] == pytest.approx(usd)


def test_calls_keep_their_sessions_and_arrive_in_order_of_time(gateway, send):
    live = gateway.subscribe()
    send(shared_data("field/claude-code"), sets=["user_id=ada", "tag:team=shop"])
    events = [from_subscribe_response(next(live)) for _ in range(4)]
    assert [(e.response_id, e.session_id, e.thread_id, e.latency_ms) for e in events] == [
        ("msg_a", FIRST, FIRST, 5000),
        ("msg_c", FIRST, "a1", 3000),
        ("msg_b", FIRST, FIRST, 3000),
        ("msg_d", SECOND, SECOND, 3000),
    ]
    assert {(e.golem_id, e.user_id) for e in events} == {("claude-code", "ada")}
    assert [e.tags for e in events] == [{"team": "shop", "version": "2.1.80"}] * 4


def test_a_fork_has_only_its_own_calls_whichever_file_comes_first(gateway, send):
    parent, fork = sorted(shared_data("field/codex").iterdir())
    assert "copies of 3 calls" in send(fork)
    send(parent)
    assert [
        (s[-2:], m, ms) for s, m, ms in calls(gateway, "session_id", "model", "latency_ms")
    ] == [
        ("11", "gpt-5", 8000),
        ("11", "gpt-5", 11_000),
        ("11", "gpt-5-mini", 6000),
        ("12", "gpt-5", 8000),
    ]


def test_a_reply_that_is_still_streaming_waits(gateway, send, folder):
    file = folder / "s.jsonl"
    last = json.dumps(reply(4, "a", 300)) + "\n"
    write(file, user(0), reply(2, "a", 2, stop=None), tool_result(3), last[:90])
    printed = send(folder)
    assert "1 reply may still be streaming" in printed
    assert "the first is line 4" in printed
    write(file, last[90:], user(9), reply(10, "b", 7, stop=None))
    send(folder)
    assert calls(gateway, "output_tokens", "latency_ms") == [(300, 4000)]
    os.utime(file, (0, 0))  # The agent was stopped long ago.
    send(folder)
    assert calls(gateway, "output_tokens") == [(300,), (7,)]


def test_advisors_speed_and_the_providers_reason_are_kept_and_no_text(gateway, send, folder):
    advice = {"type": "advisor_message", "model": "claude-opus-4-5", "input_tokens": 70}
    reason = {"diagnostics": {"cache_miss_reason": {"type": "tools_changed"}}}
    usage = {"speed": "fast", "iterations": [advice | {"output_tokens": 1}]}
    write(folder / "SECRET/s.jsonl", user(0), reply(1, "a", usage=usage, said=reason))
    write(folder / "t.jsonl", reply(2, "b", said={"model": "/home/SECRET/small.gguf"}))
    send(folder)
    assert calls(gateway, "model", "input_tokens", "service_tier", "provider_cache_miss") == [
        (SONNET, 5, "fast", "tools_changed"),
        ("claude-opus-4-5", 70, "fast", None),
        ("small.gguf", 5, None, None),
    ]
    assert "SECRET" not in str(calls(gateway))


@pytest.mark.parametrize("has_request_ids", [True, False])
def test_a_relay_that_gives_every_reply_one_id_loses_none(gateway, send, folder, has_request_ids):
    def relayed(seconds, call, output, fresh, **more):
        request_id = f"req_{call}" if has_request_ids else None
        return reply(seconds, "same", output, fresh=fresh, requestId=request_id, **more)

    lines = [user(0), relayed(1, 1, 2, 100), tool_result(2), relayed(3, 1, 30, 100)]
    lines += [tool_result(4), relayed(5, 2, 40, 200), user(6), relayed(7, 3, 40, 200)]
    write(folder / "s.jsonl", *lines)
    write(folder / "resumed.jsonl", *lines)
    write(folder / "s/subagents/a.jsonl", relayed(8, 4, 50, 300, isSidechain=True, agentId="a"))
    send(folder)
    assert calls(gateway, "output_tokens") == [(30,), (40,), (40,), (50,)]


def test_a_side_question_replays_nothing_and_progress_may_be_the_only_copy(gateway, send, folder):
    data = {"agentId": "old", "message": reply(3, "b", 20)}
    progress = {"type": "progress", "sessionId": "s", "uuid": "u", "data": data}
    write(folder / "s.jsonl", reply(1, "a"), progress, progress | {"data": {"message": "text"}})
    aside = {"isSidechain": True, "agentId": "aside"}
    replayed = reply(5, "a", fresh=900, requestId="req_new", **aside)
    write(folder / "s/subagents/aside.jsonl", replayed, reply(6, "c", 30, **aside))
    assert "warning" not in send(folder)
    assert calls(gateway, "thread_id", "output_tokens") == [("s", 10), ("old", 20), ("aside", 30)]


def test_codex_totals_that_reset_and_sessions_that_look_alike(gateway, send, folder):
    lines = [running_total(5, 1000, 1000), running_total(6, 0, 0), running_total(9, 2000, 2000)]
    for session, pack in ("a", gzip.compress), ("b", lambda data: pa.compress(data, "zstd")):
        text = "".join(f"{json.dumps(line)}\n" for line in (*opening(session), *lines))
        suffix = "gz" if session == "a" else "zst"
        (folder / f"{session}.jsonl.{suffix}").write_bytes(pack(text.encode()))
    send(folder)
    assert sorted(calls(gateway, "session_id", "input_tokens")) == [
        (session, count) for session in "ab" for count in (1000, 2000)
    ]


def test_codex_records_replace_totals_and_fast_mode_is_kept(gateway, send, folder):
    def record(seconds, name, count):
        return codex(seconds, "token_usage_record", response_id=name, usage=tokens(count))

    fast = {"type": "thread_settings_applied", "thread_settings": {"service_tier": "priority"}}
    write(folder / "c.jsonl", *opening(), running_total(5, 1000, 1000))
    send(folder)
    write(
        folder / "c.jsonl", codex(9, "event_msg", **fast), codex(9, "turn_context", model="gpt-5")
    )
    write(folder / "c.jsonl", record(10, "r1", 2000), running_total(11, 3000, 2000))
    write(folder / "c.jsonl", record(12, "compaction", 4000))
    source = {"subagent": {"thread_spawn": {"parent_thread_id": "c"}}}
    child = opening("child", 20, source=source, session_id="c")
    write(folder / "d.jsonl", *child, record(20, "r1", 2000), record(25, "r2", 500))
    send(folder)
    assert calls(gateway, "input_tokens", "service_tier", "session_id", "thread_id") == [
        (1000, None, "c", "c"),
        (2000, "priority", "c", "c"),
        (4000, "priority", "c", "c"),
        (500, None, "c", "child"),
    ]


def test_of_a_folder_only_files_of_calls_are_sent(gateway, send, folder, tmp_path):
    table = "date,model,prompt_tokens\n2026-03-14 12:00,gpt-5,{}\n".format
    write(folder / "calls.csv", table(1))
    for other in ("s/tool-results/out.csv", ".hidden.csv", "notes.txt", "../outside/calls.csv"):
        write(folder / other, table(2))
    (folder / "link").symlink_to(tmp_path / "outside")
    (folder / "link.csv").symlink_to(tmp_path / "outside/calls.csv")
    write(folder / "history.jsonl", {"display": "SECRET", "sessionId": "s", "timestamp": 1})
    write(folder / "shop.csv", "item,cost\nbread,3\n")
    write(folder / "settings.json", "{ // a comment")
    shutil.copy(shared_data("field/focus-azure.csv"), folder)
    printed = send(folder)
    assert (printed.count(": skipped: "), "FAILED" in printed) == (4, False)
    assert calls(gateway, "input_tokens") == [(1,)]
    write(folder / "doubt.csv", "date,model,prompt_tokens\n03/04/2026,gpt-5,1\n")
    printed = send(folder)
    assert "doubt.csv: not sent: " in printed
    assert printed.startswith("0 accepted, 1 duplicates")
    assert printed.endswith("FAILED")


def test_no_calls_are_never_sent_in_silence(send, folder):
    with pytest.raises(BadRequestError, match="no file beneath it has calls"):
        send(folder)
    write(folder / "s.jsonl", user(0))
    assert "0 calls in 1 session file, since no model answered" in send(folder)
    write(folder / "empty.jsonl")
    assert "it has no rows" in send(folder / "empty.jsonl")


@pytest.mark.both_stores
def test_calls_that_came_live_long_before_count_once(gateway, send, folder):
    def live(seconds, fresh, output, **more):
        known = {"model": SONNET, "input_tokens": fresh, "output_tokens": output}
        return InferenceEnd(timestamp=START_MILLIS + seconds * 1000, **known, **more)

    gateway.publish(
        live(1, 5, 300, response_id="msg_a"),
        live(2, 6, 300, request_id="req_b"),
        live(3, 7, 10, response_id="msg_other"),
        live(4, 8, 10, response_id="msg_d", tenant_id="other"),
        live(5, 1000, 10),
        live(-7200, 3000, 30),
    )
    gateway.clock.now += 86_400
    write(folder / "s.jsonl", *(reply(n, name, fresh=4 + n) for n, name in enumerate("abcd", 1)))
    counts = (
        running_total(5, 1000, 1000),
        running_total(6, 2000, 1000),
        running_total(7, 5000, 3000),
    )
    write(folder / "c.jsonl", *opening(), *counts)
    assert send(folder).startswith("4 accepted, 3 duplicates")
    assert send(folder).startswith("0 accepted, 7 duplicates")


def test_a_dry_run_of_a_folder_needs_no_gateway():
    done = run_cli("send", shared_data("field/codex"), "--dry-run")
    assert "Tokens: 49,000 in, 1,100 out" in done.stdout
    assert "On a subscription" in done.stderr


def test_the_readmes_two_commands_price_a_miss(gateway, tmp_path):
    def wrote(count):
        return {"cache_creation_input_tokens": count, "cache_read_input_tokens": 0}

    gateway.clock.now = datetime(2026, 6, 1, tzinfo=UTC).timestamp()
    lines = user(0), reply(1, "a", usage=wrote(100_000)), user(900)
    write(tmp_path / ".claude/projects/shop/s.jsonl", *lines, reply(901, "b", usage=wrote(101_000)))
    block = re.search(
        r"```bash\n(bardo-gateway send .*?)```", (ROOT / "README.md").read_text(), re.S
    )
    env = {"BARDO_GRPC": gateway.grpc_address, "BARDO_HTTP": gateway.http_address}
    for command in block[1].replace("~", str(tmp_path)).splitlines():
        done = run_cli(*shlex.split(command, comments=True)[1:], env=env)
        assert done.returncode == 0, done.stderr
    assert "expired" in done.stdout
    assert gateway.all_spend()["cache_waste_usdc"] == pytest.approx(0.1 * (3.75 - 0.3))
