"""The FOCUS export, against the column rules of version 1.2 of the specification."""

import csv
import io
import json
import re

import pytest

from gateway import CacheHit, InferenceEnd
from tests.harness import NOW
from tests.harness.gateways import run_cli

NUMBER, TIME, TEXT = r"-?\d+(\.\d+)?", r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", r"(?s).+"
UNIT = r"(\d+ )?[A-Z][a-z]+s"
# The 21 mandatory columns. A pattern that matches no text allows a null in a row for usage.
MANDATORY = {
    **dict.fromkeys(("BilledCost", "ContractedCost", "EffectiveCost", "ListCost"), NUMBER),
    **dict.fromkeys(("BillingPeriodStart", "BillingPeriodEnd"), TIME),
    **dict.fromkeys(("ChargePeriodStart", "ChargePeriodEnd"), TIME),
    **dict.fromkeys(("InvoiceIssuerName", "ProviderName", "PublisherName", "ServiceName"), TEXT),
    **dict.fromkeys(("BillingAccountName", "ChargeDescription"), r"(?s).*"),
    "BillingAccountId": TEXT,
    "BillingCurrency": "[A-Z]{3}",
    "ChargeCategory": "Usage|Purchase|Tax|Credit|Adjustment",
    "ChargeClass": "|Correction",
    "PricingQuantity": NUMBER,
    "PricingUnit": UNIT,
    "ServiceCategory": "AI and Machine Learning",
}
OTHERS = {
    "ChargeFrequency": "One-Time|Recurring|Usage-Based",
    "ConsumedQuantity": NUMBER,
    "ConsumedUnit": UNIT,
    "InvoiceId": ".*",
    "ServiceSubcategory": "Generative AI",
    "Tags": r"(\{.*\})?",
}


def exported(gateway, **query):
    reply = gateway.http.get("/v1/analytics/export", params={"format": "focus"} | query)
    return reply.raise_for_status().text


@pytest.mark.both_stores
def test_the_export_keeps_the_rules_and_reconciles_with_its_own_ledger(start_gateway, tmp_path):
    gateway = start_gateway(spread_pct=10)
    assert len(exported(gateway).splitlines()) == 1
    gateway.publish(
        *[InferenceEnd(model="gpt-5", input_tokens=1000, output_tokens=100)] * 2,
        InferenceEnd(model="gpt-5", cost_usd=1e-9, timestamp=int(NOW - 15 * 86_400) * 1000),
        InferenceEnd(model="openai/gpt-5", response_id="gen-1", cost_usd=2, tenant_id="acme"),
        InferenceEnd(model='=1+1,"x"', provider="@cmd", cost_usd=3, request_count=7),
        InferenceEnd(input_tokens=5),
        CacheHit(model="gpt-5", savings_usd=9),
    )
    text = exported(gateway)
    rows = list(csv.DictReader(io.StringIO(text)))
    assert len(MANDATORY) == 21
    for row in rows:
        assert row.keys() >= MANDATORY.keys()
        for name, value in row.items():
            assert not value.lstrip().startswith(("=", "+", "-", "@"))
            if not re.fullmatch(r"x_[A-Z][A-Za-z]{0,47}", name):
                assert re.fullmatch((MANDATORY | OTHERS)[name], value), name
        assert row["BillingPeriodStart"] <= row["ChargePeriodStart"] < row["ChargePeriodEnd"]
        assert row["ChargePeriodEnd"] <= row["BillingPeriodEnd"]
    *released, tags, left_out = rows[0]
    assert (released, tags, left_out) == (sorted(released), "Tags", "x_TagsLeftOut")
    shown = ("ProviderName", "BilledCost", "x_SpreadCost", "x_Requests", "x_CostSource")
    assert [[row[name] for name in shown] for row in rows] == [
        ["openai", "0.000000001", "0.000000000", "1", "reported"],
        ["openrouter", "2.000000000", "0.200000000", "1", "reported"],
        ["'@cmd", "3.000000000", "0.300000000", "7", "reported"],
        ["openai", "0.004500000", "0.000450000", "2", "priced"],
        ["unknown", "0.000000000", "0.000000000", "1", "unpriced"],
    ]
    assert len(exported(gateway, tenant="acme").splitlines()) == 2

    report = json.loads(
        run_cli("reconcile", "-", "--json", "--http", gateway.url, input=text).stdout
    )
    assert (report["agrees"], report["recorded_usd"]) == (True, 5.004500001)


def test_only_calls_have_a_focus_form(gateway):
    reply = gateway.http.get("/v1/analytics/export?format=focus&table=analytics")
    assert (reply.status_code, "must be events" in reply.text) == (400, True)
