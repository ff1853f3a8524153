import json
import logging

import pytest

from gateway import InferenceEnd
from gateway._support.logs import RepeatLimiter, StructuredFormatter, fields


def record(line=1, **values):
    made = logging.LogRecord("gateway", logging.ERROR, "file", line, "it broke", (), None)
    made.__dict__.update(fields(**values))
    return made


def test_a_repeated_error_shows_once_in_thirty_seconds_with_a_count(clock):
    limiter = RepeatLimiter(clock)
    assert [limiter.filter(record(line)) for line in (1, 1, 1, 2)] == [True, False, False, True]
    clock.now += 30
    assert limiter.filter(later := record())
    assert later.fields == {"repeats_suppressed": 2}


def test_a_users_text_cannot_forge_a_line_or_a_field():
    line = StructuredFormatter("text").format(record(model="a\nlevel=info \x1b"))
    assert line.endswith(r'msg="it broke" model="a\nlevel=info \u001b"')


@pytest.mark.slow
def test_the_process_logs_json_at_the_level_asked_for(start_process):
    gateway = start_process("--log-level", "warning", env={"BARDO_LOG_FORMAT": "json"})
    for _ in range(3):
        gateway.publish(InferenceEnd(cost_usd=-1))
    gateway.stop()
    (entry,) = map(json.loads, gateway.log.read_text().splitlines())
    assert (entry["level"], entry["msg"], entry["events"]) == ("warning", "events rejected", 1)
