"""Each cause, from each kind of evidence, with its price."""

import random

import pytest
from msgspec.structs import replace

from gateway import InferenceEnd
from tests.harness.cache_traffic import (
    GPT,
    SONNET,
    call,
    conversation,
    misses,
    numbered,
    send,
    ticks,
    waste,
)
from tests.harness.gateways import InProcess

REWRITTEN, UNCACHED, HOURLY = (3.75 - 0.3) / 1e6, (3 - 0.3) / 1e6, (6 - 0.3) / 1e6
GPT_UNCACHED = (1.25 - 0.125) / 1e6
HASHES = {"tools_hash": "t", "system_hash": "s", "settings_hash": "o"}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    gateway = InProcess(tmp_path_factory.mktemp("data"))
    yield gateway
    gateway.stop()


@pytest.fixture
def diagnose(shared, request):
    def run(events, **fields):
        tenant = request.node.name[-200:]
        send(shared, [replace(e, tenant_id=tenant, **fields) for e in numbered(events)])
        return misses(shared, tenant=tenant)

    return run


def hashed(messages, **changes):
    return {**HASHES, "message_hashes": list(messages), **changes}


def opening(model=SONNET, **fields):
    return [
        call(0, 19_200, 0, model=model, **fields.get("first", {})),
        call(10, 20_480, 19_200, model=model, **fields.get("second", {})),
    ]


@pytest.mark.parametrize("place", [{"session_id": "s"}, {"thread_id": "t"}])
@pytest.mark.parametrize(
    ("last", "cause", "tokens", "rate"),
    [
        (call(20, 21_000, 20_480), None, 0, 0),
        (call(20, 21_000, 19_200), None, 0, 0),
        (call(310, 21_000, 0), "prefix_changed", 20_480, REWRITTEN),
        (call(311, 21_000, 0), "expired", 20_480, REWRITTEN),
        (call(311, 21_000, 0, cache_write_1h_tokens=21_000), "expired", 20_480, HOURLY),
        (call(900, 21_000, 0, latency_ms=800_000), "prefix_changed", 20_480, REWRITTEN),
        (call(20, 21_000, 5000), "prefix_changed", 15_480, REWRITTEN),
        (call(20, 21_000, 0, 0), "not_cached", 20_480, UNCACHED),
        (call(20, 21_000, 0, model="claude-sonnet-4-6"), "model_changed", 20_480, REWRITTEN),
        (call(20, 21_000, 20_480, model="claude-sonnet-4-5-20250929"), None, 0, 0),
        (call(60, 9000, 0), "compacted", 9000, 0),
        (call(20, 21_000, 0, estimated=True), None, 0, 0),
        (call(20, 21_000, 0, request_count=5), None, 0, 0),
    ],
)
def test_usage_alone(diagnose, place, last, cause, tokens, rate):
    found = diagnose([*opening(), last], **place)
    assert [(r["cache_miss"], r["cache_missed_tokens"]) for r in found.values()] == (
        [(cause, tokens)] if cause else []
    )
    assert waste(found) == pytest.approx(tokens * rate)
    assert all(row["cache_miss_evidence"] == "usage" for row in found.values())


@pytest.mark.parametrize(("seconds", "cause"), [(3000, "prefix_changed"), (3700, "expired")])
def test_an_entry_written_for_an_hour_lasts_an_hour(diagnose, seconds, cause):
    first = call(0, 20_000, 0, cache_write_1h_tokens=20_000)
    found = diagnose([first, call(seconds, 21_000, 0)], session_id="s")
    assert found["e1"]["cache_miss"] == cause


@pytest.mark.parametrize(("hours", "has_expired"), [(11, False), (13, True)])
def test_openais_long_write_lasts_twelve_hours(diagnose, hours, has_expired):
    first = call(-14 * 3600, 20_000, 0, model="gpt-6-sol", cache_write_1h_tokens=20_000)
    second = call((hours - 14) * 3600, 21_000, 0, model="gpt-6-sol")
    found = diagnose([first, second], thread_id="t")
    assert (found["e1"]["cache_miss"] == "expired") == has_expired


