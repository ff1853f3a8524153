"""Tags come to the same stored text from protobuf and from objects, whatever they hold."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway import InferenceEnd
from gateway.errors import BadRequestError
from gateway.events import Unreadable
from gateway.events.batch import EventBatch
from gateway.events.decoder import BatchDecoder
from gateway.events.protobuf import from_message, to_message
from gateway.events.tag_columns import tag_values, with_tags
from gateway.events.tags import from_baggage, from_pairs, pack, unpack
from gateway.proto import telemetry_pb2 as pb

TEXTS = st.text("ab=,.\\é\x00\x1e\x1f", max_size=3) | st.sampled_from(["n" * 65, "é" * 129])
MANY = {f"t{n:02}": "v" for n in range(18)}
MAPS = st.dictionaries(TEXTS, TEXTS, max_size=4) | st.just(MANY) | st.just({"b": "1", "a": "2"})
DECODER = BatchDecoder()


def columns(batch):
    return [batch.column(name).to_pylist() for name in ("tags", "tags_left_out")]


def request(*messages):
    return pb.PublishRequest(events=messages).SerializeToString()


@given(st.lists(MAPS, min_size=1, max_size=30))
def test_protobuf_and_objects_give_the_same_columns(maps):
    events = [InferenceEnd(model="m", tags=tags) for tags in maps]
    decoded = DECODER.decode([request(*map(to_message, events))])
    assert columns(decoded) == columns(EventBatch.from_events(events))
    kept = [unpack(pack(tags).tags) for tags in maps]
    assert [event.tags or {} for event in decoded.to_events()] == kept
    for name in ("a", ".", "\\", "é", "\x00"):
        assert tag_values(decoded, name).to_pylist() == [tags.get(name) for tags in kept]


@pytest.mark.parametrize("events", [1, 40])
def test_the_last_entry_of_a_name_wins_and_an_entry_may_lack_its_parts(events):
    event = to_message(InferenceEnd(tags={"a": "1"})).SerializeToString()
    event += pb.GolemEvent(tags={"a": "2"}).SerializeToString() + b"\xa2\x06\x00"
    batch = BatchDecoder().decode([(b"\n" + bytes([len(event)]) + event) * events])
    assert [e.tags for e in batch.to_events()] == [{"a": "2"}] * events
    only_empty = b"\x92\x01\x00\xa2\x06\x00"
    assert "tags" not in BatchDecoder().decode([(b"\n\x06" + only_empty) * events])


@pytest.mark.parametrize("entry", [b"\x0a\x05a", b"\x0a\x01\xff"])
def test_a_malformed_entry_costs_only_its_own_event(entry):
    good = to_message(InferenceEnd(tags={"a": "1"}))
    bad = good.SerializeToString() + b"\xa2\x06\x03" + entry
    batch = BatchDecoder().decode([request(*[good] * 40), b"\n" + bytes([len(bad)]) + bad])
    *others, last = batch.to_events()
    assert (others, type(last)) == ([from_message(good)] * 40, Unreadable)


def test_a_message_keeps_its_tags():
    event = InferenceEnd(tags={"team": "search"})
    assert from_message(to_message(event)) == event


def test_what_is_past_a_limit_is_left_out_and_named():
    text, note = pack(MANY | {"n" * 65: "v", "long": "v" * 257, "blank": ""})
    assert list(unpack(text)) == list(MANY)[:16]
    assert note == (
        f"value over 256 bytes: long; name over 64 bytes: {'n' * 64}; over 16 tags: t16, t17"
    )


def test_overlaid_tags_win_and_always_have_room():
    own = [{"team": "a", "old": "x"}, None, dict(list(MANY.items())[:16]), {"team": "a"}]
    batch = EventBatch.from_events([InferenceEnd(tags=tags) for tags in own])
    chosen = batch.is_type(InferenceEnd) & [True, True, True, False]
    overlaid = with_tags(batch, {"team": "b", "old": ""}, chosen)
    assert tag_values(overlaid, "team").to_pylist() == ["b", "b", "b", "a"]
    assert "x" not in tag_values(overlaid, "old").to_pylist()
    assert columns(overlaid)[1] == [None, None, "over 16 tags: t15", None]


def test_baggage_is_decoded_and_its_properties_are_dropped():
    header = " team = a%2Cb%20c ;ttl=3, k=x=y+z,, caf%C3%A9=%FF"
    assert from_baggage(header) == {"team": "a,b c", "k": "x=y+z", "café": "\ufffd"}
    assert pack(from_baggage("a=1,search")).left_out == "no name"


@pytest.mark.parametrize("pair", ["team", "=x", f"{'n' * 65}=x"])
def test_an_operators_bad_tag_is_refused(pair):
    with pytest.raises(BadRequestError):
        from_pairs([pair])
