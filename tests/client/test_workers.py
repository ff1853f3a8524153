"""Workers of multiprocessing and gevent, in programs of their own."""

import socket
import subprocess
import sys
import time

import pytest

from tests.harness import ROOT

POOL = """
import multiprocessing, sys
from gateway import InferenceEnd
from gateway.client import Client

client = Client()

def work(number):
    return client.emit(InferenceEnd(cost_usd=1))

if __name__ == "__main__":
    for method in sys.argv[1:]:
        with multiprocessing.get_context(method).Pool(2) as pool:
            assert all(pool.map(work, range(10)))
"""
STUCK_IN_C = """
import hashlib, multiprocessing, time
from gateway import InferenceEnd
from gateway.client import Client

def work(started):
    Client().emit(InferenceEnd(cost_usd=1))
    started.send(True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 10**8)  # about a minute, deaf to signals

ours, theirs = multiprocessing.Pipe()
worker = multiprocessing.get_context("fork").Process(target=work, args=[theirs])
worker.start(), ours.recv(), time.sleep(0.2)
worker.terminate(), worker.join(15)
has_ended = not worker.is_alive()
worker.kill()
assert has_ended
"""
GEVENT = """
from gateway import InferenceEnd
from gateway.client import Client
from gevent import monkey
monkey.patch_all()
import gevent, sys

client = Client(batch_size=1)
gevent.joinall([gevent.spawn(client.emit, InferenceEnd(cost_usd=1)) for _ in range(10)])
"""
# A sender that blocked would let this go on only after it had timed out and hung up.
STALLED = """
import os, socket
stalled = socket.socket(fileno=int(sys.argv[1]))
connection, _ = stalled.accept()
for _ in range(20):
    gevent.sleep(0.01)
connection.settimeout(0.1)
try:
    while connection.recv(65536):
        pass
except TimeoutError:  # the sender still waits for its answer
    os._exit(0)
os._exit(1)
"""


@pytest.fixture
def clock():
    return time.time  # the programs stamp their events with the real time


@pytest.fixture(params=["grpc", "http"])
def protocol(request):
    return request.param


@pytest.fixture
def run(protocol, tmp_path):
    def run_program(code, address, *arguments, **options):
        (tmp_path / "app.py").write_text(code)
        variables = {f"BARDO_{protocol.upper()}": address, "PYTHONPATH": str(ROOT)}
        command = [sys.executable, tmp_path / "app.py", *arguments]
        subprocess.run(command, env=variables, timeout=60, check=True, **options)

    return run_program


@pytest.fixture
def address(gateway, protocol):
    return getattr(gateway, f"{protocol}_address")


@pytest.fixture
def stalled(cleanup):
    listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    return f"127.0.0.1:{listener.getsockname()[1]}", listener.fileno()


def test_a_pool_that_is_terminated_reports_every_call(gateway, address, run):
    run(POOL, address, "fork", "spawn", "forkserver")
    assert gateway.all_spend()["total_spend_usdc"] == 30


def test_a_pool_ends_though_the_gateway_is_stalled(stalled, run, capfd):
    run(POOL, stalled[0], "fork")
    assert "could not be delivered" in capfd.readouterr().err


def test_a_worker_in_a_long_call_into_c_still_reports_and_ends(gateway, address, run):
    run(STUCK_IN_C, address)
    assert gateway.all_spend()["total_spend_usdc"] == 1


def test_greenlets_report_by_the_time_of_exit(gateway, address, run):
    run(GEVENT, address)
    assert gateway.all_spend()["total_spend_usdc"] == 10


def test_greenlets_run_while_the_gateway_is_stalled(stalled, run):
    address, descriptor = stalled
    run(GEVENT + STALLED, address, str(descriptor), pass_fds=[descriptor])
