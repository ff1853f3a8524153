"""Tags arrive by every way in, and no flaw in them costs a call."""

import json

import pytest

from gateway import InferenceEnd
from gateway.client import Client, attribution
from tests.events.test_fields import BODY
from tests.harness import wait_for
from tests.harness.gateways import run_cli
from tests.harness.providers import CHAT, create, sdk, stored
from tests.receivers.test_otlp import USAGE, export, pairs, span

AWKWARD = {"=a'b\"": "+é,\n;$$ {x:String}\\", "team": "search"}
MANY = {f"t{n:02}": "v" for n in range(5000)}


def tags_by(gateway, field):
    return {event[field]: event.get("tags") for event in stored(gateway)}


def send(gateway, *arguments):
    return run_cli("send", *arguments, "--grpc", gateway.grpc_address)


@pytest.mark.both_stores
def test_tags_arrive_by_every_way(start_gateway, replay):
    gateway = start_gateway(proxy={"upstreams": {"mock": {"url": replay.url}}})
    gateway.publish(InferenceEnd(tags=AWKWARD))
    gateway.post({"type": "InferenceEnd", "tags": AWKWARD})
    export(gateway, span(1, USAGE | {f"bardo.tag.{k}": v for k, v in AWKWARD.items()}))
    query = {"tags": "team=search", "tag:=a'b\"": AWKWARD["=a'b\""]}
    gateway.http.post("/v1/usage", params=query, json=BODY).raise_for_status()
    replay.play(CHAT)
    header = "team = search;p=1, %3Da'b%22=+%C3%A9%2C%0A%3B$$%20{x:String}%5C"
    create(sdk(f"{gateway.url}/proxy/mock", default_headers={"x-bardo-tags": header}))
    wait_for(lambda: len(stored(gateway)) == 5)
    assert tags_by(gateway, "source") == dict.fromkeys(
        ["grpc", "http", "otlp", "usage", "proxy"], AWKWARD
    )


@pytest.mark.parametrize(
    ("sent", "kept", "note"),
    [
        (["prod"], None, "no name"),
        (7, None, "no name"),
        ([], None, None),
        ({"n": 7, "b": True, "gone": None}, {"n": "7", "b": "true"}, None),
        ({"a": "x" * 257, "b": "1"}, {"b": "1"}, "value over 256 bytes: a"),
    ],
)
def test_an_event_counts_whatever_the_shape_of_its_tags(gateway, sent, kept, note):
    assert gateway.post({"type": "InferenceEnd", "tags": sent})["accepted"] == 1
    (event,) = stored(gateway)
    assert (event.get("tags"), event.get("tags_left_out")) == (kept, note)


def test_a_span_wins_over_its_resource_and_only_chosen_attributes_are_tags(start_gateway):
    gateway = start_gateway(tags={"from_attributes": ["team", "cost_center"]})
    resource = {"service.version": "1.2", "deployment.environment.name": "prod", "team": "a"}
    resource |= {"cost_center": 7, "bardo.tag.cost_center": "own", "host.name": "h"}
    export(gateway, span(1, USAGE | {"team": "b"}), span(2, USAGE), resource=resource)
    another = dict.fromkeys(USAGE, 7) | {"team": "c"}
    record = {"eventName": "gen_ai.choice", "attributes": pairs(another)}
    logs = {"resource": {"attributes": pairs(resource)}, "scopeLogs": [{"logRecords": [record]}]}
    gateway.http.post("/v1/logs", json={"resourceLogs": [logs]}).raise_for_status()
    found = sorted((event["tags"] for event in stored(gateway)), key=lambda tags: tags["team"])
    shared = {"version": "1.2", "environment": "prod", "cost_center": "own"}
    assert found == [shared | {"team": team} for team in "abc"]


def test_the_clients_blocks_add_up_and_too_many_tags_cost_no_call(gateway, clock):
    client = Client(gateway.grpc_address, clock=clock)
    with client, attribution(tags={"team": "a", "env": 1}):
        with attribution(tags={"team": "b"}):
            client.emit(InferenceEnd(model="emitted", tags={"own": "x"}))
            with client.call("called", tags={"own": "x"}) as call:
                call.set(tags={"env": "2"}, output_tokens=1)
        client.emit(InferenceEnd(model="many", tags=MANY))
    found = tags_by(gateway, "model")
    assert found["emitted"] == {"team": "b", "env": "1", "own": "x"}
    assert found["called"] == {"team": "b", "env": "2", "own": "x"}
    assert len(found["many"]) == 16


@pytest.mark.slow
def test_send_takes_tags_from_columns_and_options_and_they_change_no_id(gateway, tmp_path):
    file = tmp_path / "calls.csv"
    file.write_text(
        "timestamp,model,cost_usd,Dept,tag:site,tags\n"
        '2026-01-05,a,1,search,paris,"{""team"": ""x"", ""k"": 1}"\n'
        '2026-01-05,b,1,NULL,,"team=ads,env=dev"\n'
    )
    assert send(gateway, file, "--map", "tag:team=Dept", "--set", "tag:env=prod").returncode == 0
    assert send(gateway, file).returncode == 0
    assert len(stored(gateway)) == 2
    assert tags_by(gateway, "model") == {
        "a": {"team": "search", "site": "paris", "k": "1", "env": "prod"},
        "b": {"team": "ads", "env": "prod"},
    }
    assert "no such column" in send(gateway, file, "--map", "tag:team=Nope").stderr
    assert "tag:team" in send(gateway, file, "--set", "team=a").stderr


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_an_export_carries_its_tags_to_another_gateway(gateway, tmp_path, kind):
    gateway.publish(InferenceEnd(event_id="a", tags=AWKWARD), InferenceEnd(event_id="b"))
    file = tmp_path / f"export.{kind}"
    file.write_bytes(gateway.http.get("/v1/analytics/export", params={"format": kind}).content)
    assert send(gateway, file, "--set", "tenant_id=copy").returncode == 0
    found = sorted(json.dumps([e["event_id"], e.get("tags")]) for e in stored(gateway))
    assert found == [json.dumps(["a", AWKWARD])] * 2 + ['["b", null]'] * 2
