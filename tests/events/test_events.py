"""The wire forms agree with one another, and with protobuf's own parser."""

import json

import pytest
from google.protobuf.internal.encoder import _VarintBytes
from hypothesis import example, given
from hypothesis import strategies as st

from gateway import InferenceEnd
from gateway.events import OtherEvent, Unreadable
from gateway.events.batch import EventBatch
from gateway.events.decoder import BatchDecoder
from gateway.events.flat_json import parse_event, to_json
from gateway.events.protobuf import from_message, to_message
from gateway.events.schema import ENVELOPE, FIELDS, KNOWN_TYPES, ONEOF_NAME
from gateway.proto import telemetry_pb2 as pb
from tests.harness.strategies import any_events, valid_events

DECODER = BatchDecoder()


def decode(*messages):
    return DECODER.decode([b"\n" + _VarintBytes(len(m)) + m for m in messages]).to_events()


@pytest.mark.parametrize("cls", KNOWN_TYPES)
def test_the_proto_and_the_class_have_the_same_optional_fields(cls):
    envelope = pb.GolemEvent.DESCRIPTOR
    fields = [f for f in envelope.fields if f.message_type is None or f.name == "tags"]
    assert tuple(f.name for f in fields) == ENVELOPE
    fields += envelope.fields_by_name[ONEOF_NAME[cls]].message_type.fields
    kinds = {1: float, 3: int, 8: bool, 9: str}
    repeated = {9: list, 11: dict}
    assert {f.name: (repeated if f.is_repeated else kinds)[f.type] for f in fields} == {
        name: FIELDS[name].kind for name in cls.__struct_fields__
    }
    assert all(f.has_presence or f.is_repeated for f in fields)


@given(st.lists(any_events, min_size=1, max_size=12))
def test_the_column_decoder_equals_protobufs_parser(events):
    encoded = [to_message(event).SerializeToString() for event in events]
    parsed = [from_message(pb.GolemEvent.FromString(data)) for data in encoded]
    # repr, since NaN does not equal itself
    assert repr(decode(*encoded)) == repr(parsed) == repr(events)


@given(st.lists(any_events, min_size=1, max_size=6))
@example([InferenceEnd(), InferenceEnd(cost_usd=0), OtherEvent(tick=0), InferenceEnd(model="")])
def test_a_new_decoder_learns_each_field_when_it_first_comes(events):
    decoder = BatchDecoder()
    for event in events:
        request = pb.PublishRequest(events=[to_message(event)]).SerializeToString()
        expected = from_message(pb.PublishRequest.FromString(request).events[0])
        assert repr(decoder.decode([request]).to_events()) == repr([expected])


@given(st.lists(valid_events, min_size=1, max_size=12), st.data())
def test_a_batch_keeps_its_events_through_slices_and_joins(events, data):
    cut = data.draw(st.integers(0, len(events)))
    batch = EventBatch.from_events(events)
    halves = [batch.slice(0, cut), batch.slice(cut, len(events))]
    assert EventBatch.concat(halves).to_events() == events
    assert halves[1].numbers("tick", -1).tolist() == [
        -1 if event.tick is None else event.tick for event in events[cut:]
    ]


@given(valid_events)
@example(InferenceEnd(cost_usd=0.0, input_tokens=0, estimated=False))
def test_json_keeps_absent_and_zero_apart(event):
    assert parse_event(json.loads(to_json(event))) == event


def test_of_two_payloads_the_last_stands_and_two_of_one_type_merge():
    first = pb.GolemEvent(cache_hit={"savings_usd": 5}).SerializeToString()
    last = pb.GolemEvent(inference_end={"cost_usd": 1}).SerializeToString()
    assert decode(first + last) == [InferenceEnd(cost_usd=1)]
    more = pb.GolemEvent(inference_end={"output_tokens": 7}).SerializeToString()
    assert decode(last + more) == [InferenceEnd(cost_usd=1, output_tokens=7)]


@pytest.mark.parametrize(
    ("wire_type", "value"),
    [(0, b"\xac\x82\x00"), (1, b"\x08" * 8), (2, b"\x02 a"), (3, b"\x08\x01"), (5, b"\x08" * 4)],
)
def test_a_field_of_any_number_and_wire_type_reads_as_in_protobufs_parser(wire_type, value):
    start = pb.GolemEvent(event_id="a", inference_end={"cost_usd": 1}).SerializeToString()
    payload = _VarintBytes(pb.GolemEvent.INFERENCE_END_FIELD_NUMBER << 3 | 2)
    for number in *range(1, 70), 2**28:
        field = _VarintBytes(number << 3 | wire_type) + value
        field += _VarintBytes(number << 3 | 4) if wire_type == 3 else b""
        for message in start + field, start + payload + _VarintBytes(len(field)) + field:
            assert decode(message) == [from_message(pb.GolemEvent.FromString(message))]


@pytest.mark.parametrize("message", [b"\n" + b"\xff" * 9 + b"\x01", b"\xf3\x05" * 10**6], ids=len)
def test_an_impossible_length_or_endless_nesting_costs_one_event(message):
    bad, good = decode(message, pb.GolemEvent(inference_end={}).SerializeToString())
    assert (type(bad), good) == (Unreadable, InferenceEnd())


def test_a_newer_payload_is_foreign_and_no_payload_is_a_fault():
    newer, bare = decode(b"\xf2\x05\x00", b"\x0a\x01a")
    assert newer == OtherEvent()
    assert isinstance(bare, Unreadable)
    assert "type is missing" in bare.problem


@pytest.mark.parametrize(
    "written",
    [
        1_700_000_000_250,
        1_700_000_000.25,
        "1700000000250",
        "2023-11-14T22:13:20.250Z",
        "2023-11-14t22:13:20.25z",
        "2023-11-14 22:13:20.2509999",
        "2023-11-15T03:43:20.25+05:30",
    ],
)
def test_every_spelling_of_a_timestamp_gives_the_same_millisecond(written):
    event = parse_event({"type": "inference.end", "timestamp": written})
    assert event == InferenceEnd(timestamp=1_700_000_000_250)


def test_a_leap_second_is_the_last_second_of_its_minute():
    event = parse_event({"type": "CacheHit", "timestamp": "2016-12-31T23:59:60Z"})
    assert event.timestamp == 1_483_228_799_000
