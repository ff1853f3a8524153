"""The links that alerts and dashboards carry."""

import re

import pytest
import yaml

from tests.harness import ROOT
from tests.harness.gateways import run_cli

ALERTS = "deploy/prometheus/alerts.yml"


def annotations(folder):
    groups = yaml.safe_load((folder / ALERTS).read_text())["groups"]
    return {r["alert"]: r["annotations"] for g in groups for r in g["rules"] if "alert" in r}


def test_every_alert_has_its_anchor_in_the_runbooks_which_need_no_key(gateway):
    gateway.key("acme")
    page = gateway.http.get("/runbooks", headers={"sec-fetch-site": "cross-site"})
    assert page.headers["content-security-policy"].startswith("default-src 'self'")
    anchors = set(re.findall(r'<h2 id="(.*?)">', page.text))
    assert anchors >= {name.lower() for name in annotations(ROOT)}
    assert "Concepts (docs/concepts.md) explains" in page.text
    for address in re.findall(r'(?:href|src)="(.*?)"', page.text):
        assert address[1:] in anchors or gateway.http.get(address).is_success


def test_assets_link_to_the_given_addresses_and_hold_the_runbooks_and_the_unit(tmp_path):
    # One flag's value is the other's default, and must not be replaced twice.
    flags = "--external-url", "http://localhost:3000/bardo/", "--grafana-url", "https://[::1]:8"
    run_cli("assets", tmp_path, *flags)
    written = annotations(tmp_path)
    for name, links in written.items():
        assert links["runbook_url"] == f"http://localhost:3000/bardo/runbooks#{name.lower()}"
    assert written["BardoSpendRateHigh"]["dashboard_url"].startswith(
        "https://[::1]:8/d/bardo-golem"
    )
    for board in tmp_path.glob("grafana/dashboards/*.json"):
        assert "localhost:4318" not in board.read_text()
    for name in "docs/runbooks.md", "deploy/systemd/bardo-gateway.service":
        assert (tmp_path / name).read_text() == (ROOT / name).read_text()


@pytest.mark.parametrize("url", ["bardo.example.com", 'https://a/"{{ x }}', "https://me:pw@a?b"])
def test_an_address_that_would_break_the_links_is_refused(tmp_path, url):
    assert "--grafana-url must be like" in run_cli("assets", tmp_path, "--grafana-url", url).stderr
    assert not list(tmp_path.iterdir())
