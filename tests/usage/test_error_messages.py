"""Why a call failed: the message that is kept of it."""

import gzip
import json

from gateway import InferenceEnd, InferenceError
from gateway.usage.exchange import Exchange
from tests.harness.providers import stored


def test_a_providers_message_is_read_from_its_error_response():
    for body, message in (
        ({"error": {"message": "Overloaded", "type": "overloaded_error"}}, "Overloaded"),
        ({"error": "no such model"}, "no such model"),
        ({"message": "Too many tokens"}, "Too many tokens"),
        ({"message": "x" * 20_000}, None),
        (["anything"], None),
        ({"message": "Validation failed for 'a prompt'"}, None),
    ):
        exchange = Exchange("/v1/messages", b"{}", {})
        exchange.begin(529, "gzip")
        exchange.feed(gzip.compress(json.dumps(body).encode()))
        (failure,) = exchange.finish()
        assert (failure.error_type, failure.error_message) == ("529", message)


def test_a_message_is_stored_short_and_without_keys(gateway):
    message = "Incorrect API key provided, sk-proj-abcdef123456. " + "Try again. " * 100
    gateway.publish(InferenceError(error_message=message), InferenceEnd(error_message=message))
    kept = "Incorrect API key provided, [redacted]. " + "Try again. " * 100
    assert [event["error_message"] for event in stored(gateway)] == [kept[:200]] * 2
