"""The batching policy alone, with no thread, clock or ledger."""

from typing import NamedTuple

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.pipeline.batching import Batcher, BatchSettings
from gateway.pipeline.formats import COLUMNS, PROTOBUF
from gateway.pipeline.submission import Source, Submission

SETTINGS = BatchSettings(max_weight=16, gather_from_requests=3, gather_below_events=10)


class Sender(NamedTuple):
    sender: str | None


class Request(NamedTuple):
    name: str
    submission: Submission
    group_key: object


def request(name, events=1, *, keyed=True, group_key="events", format=PROTOBUF, size_bytes=0):
    """A request whose sender is the first letter of its name."""
    caller = Sender(name[0] if keyed else None)
    submission = Submission(range(events), Source.GRPC, size_bytes, caller, format=format)
    return Request(name, submission, group_key)


def waiting(*requests):
    batcher = Batcher(SETTINGS)
    batcher.add(requests)
    return batcher


def groups_of(batcher):
    groups = []
    while group := batcher.next_group():
        batcher.end_turn(group)
        groups.append(group)
    return groups


def commits(batcher):
    return [" ".join(each.name for each in group) for group in groups_of(batcher)]


def test_senders_take_turns_until_a_group_is_full():
    batcher = waiting(*(request(name, 4) for name in ("a1", "a2", "a3", "a4", "b1", "c1")))
    assert commits(batcher) == ["a1 b1 c1 a2", "a3 a4"]


def test_a_sender_that_comes_during_a_commit_goes_before_those_in_it():
    batcher = waiting(request("a1", 16), request("a2", 16))
    committing = batcher.next_group()
    batcher.add([request("b1", 16)])
    batcher.end_turn(committing)
    assert commits(batcher) == ["b1", "a2"]


def test_a_heavy_request_does_not_delay_a_light_one_that_is_ahead_of_it():
    assert commits(waiting(request("a1"), request("b1", 9), request("c1"))) == ["a1", "b1 c1"]
    assert commits(waiting(request("a1"), request("b1", 2, format=COLUMNS))) == ["a1", "b1"]


def test_requests_share_a_commit_only_under_one_key():
    others = [request(name, group_key="analytics") for name in ("b1", "c1")]
    prepared = [request(name, group_key=None) for name in ("d1", "e1")]
    assert commits(waiting(request("a1"), *others, *prepared)) == ["a1", "b1 c1", "d1", "e1"]


@pytest.mark.parametrize(
    ("sent", "size"),
    [
        (request("a", 16), None),
        (request("a", 17), 16),
        (request("a", 1, size_bytes=2**20), 16),
        (request("a", 3, format=COLUMNS), 2),
        (request("a", 1000, keyed=False), None),
    ],
)
def test_only_a_known_senders_large_request_is_cut_into_parts(sent, size):
    assert waiting().part_size(sent.submission) == size


@pytest.mark.parametrize(
    ("sizes", "queued", "pauses"),
    [([1, 1], 0, False), ([1, 1, 1], 9, True), ([1, 1, 1], 10, False), ([4, 3, 3], 0, False)],
)
def test_there_is_a_pause_only_after_a_crowd_of_small_requests(sizes, queued, pauses):
    pause = waiting().pause_after([request("a", size) for size in sizes], queued)
    assert pause == (SETTINGS.gather_seconds if pauses else 0)


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 20))))
def test_each_request_is_committed_once_in_its_senders_order_and_no_group_is_overfull(sent):
    requests = [request(f"{sender}{n}", size) for n, (sender, size) in enumerate(sent)]
    groups = groups_of(waiting(*requests))
    committed = [each.name for group in groups for each in group]
    by_sender = sorted(committed, key=lambda name: name[0])
    assert by_sender == sorted((each.name for each in requests), key=lambda name: name[0])
    for group in groups:
        assert len(group) == 1 or sum(len(each.submission) for each in group) <= 16
