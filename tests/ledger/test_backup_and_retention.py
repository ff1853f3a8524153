"""Backup and restore, export, retention, and ledgers of earlier formats."""

import csv
import io
import tarfile
from decimal import Decimal

import pytest
from pyarrow import parquet

from gateway import CacheHit, InferenceEnd
from gateway.ledger.embedded.backup import back_up
from gateway.ledger.embedded.migrations import FORMAT_VERSION
from tests.harness import NOW, ROOT, wait_for
from tests.harness.gateways import WITH_SMALL_SEGMENTS, InProcess, run_cli
from tests.harness.senders import Senders, stored_ids

DAY = 86_400_000
TODAY = int(NOW * 1000)


def test_a_backup_taken_under_load_restores_with_its_events_ids_and_keys(start_process, tmp_path):
    gateway = start_process(program=WITH_SMALL_SEGMENTS)
    key = gateway.key(None, "admin")
    with Senders(gateway.grpc_address, (1, 30), key=key) as senders:
        senders.wait_for_more(3000)
        before = list(senders.acknowledged)
        result = run_cli("backup", tmp_path / "copy", "--data-dir", gateway.data_dir)
    locked = start_process(data_dir=tmp_path / "copy")
    assert locked.http.get("/metrics").status_code == 401
    restored = locked.using(key)
    stored = stored_ids(restored)
    assert set(before) <= stored.keys() <= set(senders.acknowledged)
    assert result.stdout.startswith(f"{stored.total():,} events")
    assert stored.total() == len(stored)
    assert restored.publish(InferenceEnd(event_id=before[0])).duplicates == 1

    # By now the latest events are in the open journal segment and nowhere else.
    assert back_up(gateway.data_dir, tmp_path / "idle") == len(senders.acknowledged)
    again = run_cli("backup", tmp_path / "copy", "--data-dir", gateway.data_dir)
    assert "exists already" in again.stderr
    gateway.stop()
    run_cli("backup", tmp_path / "stopped", "--data-dir", gateway.data_dir)
    restored = start_process(data_dir=tmp_path / "stopped").using(key)
    assert restored.all_spend()["total_requests"] == len(senders.acknowledged)


@pytest.fixture
def filled(start_gateway):
    gateway = start_gateway(spread_pct=20)
    gateway.publish(
        InferenceEnd(
            event_id="1", model='=HYPERLINK("x")', cost_usd=0.1, savings_prefix_cache_usd=-1e-9
        ),
        InferenceEnd(
            event_id="2", model="house", golem_id=" @é\n", input_tokens=5, timestamp=TODAY - DAY
        ),
        CacheHit(event_id="3", tenant_id="acme", cache_layer="L3_hash", savings_usd=0.25),
    )
    return gateway


@pytest.mark.parametrize("name", ["all.csv", "all.jsonl"])
@pytest.mark.both_stores
@pytest.mark.slow
def test_an_export_can_be_sent_to_another_gateway_for_the_same_totals(
    filled, gateway, tmp_path, name
):
    assert run_cli("export", tmp_path / name, "--http", filled.http_address).returncode == 0
    sent = run_cli("send", tmp_path / name, "--grpc", gateway.grpc_address)
    assert sent.stdout.startswith("3 accepted"), sent.stderr
    assert gateway.spend() | {"by_model": None} == filled.spend() | {"by_model": None}


def test_parquet_has_exact_money_and_can_come_from_the_folder(filled, tmp_path):
    flags = ("--data-dir", filled.data_dir, "--tenant", "default", "--from", "2026-06-15")
    assert run_cli("export", tmp_path / "some.parquet", *flags).stderr == ""
    (row,) = parquet.read_table(tmp_path / "some.parquet").to_pylist()
    assert (row["cost_usd"], row["spread_usd"]) == (Decimal("0.1"), Decimal("0.02"))
    assert row["timestamp"].timestamp() == NOW
    empty = filled.http.get("/v1/analytics/export?format=parquet&table=analytics").content
    assert parquet.read_table(io.BytesIO(empty)).num_rows == 0


def test_no_text_in_a_csv_export_is_a_formula(filled):
    text = filled.http.get("/v1/analytics/export?format=csv").content.decode("utf-8-sig")
    first, second, _ = csv.DictReader(io.StringIO(text))
    assert (first["model"], second["golem_id"]) == ('\'=HYPERLINK("x")', "' @é\n")
    assert float(first["savings_prefix_cache_usd"]) == -1e-9


@pytest.mark.both_stores
@pytest.mark.slow
def test_exports_that_are_abandoned_free_their_places(filled):
    filled.publish(*[InferenceEnd(model="m" * 200)] * 50_000)

    def abandon():
        with filled.http.stream("GET", "/v1/analytics/export") as reply:
            return reply.is_success

    assert all(wait_for(abandon) for _ in range(5))


def test_retention_is_off_by_default_and_deletes_only_what_is_older(gateway):
    events = [
        InferenceEnd(event_id=str(age), timestamp=TODAY - age * DAY) for age in (0, 30, 31, 900)
    ]
    gateway.publish(*events)
    gateway.restart()
    assert len(stored_ids(gateway)) == 4
    gateway.config = gateway.config.model_copy(update={"retention_days": 30})
    gateway.restart()
    wait_for(lambda: set(stored_ids(gateway)) == {"0", "30"})
    wait_for(lambda: gateway.publish(*events).accepted == 2)  # their ids are forgotten
    gateway.app.ledger.delete_before(TODAY - DAY)
    assert set(stored_ids(gateway)) == {"0"}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION))
def test_a_ledger_of_each_earlier_format_opens_whole(version, tmp_path, cleanup):
    """Each was left by a kill, with events "database" ($1) and "journal" ($2) where they say."""
    with tarfile.open(ROOT / "tests/ledger/formats" / f"format-{version}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    cleanup.callback((gateway := InProcess(tmp_path)).stop)
    ids = ("database", "journal", "new")
    receipt = gateway.publish(*(InferenceEnd(event_id=name, cost_usd=4) for name in ids))
    gateway.restart()
    assert (receipt.duplicates, gateway.all_spend()["total_spend_usdc"]) == (2, 7)
