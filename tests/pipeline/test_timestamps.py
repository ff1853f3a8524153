"""A time in seconds means the same on every way in."""

import pytest

from gateway import InferenceEnd
from gateway.events.receipt import Receipt
from tests.harness import NOW
from tests.harness.gateways import request_of
from tests.harness.providers import stored

SECONDS = int(NOW) - 60
ACCEPTED, DUPLICATE = Receipt(1, 0, 0, []), Receipt(0, 1, 0, [])


def call(timestamp, **more):
    return InferenceEnd(golem_id="g", sequence=7, timestamp=timestamp, cost_usd=1, **more)


def as_json(timestamp):
    fields = {"golem_id": "g", "sequence": 7, "timestamp": timestamp, "cost_usd": 1}
    return {"type": "InferenceEnd", **fields}


def test_seconds_are_read_as_seconds_whoever_sends_them(gateway):
    for from_instrumentation in (False, True):
        request = request_of(InferenceEnd(timestamp=SECONDS))
        request.from_instrumentation = from_instrumentation
        assert gateway.stub.Publish(request).accepted == 1
    gateway.post({"type": "InferenceEnd", "timestamp": SECONDS})
    gateway.post({"type": "InferenceEnd", "timestamp": SECONDS * 1000})
    events = stored(gateway)
    assert {event["source"] for event in events} == {"grpc", "instrumentation", "http"}
    assert len(events) == 4
    assert len({event["timestamp"] for event in events}) == 1


@pytest.mark.both_stores
def test_an_event_without_an_id_counts_once_in_seconds_or_millis_over_grpc_or_json(gateway):
    assert gateway.publish(call(SECONDS)) == ACCEPTED
    assert gateway.post(as_json(SECONDS))["duplicates"] == 1
    assert gateway.post(as_json(SECONDS * 1000))["duplicates"] == 1
    assert gateway.publish(call(SECONDS * 1000)) == DUPLICATE
    assert gateway.all_spend()["total_spend_usdc"] == 1


@pytest.mark.both_stores
def test_an_id_that_an_earlier_release_derived_from_seconds_still_matches(gateway):
    as_release_0_2_stored_it = call(SECONDS * 1000, event_id=f"derived:g:7:{SECONDS}")
    assert gateway.publish(as_release_0_2_stored_it) == ACCEPTED
    assert gateway.publish(call(SECONDS)) == DUPLICATE
    assert gateway.post(as_json(SECONDS))["duplicates"] == 1
    others = call(SECONDS * 1000 + 1), call(SECONDS, tenant_id="b"), call(SECONDS, event_id="own")
    assert gateway.publish(*others).accepted == 3
    assert gateway.all_spend()["total_spend_usdc"] == 4
