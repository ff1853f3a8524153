"""A stop reaches a runtime: in the reply to its batch, and through gRPC's Gate."""

import grpc
import pytest

from gateway import InferenceEnd
from gateway.client import Client, attribution
from gateway.events import OtherEvent
from gateway.events.receipt import Stopped
from gateway.proto import telemetry_pb2 as pb
from tests.harness import free_port, wait_for
from tests.harness.budgets import DAY, ask, budget, charge, resume
from tests.harness.gateways import request_of


def call(golem, usd=0, tenant="acme", **fields):
    return InferenceEnd(tenant_id=tenant, golem_id=golem, cost_usd=usd, **fields)


def told(gateway, *events):
    return {(stop.tenant_id, stop.golem_id) for stop in gateway.publish(*events).stopped}


def suspend(gateway, **who):
    gateway.http.post("/v1/budgets/suspend", json=who).raise_for_status()


def test_the_batch_that_spends_a_budget_is_told_until_it_is_resumed(start_gateway, clock):
    gateway = start_gateway(budgets=[budget(name="b", per="golem")])
    assert told(gateway, call("loop", 0.5), call("calm", 0.1)) == set()
    receipt = gateway.publish(call("loop", 0.5), call("calm"), call("loop", tenant="other"))
    reason = "budget b for acme/golem=loop is spent; an admin can resume it"
    assert (receipt.accepted, receipt.stopped) == (3, (Stopped("acme", "loop", reason),))
    assert "stopped" not in gateway.post({"type": "InferenceEnd", "tenant_id": "acme"})
    clock.now += DAY
    gateway.restart()
    heartbeat = {"type": "Tick", "tenant_id": "acme", "golem_id": "loop"}
    stop = {"tenant_id": "acme", "golem_id": "loop", "reason": reason}
    assert gateway.post(heartbeat)["stopped"] == [stop]
    batches = [request_of(call("calm")), request_of(OtherEvent(tenant_id="acme", golem_id="loop"))]
    assert [len(reply.stopped) for reply in gateway.stub.PublishStream(iter(batches))] == [0, 1]
    resume(gateway, tenant_id="acme", golem_id="loop").raise_for_status()
    assert told(gateway, call("loop")) == set()


@pytest.mark.both_stores
def test_a_tenants_soft_stop_names_each_of_its_senders_until_the_period_ends(start_gateway, clock):
    gateway = start_gateway(budgets=[budget("soft_stop"), budget("alert", tenant="other")])
    gateway.publish(call("a", 1), call("a", 1, "other"))
    senders = call("b"), call(None), call("a", tenant="other"), call("invalid", -1)
    wait_for(lambda: told(gateway, *senders) == {("acme", "b"), ("acme", "")})
    clock.now += DAY
    assert told(gateway, *senders) == set()


def test_only_a_stop_on_all_of_a_golems_calls_is_in_the_reply(start_gateway):
    gateway = start_gateway(budgets=[budget(per="user")])
    suspend(gateway, golem_id="a", feature_id="search")
    assert told(gateway, call("a", 2, user_id="u", feature_id="search")) == set()
    suspend(gateway, golem_id="a")
    assert told(gateway, call("a", tenant=None), call("b")) == {("default", "a")}
    large = [call("b")] * 30_000  # it is committed in parts
    assert len(gateway.publish(call("a"), *large, call("a")).stopped) == 1


def test_requests_that_share_a_commit_hear_only_of_their_own_senders(gateway):
    suspend(gateway, tenant_id="acme")
    tenants = ["acme", "other"] * 20
    requests = [request_of(call(str(n), tenant=tenant)) for n, tenant in enumerate(tenants)]
    replies = [gateway.stub.Publish.future(request) for request in requests]
    heard = [[stop.golem_id for stop in reply.result().stopped] for reply in replies]
    assert heard == [[str(n)] if tenant == "acme" else [] for n, tenant in enumerate(tenants)]


def test_events_are_acknowledged_though_the_stops_cannot_be_read(gateway):
    (gateway.data_dir / "suspensions.json").write_text("{")
    assert gateway.publish(call("a")).accepted == 1


def test_gate_answers_as_the_http_gate_does(start_gateway):
    gateway = start_gateway(budgets=[budget("soft_stop", per="user")])
    charge(gateway, 1, user_id="spent")
    suspend(gateway, golem_id="g", tags={"version": "2"})
    for status, fields, members in [
        ("active", {"user_id": "new", "golem_id": "g"}, {"userId": "new", "projectId": "g"}),
        ("throttled", {"user_id": "spent"}, {"userId": "spent"}),
        (
            "suspended",
            {"golem_id": "g", "tags": {"version": "2"}},
            {"projectId": "g", "tags": {"version": "2"}},
        ),
    ]:
        verdict = ask(gateway, **members)
        assert verdict["status"] == status
        reply = gateway.stub.Gate(pb.GateRequest(tenant_id="acme", **fields))
        assert reply == pb.GateResponse(**verdict)
    metadata = gateway.using(gateway.key("acme")).metadata
    assert gateway.stub.Gate(pb.GateRequest(user_id="spent"), metadata=metadata).blocked
    for fields, cause in [
        ({"tenant_id": "other"}, "tenant"),
        ({"models": ["m" * 257]}, "length <= 256"),
        ({"user_id": "u" * 70_000}, "65,536 bytes"),
    ]:
        with pytest.raises(grpc.RpcError, match=cause):
            gateway.stub.Gate(pb.GateRequest(**fields), metadata=metadata)


def test_a_client_with_only_a_grpc_address_obeys_at_once(start_gateway, clock):
    gateway = start_gateway(budgets=[budget()])
    suspend(gateway, tags={"version": "2"})
    with Client(gateway.grpc_address, key=gateway.key("acme"), clock=clock) as client:
        assert client.allowed()
        with attribution(tags={"version": 2}):
            assert not client.allowed()
        client.emit(InferenceEnd(cost_usd=1))
        assert client.flush()
        assert not client.allowed()


def test_a_client_that_cannot_reach_the_gate_obeys_the_replies(start_gateway, clock):
    gateway = start_gateway(budgets=[budget(tenant="default", per="golem")])
    nowhere = f"127.0.0.1:{free_port()}"
    with Client(gateway.grpc_address, golem_id="g", http_address=nowhere, clock=clock) as client:

        def is_allowed_after(usd):
            client.emit(InferenceEnd(cost_usd=usd))
            assert client.flush()
            return client.allowed()

        assert is_allowed_after(0.5)
        assert not is_allowed_after(0.5)
        with attribution(golem_id="another"):
            assert client.allowed()
        resume(gateway, tenant_id="default", golem_id="g").raise_for_status()
        assert is_allowed_after(0)
        assert not is_allowed_after(1)
        clock.now += 300
        assert client.allowed()