@pytest.mark.parametrize(("seconds", "cause"), [(20, "unknown"), (2000, "expired")])
def test_a_cache_that_evicts_early_is_never_blamed_on_the_request(diagnose, seconds, cause):
    found = diagnose([*opening(GPT), call(seconds, 21_000, 0, model=GPT)], session_id="s")
    assert (found["e2"]["cache_miss"], found["e2"]["cache_missed_tokens"]) == (cause, 20_480)
    assert waste(found) == pytest.approx(20_480 * GPT_UNCACHED)


@pytest.mark.parametrize("place", [{}, {"session_id": "s"}, {"thread_id": "t"}])
@pytest.mark.parametrize(
    ("request_", "cause", "at"),
    [
        (hashed("abcdefg", tools_hash="x", system_hash="x"), "tools_changed", "tools"),
        (hashed("aXcdefg", system_hash="x"), "system_changed", "system"),
        (hashed("abXdefg", settings_hash="x"), "history_changed", "message 3"),
        (hashed("abcdXfg"), "history_changed", "message 5"),
        (hashed("Xbcdefg"), "history_changed", "message 1"),
        (hashed("cdefg"), "history_changed", "message 1"),
        (hashed("abcdefg", settings_hash="x"), "settings_changed", "settings"),
        (hashed("abcdefg", cache_breakpoints="40"), "breakpoint", None),
        (hashed("abcdefg", cache_breakpoints="9"), "provider", None),
        (hashed("abcde" + "z" * 30), "breakpoint", None),
        (hashed("abcdefg"), "provider", None),
    ],
)
def test_hashes_name_the_first_part_that_changed(diagnose, place, request_, cause, at):
    before = opening(first=hashed("abc"), second=hashed("abcde", cache_breakpoints="7"))
    ((_, row),) = diagnose([*before, call(20, 21_000, 0, **request_)], **place).items()
    assert (row["cache_miss"], row.get("cache_miss_at")) == (cause, at)
    assert row["cache_miss_evidence"] == "hashes"
    assert row["cache_waste_usd"] == pytest.approx(20_480 * REWRITTEN)


def test_hashes_under_another_key_accuse_no_part(diagnose):
    old, new = ({"tools_hash": f"{k}:t{k}", "system_hash": f"{k}:s{k}"} for k in ("k1", "k2"))
    found = diagnose([*opening(second=old), call(20, 21_000, 0, **new)], session_id="s")
    assert found["e2"]["cache_miss"] == "prefix_changed"


def test_a_sliding_window_loses_its_history_at_every_turn(diagnose):
    turns = [call(n * 10, 20_000, 5000, **hashed("abcdefghijk"[2 * n :][:5])) for n in range(4)]
    found = diagnose(turns)
    assert {key: row["cache_missed_tokens"] for key, row in found.items()} == dict.fromkeys(
        ("e1", "e2", "e3"), 15_000
    )


def test_one_question_about_many_documents_is_no_conversation(diagnose):
    assert not diagnose([call(n * 10, 20_000, 5000, **hashed(f"{n}ab")) for n in range(4)])


def test_conversations_that_open_alike_are_told_apart_by_their_hashes(diagnose):
    events = [
        call(0, 10_000, 0, **hashed("a")),
        call(5, 10_000, 10_000, **hashed("a")),
        call(10, 40_000, 10_000, **hashed("abc")),
        call(15, 12_000, 10_000, **hashed("aXY")),
        call(20, 13_000, 12_000, **hashed("aXYZW")),
        call(25, 41_000, 0, **hashed("abcde", system_hash="x")),
    ]
    found = diagnose(events)
    assert {key: row["cache_missed_tokens"] for key, row in found.items()} == {"e5": 40_000}


