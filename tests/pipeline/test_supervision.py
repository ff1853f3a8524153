"""The commit thread outlives a crash, and one that keeps crashing turns readiness off."""

import pytest

from gateway.pipeline.batching import Batcher
from gateway.pipeline.prepare import EventPreparer
from tests.harness import wait_for

EVENT = {"type": "InferenceEnd", "event_id": "a", "cost_usd": 1}


def out_of_memory(*_):
    raise MemoryError


def test_a_commit_without_memory_is_logged_and_its_sender_is_told_to_retry(
    gateway, monkeypatch, caplog
):
    with monkeypatch.context() as patch:
        patch.setattr(EventPreparer, "prepare", out_of_memory)
        refused = gateway.http.post("/v1/events", json=EVENT)
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
    assert gateway.post(EVENT)["accepted"] == 1
    assert "MemoryError" in caplog.text
    assert gateway.metric("bardo_gateway_queue_events") == 0


@pytest.mark.parametrize("step", ["next_group", "end_turn"])
def test_a_commit_thread_that_keeps_crashing_is_not_ready_until_it_recovers(
    gateway, monkeypatch, step
):
    def not_ready():
        if step == "end_turn":  # which only a commit reaches
            gateway.post(EVENT)
        reply = gateway.http.get("/readyz")
        return reply.status_code == 503 and reply.text

    with monkeypatch.context() as patch:
        patch.setattr(Batcher, step, out_of_memory)
        assert "commit thread keeps crashing with MemoryError" in wait_for(not_ready)
    gateway.post(EVENT)
    wait_for(lambda: gateway.http.get("/readyz").status_code == 200)
    assert gateway.spend()["total_spend_usdc"] == 1
