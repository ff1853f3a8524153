"""An export reads back as the events that were stored."""

import csv
import io

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from gateway import CacheHit, InferenceEnd
from gateway.errors import BadRequestError
from gateway.tools.files.mapping import RowMapper
from gateway.tools.files.reader import EventFile
from gateway.tools.files.values import FileOptions
from tests.harness import NOW
from tests.harness.conversations import PRICES, conversation
from tests.harness.gateways import run_cli

FORMATS = ("csv", "jsonl", "parquet")
AWKWARD = [
    "null",
    " x ",
    "-a",
    "'=b",
    "''@c",
    "@a",
    "'",
    '="1"',
    "\n{}\n",
    "a\r\nb",
    "\r\ufeff",
    "N/A",
]
PIECES = st.sampled_from([*AWKWARD, *"'\"\t\n\r\x00\x1a\x0b\xa0\u2028 ,;|+\\"])
TEXT = st.lists(PIECES | st.text(min_size=1, max_size=4), min_size=1, max_size=4).map("".join)
# Numbers between these two ranges are read as seconds.
TIMES = st.integers(-(10**12), -(10**11)) | st.integers(10**11, int(NOW * 1000))


def exported(gateway, file_format, **query):
    query |= {"format": file_format}
    return gateway.http.get("/v1/analytics/export", params=query).raise_for_status().content


def opened(data):
    return EventFile(io.BytesIO(data), RowMapper(), FileOptions())


def events_in(data):
    return [event for _, event in opened(data).events()]


@pytest.mark.slow
def test_every_format_reads_back_exactly_and_as_duplicates(gateway):

    def facts(events):
        return sorted((e.tenant_id, e.event_id, e.model, e.timestamp, e.cost_usd) for e in events)

    @settings(max_examples=15)
    @given(st.lists(st.tuples(TEXT, TEXT, TEXT, TIMES, st.integers(0, 10**15)), max_size=8))
    @example([(text, text, text, 10**11, 1) for text in AWKWARD])
    def check(rows):
        fresh = [
            InferenceEnd(event_id=i, tenant_id=t, model=m, timestamp=time, cost_usd=nanos / 1e9)
            for i, t, m, time, nanos in rows
        ]
        for event in fresh:
            if gateway.publish(event).accepted:
                stored.append(event)
        for file_format in FORMATS:
            back = events_in(exported(gateway, file_format))
            assert facts(back) == facts(stored)
            assert gateway.publish(*back).duplicates == len(stored)

    stored = []
    check()
    assert len(stored) > 2 * len(AWKWARD)


@pytest.mark.parametrize("file_format", FORMATS)
def test_doubt_about_a_cost_goes_along_to_another_gateway(start_gateway, file_format):
    first, second = start_gateway(), start_gateway()
    first.publish(
        InferenceEnd(event_id="1", model="gpt-5", input_tokens=1000, unpriced_usage="widgets"),
        InferenceEnd(event_id="2", model="house", input_tokens=1000),
        CacheHit(savings_usd=1),
    )
    data = exported(first, file_format)
    assert second.publish(*events_in(data)).accepted == 3
    assert second.spend() == first.spend()
    assert (second.spend()["partly_priced_requests"], second.spend()["unpriced_requests"]) == (1, 1)
    (warning,) = opened(data).survey.warnings()
    assert "1 of its events were stored without an id" in warning


def test_an_export_of_the_first_release_loses_only_the_apostrophes_that_it_added():
    header = "timestamp,type,tenant_id,event_id,source,cost_source,naive_cost_usd\n"
    row = '2026-03-14 12:00:00.000Z,"InferenceEnd","\'@a","\'\'=b","grpc","priced",0E-9\n'
    (event,) = events_in((header + row).encode())
    assert (event.tenant_id, event.event_id, event.naive_cost_usd) == ("@a", "''=b", 0)


@pytest.mark.parametrize("file_format", FORMATS)
def test_an_export_of_corrections_is_refused(gateway, file_format):
    gateway.publish(InferenceEnd(event_id="1", cost_usd=1))
    void = {"event_id": "1", "tenant": "default", "apply": True}
    gateway.http.post("/v1/corrections/void", json=void).raise_for_status()
    with pytest.raises(BadRequestError, match="would count again"):
        opened(exported(gateway, file_format, table="corrections"))


def test_a_focus_file_is_refused():
    with pytest.raises(BadRequestError, match="it is a FOCUS file"):
        opened(b"BilledCost,ChargePeriodStart\n1,2026-03-14T00:00:00Z\n")


def test_zero_is_written_plainly_and_a_replaced_file_is_mentioned(gateway, tmp_path):
    gateway.publish(InferenceEnd(cost_usd=0))
    (file := tmp_path / "all.csv").write_text("older")
    assert "was replaced" in run_cli("export", file, "--http", gateway.http_address).stderr
    (row,) = csv.DictReader(io.StringIO(file.read_text("utf-8-sig")))
    assert row["cost_usd"] == "0"


def test_an_export_is_written_through_a_link_and_keeps_the_mode(gateway, tmp_path):
    gateway.publish(InferenceEnd(model="m1"))
    (file := tmp_path / "private.csv").touch(0o600)
    (link := tmp_path / "latest.csv").symlink_to(file.name)
    assert run_cli("export", link, "--http", gateway.http_address).returncode == 0
    assert (link.is_symlink(), file.stat().st_mode & 0o777) == (True, 0o600)
    assert "m1" in file.read_text()
    assert sorted(tmp_path.iterdir()) == [link, file]


@pytest.mark.parametrize(
    "data",
    [
        "timestamp,type,tenant_id,event_id,source,cost_source,cost_usd,naive_cost_usd\n"
        "2026-03-14,InferenceEnd,acme,1,grpc,reported,0.25,-5.00E-7\n",
        '{"timestamp": "2026-03-14", "type": "InferenceEnd", "tenant_id": "acme", "event_id": "1",'
        '"source": "grpc", "cost_source": "reported", "cost_usd": 0.25, "naive_cost_usd": -0.5}\n',
    ],
)
def test_a_negative_naive_cost_that_the_first_release_stored_loses_no_call(gateway, data):
    assert gateway.publish(*events_in(data.encode())).accepted == 1
    assert gateway.all_spend()["total_spend_usdc"] == 0.25


@pytest.mark.parametrize("file_format", FORMATS)
def test_diagnosed_calls_go_back_as_duplicates_and_elsewhere_waste_the_same(
    start_gateway, file_format
):
    first, second = start_gateway(prices=PRICES), start_gateway(prices=PRICES)
    first.publish(*conversation("a", ["hit", 600, "tools", "compact"], thread_id="main"))
    data = exported(first, file_format)
    assert list(opened(data).survey.warnings()) == []
    assert first.publish(*events_in(data)).duplicates == 5
    assert second.publish(*events_in(data)).accepted == 5
    groups = second.spend(group_by="cache_miss")["groups"]
    assert groups == first.spend(group_by="cache_miss")["groups"]
    assert {group["key"] for group in groups} == {None, "expired", "tools_changed", "compacted"}