@pytest.mark.parametrize(
    ("reason", "cause", "evidence"),
    [
        ("tools_changed", "tools_changed", "provider"),
        ("messages_changed", "history_changed", "provider"),
        ("reasoning_effort_changed", "settings_changed", "provider"),
        ("context_compacted", "compacted", "provider"),
        ("unavailable", "prefix_changed", "usage"),
    ],
)
def test_the_providers_reason(diagnose, reason, cause, evidence):
    last = call(20, 21_000, 0, provider_cache_miss=reason)
    hit = call(30, 22_000, 21_000, provider_cache_miss=reason)
    (row,) = diagnose([*opening(), last, hit], session_id="s").values()
    assert (row["cache_miss"], row["cache_miss_evidence"]) == (cause, evidence)


@pytest.mark.parametrize("fields", [{}, {**HASHES, "preamble_share": 0.8}])
def test_calls_that_begin_together_miss_in_parallel(diagnose, fields):
    burst = [call(n / 10, 10_000 + n, 0, 8000, **fields) for n in range(4)]
    found = diagnose([*burst, call(10, 10_000, 8000, 0, **fields)], golem_id="g")
    assert [row["cache_miss"] for row in found.values()] == ["parallel"] * 3
    assert waste(found) == pytest.approx(3 * 8000 * REWRITTEN)


@pytest.mark.parametrize(("read", "first"), [(0, 2), (4000, 4)])
def test_a_history_that_nobody_asks_to_cache(diagnose, read, first):
    events = [call(n * 10, 10_000 + n * 1000, read, 0) for n in range(8)]
    found = diagnose(events, session_id="s")
    assert {key: (row["cache_miss"], row["cache_missed_tokens"]) for key, row in found.items()} == {
        f"e{n}": ("not_cached", 9000 + n * 1000 - read) for n in range(first, 8)
    }


def test_a_preamble_that_nobody_asks_to_cache(diagnose):
    events = [call(n * 10, 10_000, 0, 0, **hashed([str(n)], preamble_share=0.75)) for n in range(4)]
    found = diagnose(events)
    assert [row["cache_miss"] for row in found.values()] == ["not_cached"] * 3
    assert waste(found) == pytest.approx(3 * 7500 * UNCACHED)


def test_a_cache_that_is_stuck_at_a_floor(diagnose):
    events = [call(n * 10, 10_000 + n * 3000, 4096 if n else 0, model=GPT) for n in range(9)]
    assert sorted(diagnose(events, session_id="s")) == [f"e{n}" for n in range(4, 9)]


@pytest.mark.parametrize("still_read", [0, 3072])
@pytest.mark.parametrize(
    ("model", "cause", "rate"),
    [(SONNET, "prefix_changed", REWRITTEN), (GPT, "unknown", GPT_UNCACHED)],
)
def test_one_golem_of_forty_is_charged_for_as_long_as_it_has_a_clock(
    diagnose, model, cause, rate, still_read
):
    seeded, broken = random.Random(1), [*range(10, 70), *range(90, 100)]

    def reads(golem):
        return lambda tick: still_read if golem == 7 and tick in broken else 8192

    fleet = [
        event
        for golem in range(40)
        for event in ticks(
            seeded, 100 if golem < 9 else 12, model, reads=reads(golem), golem_id=f"g{golem}"
        )
    ]
    found = diagnose(fleet)
    assert {(row["golem_id"], row["cache_miss"]) for row in found.values()} == {("g7", cause)}
    assert waste(found) == pytest.approx(len(broken) * (8192 - still_read) * rate)


def test_hashes_name_the_clock(diagnose):
    events = ticks(random.Random(1), 20, SONNET, reads=lambda tick: 8192 * (tick < 5))
    said = [hashed([str(n)], system_hash=str(n * (n >= 5))) for n in range(20)]
    found = diagnose([replace(event, **fields) for event, fields in zip(events, said, strict=True)])
    assert [row["cache_miss"] for row in found.values()] == ["system_changed"] * 15


