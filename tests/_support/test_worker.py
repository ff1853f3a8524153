"""A background thread that crashes is logged, and is restarted or reported."""

import threading

import pytest

from gateway._support.worker import Supervisor
from gateway.errors import StorageError
from gateway.exporters.otlp.worker import ExportWorker
from tests.harness import wait_for


@pytest.mark.parametrize("error", [MemoryError, SystemExit, ValueError])
def test_a_task_that_keeps_crashing_is_reported_until_it_recovers(error, caplog):
    supervisor, mended = Supervisor(), threading.Event()

    def task():
        if not mended.is_set():
            raise error("a sender's text")

    with supervisor.periodic("hourly", 3600, task):
        problem = wait_for(supervisor.problem)
        assert f"the hourly thread keeps crashing with {error.__name__}" in problem
        assert "sender" not in problem
        assert "a sender's text" in caplog.text
        mended.set()
        wait_for(lambda: supervisor.problem() is None)


def test_an_outage_that_a_task_meets_is_no_crash(caplog):
    supervisor = Supervisor()

    def task():
        raise StorageError("down")

    with supervisor.periodic("poll", 0.001, task):
        wait_for(lambda: len(caplog.records) > 5)
        assert supervisor.problem() is None
    assert {record.levelname for record in caplog.records} == {"WARNING"}


def test_a_step_that_always_crashes_does_not_hold_up_a_stop():
    worker = Supervisor().start("broken", lambda: 1 / 0)
    worker.join()
    assert "ZeroDivisionError" in worker.problem()


def test_an_export_that_crashes_its_thread_frees_its_room_and_the_next_one_runs():
    def crash():
        raise SystemExit

    worker, done = ExportWorker(Supervisor(), "export", capacity=1), []
    assert worker.offer(crash, 1)
    wait_for(lambda: worker.offer(lambda: done.append(1), 1))
    worker.close(10)
    assert done == [1]
