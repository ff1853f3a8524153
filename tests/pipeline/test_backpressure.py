"""Group commit, the bounded queue, and a commit that fails."""

import errno
import gc
import os
import threading
import tracemalloc

import grpc
import pytest
from google.rpc.error_details_pb2 import RetryInfo
from grpc_status import rpc_status

from gateway import InferenceEnd
from tests.harness import wait_for
from tests.harness.gateways import request_of


class SlowDisk:
    """Holds every sync until it is released."""

    def __init__(self, monkeypatch):
        self.syncs, self.release, real = 0, threading.Event(), os.fdatasync

        def sync(fd):
            self.syncs += 1
            self.release.wait(60)
            real(fd)

        monkeypatch.setattr(os, "fdatasync", sync)


def one_dollar(number):
    return request_of(InferenceEnd(event_id=f"e{number}", cost_usd=1))


def test_waiting_requests_share_a_commit_and_a_full_queue_refuses(start_gateway, monkeypatch):
    gateway = start_gateway(limits={"queue_events": 10})
    disk = SlowDisk(monkeypatch)
    calls = [gateway.stub.Publish.future(one_dollar(0))]
    wait_for(lambda: disk.syncs)
    calls += [gateway.stub.Publish.future(one_dollar(n)) for n in range(1, 10)]
    wait_for(lambda: gateway.metric("bardo_gateway_queue_events") == 10)
    assert not any(call.done() for call in calls)

    with pytest.raises(grpc.RpcError) as refused:
        gateway.stub.Publish(one_dollar(10))
    retry = RetryInfo()
    assert rpc_status.from_call(refused.value).details[0].Unpack(retry)
    assert (refused.value.code(), retry.retry_delay.seconds) == (grpc.StatusCode.UNAVAILABLE, 1)
    over_http = gateway.http.post("/v1/events", json={"type": "InferenceEnd", "cost_usd": 1})
    assert (over_http.status_code, over_http.headers["retry-after"]) == (503, "1")

    disk.release.set()
    assert [call.result().accepted for call in calls] == [1] * 10
    assert disk.syncs == 2
    assert gateway.spend()["total_spend_usdc"] == 10
    assert gateway.metric("bardo_gateway_refused_requests_total", reason="overloaded") == 2


def test_refused_requests_leave_nothing_in_memory(start_gateway, monkeypatch, cleanup, caplog):
    caplog.set_level("ERROR", "gateway")  # pytest would keep each warning, and its request
    gateway, disk = start_gateway(limits={"queue_events": 1}), SlowDisk(monkeypatch)
    cleanup.callback(disk.release.set)
    waiting = gateway.stub.Publish.future(one_dollar(0))
    wait_for(lambda: disk.syncs)
    large = request_of(*[InferenceEnd(model="m" * 200)] * 1000)
    tracemalloc.start()
    cleanup.callback(tracemalloc.stop)
    for _ in range(40):
        assert gateway.stub.Publish.future(large).code() == grpc.StatusCode.UNAVAILABLE
    gc.collect()
    assert tracemalloc.get_traced_memory()[0] < 10 * large.ByteSize()
    disk.release.set()
    assert waiting.result().accepted == 1


def test_a_commit_that_fails_once_is_retryable_and_then_counts_once(gateway, monkeypatch):
    def failing(_):
        raise OSError(errno.EIO, "Input/output error")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fdatasync", failing)
        with pytest.raises(grpc.RpcError) as refused:
            gateway.stub.Publish(one_dollar(0))
        assert refused.value.code() == grpc.StatusCode.UNAVAILABLE
        assert gateway.metric("bardo_blockrun_cost_total") == 0
        assert gateway.http.get("/readyz").status_code == 503
    assert gateway.stub.Publish(one_dollar(0)).accepted == 1
    assert gateway.http.get("/readyz").status_code == 200
    gateway.restart()
    assert gateway.spend()["total_spend_usdc"] == 1