def _healthy(kind, model, seeded):
    if kind == "conversations":
        return [
            e for n in range(60) for e in conversation(seeded, 15, model, n * 7, session_id=str(n))
        ]
    if kind == "conversations without sessions":
        return [e for n in range(60) for e in conversation(seeded, 15, model, n * 7)]
    if kind == "ticks":
        return [
            e
            for n in range(9)
            for e in ticks(seeded, 100, model, writes_tails=n % 2, golem_id=str(n))
        ]
    if kind == "ticks in sessions":
        return [e for n in range(30) for e in ticks(seeded, 30, model, session_id=str(n))]
    if kind == "a prefix that is cut":
        cut = [
            call(900 + n * 20, 3000 + seeded.randrange(9000), 2944, 0, model=model)
            for n in range(800)
        ]
        return [*ticks(seeded, 45, model), *cut]
    if kind == "a mix of prompts":
        kinds = [(8192, 8192), (3072, 3072), (6000, 0)]
        chosen = enumerate(seeded.choices(kinds, k=3000))
        return [
            call(n, size + seeded.randrange(6000), read, 0, model=model)
            for n, (size, read) in chosen
        ]
    return [call(n * 20, 200 + n * 5, 0, 0, model=model, thread_id="t") for n in range(150)]


@pytest.mark.parametrize("model", [SONNET, GPT])
@pytest.mark.parametrize(
    "kind",
    [
        "conversations",
        "conversations without sessions",
        "ticks",
        "ticks in sessions",
        "a prefix that is cut",
        "a mix of prompts",
        "prompts too short to cache",
    ],
)
@pytest.mark.slow
def test_healthy_traffic_is_not_accused(diagnose, shared, request, kind, model):
    found = diagnose(_healthy(kind, model, random.Random(3)))
    spend = shared.all_spend(tenant=request.node.name)["total_spend_usdc"]
    assert waste(found) < spend / 1000


def test_waste_is_never_more_than_a_reported_cost_and_unknown_without_a_price(diagnose):
    cheap = [replace(e, cost_usd=0.01, session_id="a") for e in (*opening(), call(20, 21_000, 0))]
    house = [call(n * 10, 9000 + n, 0, model="claude-house", session_id="b") for n in range(2)]
    found = diagnose([*cheap, *house])
    assert {key: row.get("cache_waste_usd") for key, row in found.items()} == {
        "e2": 0.01,
        "e4": None,
    }


def test_absurd_counts_and_hashes_still_count(diagnose, shared, request):
    events = [
        call(0, 5000, 0, 10**10, **hashed(map(str, range(200_000)), system_hash="x" * 10_000)),
        call(9, 6000, 0, 10**10, **hashed(["a"] * 10_001, cache_breakpoints="9" * 5000)),
        InferenceEnd(model=SONNET, input_tokens=10**10, cache_read_tokens=10**10),
    ]
    found = diagnose(events, thread_id="t")
    assert {key: row["cache_missed_tokens"] for key, row in found.items()} == {"e1": 5000}
    assert shared.all_spend(tenant=request.node.name)["total_requests"] == 3


@pytest.mark.parametrize("sent", ["abc", 7, {"a": 1}, [None], [[1]], [1, "b"]])
def test_hashes_of_any_shape_leave_the_call_counted(shared, sent):
    fields = dict.fromkeys(("message_hashes", "system_hash", "provider_cache_miss"), sent)
    assert shared.post({"type": "InferenceEnd", **fields})["accepted"] == 1


def test_an_operator_overrides_a_rule(start_gateway):
    gateway = start_gateway(caches={"gpt-5": {"lifetime_seconds": 5, "evicts_early": False}})
    events = [
        *opening(GPT),
        call(30, 21_000, 0, model=GPT),
        call(33, 22_000, 5120, model=GPT),
        call(36, 23_000, 0, model=GPT),
    ]
    send(gateway, numbered(replace(event, thread_id="t") for event in events))
    causes = {key: row["cache_miss"] for key, row in misses(gateway).items()}
    assert causes == {"e2": "expired", "e3": "unknown", "e4": "prefix_changed"}
