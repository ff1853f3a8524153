"""What the list of budgets says of who is stopped, and since when."""

from gateway import InferenceEnd
from tests.harness import NOW


def test_a_tenant_sees_its_own_members_and_since_when_they_are_stopped(start_gateway, clock):
    each = {"per": "user", "period": "day", "limit_usd": 2}
    gateway = start_gateway(budgets=[each | {"mode": mode} for mode in ("soft_stop", "hard_stop")])
    gateway.publish(
        InferenceEnd(tenant_id="acme", user_id="ann", cost_usd=3),
        InferenceEnd(tenant_id="globex", user_id="bob", cost_usd=50),
        InferenceEnd(tenant_id="globex", cost_usd=7),
    )
    gateway.http.post("/v1/budgets/suspend", json={"user_id": "cy"}).raise_for_status()
    clock.now += 60
    gateway.publish(InferenceEnd(tenant_id="acme", user_id="ann", cost_usd=1))
    (held,) = gateway.http.get("/v1/budgets?tenant=acme").json()["suspensions"]
    assert held["since"] == int(NOW)
    key = gateway.key("acme")

    def stops():
        found = gateway.using(key).http.get("/v1/budgets").json()
        assert found["suspensions"] == []
        assert {(b["spend_usd"], b["unnamed_spend_usd"]) for b in found["budgets"]} == {(4, 0)}
        return [(m["id"], m["stopped_at"]) for b in found["budgets"] for m in b["members"]]

    assert stops() == [("ann", int(NOW))] * 2
    gateway.restart()
    assert stops() == [("ann", None), ("ann", int(NOW))]
