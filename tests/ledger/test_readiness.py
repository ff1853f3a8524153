"""A running gateway whose ledger cannot do its work says so on both ports."""

import shutil

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from gateway import InferenceEnd
from gateway.ledger.embedded import store
from gateway.ledger.embedded.database import Database
from tests.harness import wait_for
from tests.harness.senders import stored_ids


def is_serving(gateway):
    reply = health_pb2_grpc.HealthStub(gateway.channel).Check(health_pb2.HealthCheckRequest())
    return reply.status == health_pb2.HealthCheckResponse.SERVING


def test_a_loader_without_memory_turns_readiness_off_until_it_recovers(
    gateway, monkeypatch, caplog
):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(store, "SEGMENT_BYTES", 1000)
    with monkeypatch.context() as patch:
        patch.setattr(Database, "load", fail)
        for name in "ab":
            gateway.publish(InferenceEnd(event_id=name))
        wait_for(lambda: not is_serving(gateway))
        reply = gateway.http.get("/readyz")
        assert reply.status_code == 503
        assert "loader thread keeps crashing with MemoryError" in reply.text
        assert "MemoryError" in caplog.text
    wait_for(lambda: is_serving(gateway))
    assert gateway.http.get("/readyz").status_code == 200
    assert len(list(gateway.data_dir.glob("journal/*.log"))) == 1
    assert stored_ids(gateway) == {"a": 1, "b": 1}


def test_a_gateway_whose_folder_is_deleted_is_not_ready_and_tells_senders_to_retry(gateway):
    gateway.publish(InferenceEnd(event_id="a"))
    shutil.rmtree(gateway.data_dir)
    wait_for(lambda: not is_serving(gateway))
    assert "deleted, moved or replaced" in gateway.http.get("/readyz").text
    with pytest.raises(grpc.RpcError) as refusal:
        gateway.publish(InferenceEnd(event_id="b"))
    assert refusal.value.code() == grpc.StatusCode.UNAVAILABLE
