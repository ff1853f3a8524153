"""A row of the table of fields is all that a dimension needs, from each way in to each way out."""

import csv
import io
import json

import pytest

from gateway import InferenceEnd
from gateway.client import Client, attribution
from gateway.events.fields import OWNERS, TABLE
from gateway.events.schema import FIELDS
from tests.harness import wait_for
from tests.harness.gateways import run_cli
from tests.harness.providers import CHAT, create, sdk, stored
from tests.receivers.test_otlp import USAGE, export, span

BODY = {"model": "m", "usage": {"input_tokens": 9, "output_tokens": 4}}


def owners(way):
    return {field.name: f"{way} {name}" for name, field in OWNERS.items()}


def test_a_field_is_declared_once_and_is_either_sent_or_stored():
    assert len({field.name for field in TABLE}) == len(TABLE)
    assert [f.name for f in TABLE if not f.is_stored and f.name not in FIELDS] == []


@pytest.mark.both_stores
def test_every_owner_arrives_by_every_way_and_filters_and_groups(start_gateway, replay, tmp_path):
    gateway = start_gateway(proxy={"upstreams": {"mock": {"url": replay.url}}})
    gateway.publish(InferenceEnd(cost_usd=1, **owners("grpc")))
    gateway.post({"type": "InferenceEnd", "cost_usd": 1, **owners("json")})
    export(gateway, span(1, USAGE | {f"bardo.{k}": v for k, v in owners("otlp").items()}))
    gateway.http.post("/v1/usage", params=owners("usage"), json=BODY).raise_for_status()
    replay.play(CHAT)
    headers = {f"x-bardo-{name}": f"proxy {name}" for name in OWNERS}
    create(sdk(f"{gateway.url}/proxy/mock", default_headers=headers))
    with Client(gateway.grpc_address) as client, attribution(**owners("client")):
        client.emit(InferenceEnd(cost_usd=1, timestamp=1_700_000_000_000))
    file = tmp_path / "calls.jsonl"
    file.write_text(json.dumps({"type": "InferenceEnd", "timestamp": 1.7e9, **owners("file")}))
    assert run_cli("send", file, "--grpc", gateway.grpc_address).returncode == 0
    ways = ["client", "file", "grpc", "json", "otlp", "proxy", "usage"]
    wait_for(lambda: len(stored(gateway)) == len(ways))

    for name in OWNERS:
        keys = [group["key"] for group in gateway.all_spend(group_by=name)["groups"]]
        assert sorted(keys) == [f"{way} {name}" for way in ways]
        assert gateway.all_spend(**{name: f"otlp {name}"})["total_requests"] == 1
    flags = "--from", "2001-01-01", "--thread", "grpc thread", "--http", gateway.http_address
    (call,) = json.loads(run_cli("calls", "--json", *flags).stdout)["calls"]
    assert owners("grpc").items() <= call.items()


@pytest.mark.parametrize(
    ("sent", "kept"), [(7, "7"), ([1], None), ({"id": 1}, None), (1.5, None), ("x" * 300, "long:")]
)
def test_an_event_counts_whatever_the_shape_of_its_thread(gateway, sent, kept):
    assert gateway.post({"type": "InferenceEnd", "thread_id": sent})["accepted"] == 1
    (event,) = stored(gateway)
    assert event.get("thread_id", "")[:5] == (kept or "")


@pytest.mark.parametrize("table", ["events", "corrections"])
def test_a_new_column_follows_those_of_the_releases(gateway, table):
    reply = gateway.http.get("/v1/analytics/export", params={"format": "csv", "table": table})
    header = next(csv.reader(io.StringIO(reply.text)))
    assert header.index("thread_id") == header.index("savings_usd") + 1
