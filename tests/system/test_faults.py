"""Faults done to a running gateway, judged by the senders' own record of what was acknowledged."""

import re
import resource
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from pathlib import Path

import grpc
import pytest

from benchmarks.load import PUBLISH
from benchmarks.workload import publish_requests
from gateway import InferenceEnd
from gateway._support.address import Address
from gateway.proto import telemetry_pb2 as pb
from tests.harness import free_port, missing, tool, wait_for
from tests.harness.gateways import WITH_SMALL_SEGMENTS
from tests.harness.senders import Senders, assert_exactly
from tests.pipeline.test_backpressure import SlowDisk


@pytest.mark.slow
def test_the_sync_comes_before_the_acknowledgement(start_process, tmp_path):
    calls = "trace=pwrite64,fdatasync,write,writev,sendto,sendmsg"
    strace = [tool("strace", "apt-get install strace"), "-Dfy", "--seccomp-bpf", "-e", calls]
    gateway = start_process(prefix=[*strace, "-o", trace := tmp_path / "trace"])
    for _ in range(5):
        gateway.post({"type": "InferenceEnd"})
    gateway.stop()
    steps = {"W": r"pwrite64.*\.log>", "S": r"fdatasync.*= 0", "A": r"HTTP/1.1 200"}
    lines = trace.read_text().splitlines()
    order = "".join(step for line in lines for step, sign in steps.items() if re.search(sign, line))
    assert order.strip("S") == "WSA" * 5


def ride_out(gateway, senders, begin, end):
    senders.wait_for_more(5000)
    begin()
    wait_for(lambda: senders.refusals)
    assert set(senders.refusals) == {"UNAVAILABLE"}
    wait_for(lambda: gateway.http.get("/readyz").status_code == 503)
    for _ in range(20):
        assert len(senders.acknowledged) <= gateway.all_spend()["total_requests"]
        time.sleep(0.1)
    assert gateway.metric("bardo_gateway_refused_requests_total", reason="storage_failure") > 0
    end()
    senders.wait_for_more(20_000)
    wait_for(lambda: gateway.metric("bardo_gateway_ledger_healthy") == 1)


def test_a_full_disk_refuses_goes_on_serving_and_recovers(start_process, tmp_path):
    # A small disk that only the gateway's process has, and that goes with it.
    own_disk = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=64m none "$0" && exec "$@"']
    (folder := tmp_path / "data").mkdir()
    tool("unshare", "Linux")
    if subprocess.run([*own_disk, folder, "true"], check=False).returncode:
        missing("needs mount namespaces")
    gateway = start_process(
        data_dir=folder, prefix=[*own_disk, folder], program=WITH_SMALL_SEGMENTS
    )
    filler = Path(f"/proc/{gateway.process.pid}/root{folder}/filler")

    def fill():
        with suppress(OSError):
            filler.write_bytes(bytes(64 * 2**20))

    with Senders(gateway.grpc_address) as senders:
        ride_out(gateway, senders, fill, filler.unlink)
    assert_exactly(gateway, senders.acknowledged)

    fill()
    batch = [{"type": "InferenceEnd", "model": "m" * 200}] * 9000
    wait_for(lambda: gateway.http.post("/v1/events", json=batch).status_code == 503)
    assert "space" in gateway.http.get("/readyz").json()["error"]["message"]
    filler.unlink()
    wait_for(lambda: gateway.http.get("/readyz").status_code == 200)  # with no sender to show it


@pytest.mark.slow
def test_a_disk_that_fails_under_the_database_recovers_too(start_process):
    gateway = start_process(program=WITH_SMALL_SEGMENTS)

    def limit_files_to(size):
        resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with Senders(gateway.grpc_address) as senders:  # the journal fits, and the database does not
        ride_out(gateway, senders, lambda: limit_files_to(260_000), lambda: limit_files_to(-1))
    gateway.kill()
    gateway.start()
    assert_exactly(gateway, senders.acknowledged)


def test_a_sender_that_leaves_before_the_reply_counts_once_on_its_retry(gateway, monkeypatch):
    disk = SlowDisk(monkeypatch)
    body = b'{"type": "InferenceEnd", "event_id": "once", "cost_usd": 0.01}'
    with socket.create_connection(Address.parse(gateway.http_address)) as sender:
        sender.sendall(
            b"POST /v1/events HTTP/1.1\r\ncontent-length: %d\r\n\r\n%s" % (len(body), body)
        )
        wait_for(lambda: disk.syncs)
        sender.shutdown(socket.SHUT_WR)
        assert sender.recv(99) == b""  # the gateway has seen it leave, and has not answered
    disk.release.set()
    assert gateway.http.post("/v1/events", content=body).json()["duplicates"] == 1

    batches = [
        [InferenceEnd(event_id=f"{b}-{n}", cost_usd=0.01) for n in range(500)] for b in range(20)
    ]
    for rank, batch in enumerate(batches):
        with suppress(grpc.RpcError):  # the deadlines fall before, within and after the commit
            gateway.publish(*batch, timeout=rank / 1000)
        gateway.publish(*batch)
    assert_exactly(gateway, ["once", *(event.event_id for batch in batches for event in batch)])
    assert gateway.metric("bardo_blockrun_cost_total") == 100.01


@pytest.mark.slow
def test_stuck_subscribers_a_dead_target_and_heavy_reports_do_not_stop_ingest(start_process):
    gateway = start_process(
        "--otlp-endpoint",
        f"http://127.0.0.1:{free_port()}",
        env={"OTEL_METRIC_EXPORT_INTERVAL": "200"},
    )
    stuck = gateway.subscribe()
    with (
        gateway.sse(),
        Senders(gateway.grpc_address, (500, 500)) as senders,
        ThreadPoolExecutor(8) as pool,
    ):
        while len(senders.acknowledged) < 60_000:
            floor = len(senders.acknowledged)
            for report in pool.map(
                lambda by: gateway.all_spend(group_by=by), ["hour", "golem"] * 4
            ):
                assert (
                    report["total_requests"]
                    == sum(g["requests"] for g in report["groups"])
                    >= floor
                )
    assert not senders.refusals
    assert_exactly(gateway, senders.acknowledged)
    assert any(response.HasField("lagged") for response in stuck)
    assert gateway.stop(signal.SIGTERM) == 0


@pytest.mark.slow
def test_a_load_of_five_times_the_queue_is_refused_retryably_with_flat_memory(start_process):
    gateway = start_process(env={"BARDO_LIMITS__QUEUE_EVENTS": "20000"})
    publish, requests = gateway.channel.unary_unary(PUBLISH), publish_requests(1000, seed=1)
    accepted, codes, memory = 0, [], []
    while len(memory) < 24:  # each wave is five times what the queue holds, sent at once
        for call in [
            publish.future(request, timeout=60) for request in list(islice(requests, 100))
        ]:
            codes.append(call.code().name)
            accepted += (
                0 if call.exception() else pb.PublishResponse.FromString(call.result()).accepted
            )
        memory.append(gateway.memory_mb())
        assert len(memory) < 4 or "UNAVAILABLE" in codes
    assert set(codes) == {"OK", "UNAVAILABLE"}
    assert gateway.all_spend()["total_requests"] == accepted
    assert max(memory[16:]) < max(memory[:16]) + 120
