"""The verdicts on real coding agents' calls, against the providers' and the agents' own."""

import pytest
from msgspec.structs import replace

from tests.harness import NOW, FakeClock
from tests.harness.cache_traffic import misses, send, trace, waste
from tests.harness.gateways import InProcess


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    gateway = InProcess(tmp_path_factory.mktemp("data"), FakeClock(NOW + 365 * 86_400))
    yield gateway
    gateway.stop()


def diagnosed(gateway, name, tenant=None, keep=lambda _: True, **changes):
    """Each row of a trace, with its verdict or {}."""
    rows, events = trace(name)
    tenant = tenant or name
    send(gateway, [replace(e, tenant_id=tenant, **changes) for e in events if keep(e)])
    found = misses(gateway, tenant=tenant)
    return found, [(row, found.get(e.event_id, {})) for row, e in zip(rows, events, strict=True)]


def test_changed_requests_agree_with_anthropics_reasons(shared):
    _, pairs = diagnosed(shared, "claude_ohmyposh")
    judged = [
        (row["provider_reason"].endswith("_changed"), verdict["cache_miss"] != "expired")
        for row, verdict in pairs
        if verdict and row["provider_reason"] != "unavailable"
    ]
    agreed = judged.count((True, True))
    named = sum(row["provider_reason"].endswith("_changed") for row, _ in pairs)
    assert (agreed, judged.count((False, True)), named) == (34, 5, 36)


@pytest.mark.parametrize(
    ("name", "count", "dollars"),
    [("claude_entirecli", 466, 240), ("claude_ohmyposh", 58, 102), ("codex_agentv", 260, 34)],
)
def test_the_waste_is_near_that_of_a_plain_comparison_of_each_call_with_the_last(
    shared, name, count, dollars
):
    found, _ = diagnosed(shared, name)
    wasteful = [row for row in found.values() if row["cache_miss"] != "compacted"]
    assert len(wasteful) == pytest.approx(count, rel=0.02)
    assert waste(found) == pytest.approx(dollars, rel=0.05)
    assert shared.metric("bardo_cache_waste_usd_total", tenant=name) == pytest.approx(waste(found))


@pytest.mark.parametrize("name", ["claude_entirecli", "simulated_hashes"])
def test_threads_are_inferred_in_sessions_with_sub_agents(shared, name):
    sessions = {row["session"] for row in trace(name)[0] if row["thread"] != "0"}

    def wasteful(tenant, **changes):
        found, _ = diagnosed(shared, name, tenant, lambda e: e.session_id in sessions, **changes)
        return {key: row for key, row in found.items() if row["cache_miss"] != "compacted"}

    named, inferred = wasteful(f"{name} named"), wasteful(f"{name} inferred", thread_id=None)
    assert waste(inferred) == pytest.approx(waste(named), rel=0.03)
    assert len(named.keys() & inferred.keys()) >= 0.9 * len(inferred)
