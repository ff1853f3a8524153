"""`send` reads other tools' files without flags, says what it does, and can be undone."""

import csv
import io
import json
import zipfile
from datetime import UTC, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from msgspec.structs import replace
from pyarrow import parquet

from gateway import CacheHit, InferenceEnd, InferenceError
from gateway.client.endpoint import Endpoint
from gateway.errors import BadRequestError
from gateway.tools.files.mapping import RowMapper
from gateway.tools.files.overlap import http_beside
from gateway.tools.files.reader import EventFile
from gateway.tools.files.upload import Upload
from gateway.tools.files.values import FileOptions
from gateway.tools.grpc_client import GrpcClient
from gateway.usage import batch_result_events
from tests.harness import shared_data
from tests.harness.gateways import run_cli

DAY, NOON = 1773446400000, 1773489600000  # 2026-03-14
PLAIN = "date,model,prompt_tokens,completion_tokens,cost\n2026-03-14 12:00,gpt-5,1000,100,0.5\n"
CALL = InferenceEnd(
    timestamp=NOON, model="gpt-5", input_tokens=1000, output_tokens=100, cost_usd=0.5
)
TOTALS = "date,model,requests,prompt_tokens\n2026-03-14,gpt-5,40,1000\n2026-03-15,gpt-5,2,10\n"
AS_CALLS = ["type=InferenceEnd"]


def read(data, maps=(), sets=(), **options):
    data = data if isinstance(data, str | bytes) else json.dumps(data)
    file = io.BytesIO(data.encode() if isinstance(data, str) else data)
    return [e for _, e in EventFile(file, RowMapper(maps, sets), FileOptions(**options)).events()]


def without_ids(events):
    return [replace(event, event_id=None) for event in events]


@pytest.fixture
def send(gateway, tmp_path, capsys):
    def run(data, maps=(), sets=(), key=None):
        (file := tmp_path / "file").write_bytes(data.encode() if isinstance(data, str) else data)
        http = Endpoint.of(gateway.http_address, key)
        with GrpcClient(gateway.grpc_address, key) as remote:
            key_id = key and key.split("_")[1]
            Upload(RowMapper(maps, sets), FileOptions(), key_id, http).send_files([file], remote)
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("name", "requests", "tokens_in", "usd"),
    [
        ("plain-names.csv", 1, 1000, 0.5),
        ("litellm.json", 1, 1200, 0.0125),
        ("litellm-wrapped.json", 1, 1200, 0.0125),
        ("langfuse.jsonl", 1, 1200, 0.0019),
        ("openrouter.csv", 2, 34_712, 0.125377),
        ("openai-usage.csv", 500, 1_000_000, 0.2 * 1.25 + 0.8 * 0.125 + 0.01 * 10),
        ("anthropic-usage.csv", 0, 1_000_000, 4.5),
        ("anthropic-usage-cache.csv", 0, 20_000, 0.01 + 0.0025 + 0.01 + 0.0003 + 0.005),
    ],
)
@pytest.mark.slow
def test_a_known_file_needs_no_flags_and_counts_once(gateway, send, name, requests, tokens_in, usd):
    gateway.clock.now = datetime(2026, 10, 1, tzinfo=UTC).timestamp()
    data = shared_data(f"exports/{name}").read_bytes()
    printed = send(data)
    assert " 0 duplicates" in printed.out
    assert "are not read" not in printed.err
    assert send(data).out.startswith("0 accepted")
    report = gateway.all_spend()
    assert (report["total_requests"], report["total_input_tokens"]) == (requests, tokens_in)
    assert report["total_spend_usdc"] == pytest.approx(usd)
    assert report["partly_priced_requests"] == report["unpriced_requests"] == 0


def test_batch_results_are_the_events_that_the_usage_route_makes_of_them():
    data = shared_data("exports/openai-batch.jsonl").read_text()
    events = read(data, ["golem_id=custom_id"])
    assert [(e.golem_id, e.input_tokens) for e in events] == [("r1", 1000), ("r2", 2000)]
    assert read(data) == [batch_result_events(json.loads(line))[0] for line in data.splitlines()]


def test_litellm_has_failures_cache_hits_and_details_inside_a_string():
    row = {"call_type": "acompletion", "spend": 0, "startTime": "2026-03-14T12:00:00Z"}
    details = json.dumps({"usage_object": {"prompt_tokens_details": {"cached_tokens": 7}}})
    call, hit, failure = read(
        [
            row | {"request_id": "a", "prompt_tokens": 9, "metadata": details},
            row | {"request_id": "b", "cache_hit": "True"},
            row | {"request_id": "c", "status": "failure"},
        ]
    )
    assert (call.event_id, call.cache_read_tokens, call.cost_usd) == ("litellm:a", 7, None)
    assert (type(hit), type(failure)) == (CacheHit, InferenceError)


def test_helicone_rows_are_calls_or_failures():
    row = {"request_id": "a", "request_created_at": "2026-03-14T12:00:00Z", "request_model": "m"}
    call, failure = read(
        [
            row | {"provider": "OPENAI", "prompt_tokens": "9", "costUSD": 0.5, "delay_ms": 4},
            row | {"response_status": 429},
        ]
    )
    assert (call.provider, call.input_tokens, call.cost_usd) == ("openai", 9, 0.5)
    assert (call.timestamp, call.latency_ms, failure.error_type) == (NOON, 4, "429")


def test_helicones_counts_do_not_overlap(gateway, send):
    row = {"request_id": "a", "request_created_at": "2025-03-14T12:00:00Z", "model": "gpt-5"}
    row |= {"prompt_tokens": 3000, "prompt_cache_read_tokens": 2000, "total_tokens": 5030}
    assert (
        "warning"
        not in send(json.dumps(row | {"completion_tokens": 10, "reasoning_tokens": 20})).err
    )
    report = gateway.all_spend()
    assert (report["total_input_tokens"], report["total_output_tokens"]) == (5000, 30)


@pytest.mark.parametrize("unit", ["ms", "seconds"])
def test_a_langfuse_trace_gives_its_generations(unit):
    data = json.loads(shared_data(f"field/langfuse-trace-{unit}.json").read_text())
    for shape in (data, [data], data["trace"], {"data": [data["trace"]]}):
        (call,) = (event for event in read(shape) if isinstance(event, InferenceEnd))
        assert (call.latency_ms, call.output_tokens, call.reasoning_tokens) == (2500, 1000, 800)
        assert (call.input_tokens, call.user_id, call.session_id) == (1000, "u1", "s1")


def test_langfuse_counts_nothing_twice_and_names_what_it_cannot_place():
    usage = {"input": 100, "output": 20, "reasoning_tokens": 15, "total": 120, "images": 2}
    outer = {"id": "a", "type": "GENERATION", "startTime": NOON, "usageDetails": usage}
    wrapper, call = read({"observations": [outer, outer | {"id": "b", "parentObservationId": "a"}]})
    assert not isinstance(wrapper, InferenceEnd)
    assert (call.output_tokens, call.reasoning_tokens, call.unpriced_usage) == (20, 15, "images")


@pytest.mark.parametrize("lacks", ["", "cost_total", "model_permaslug"])
def test_openrouters_calls_are_read_with_columns_taken_out(lacks):
    rows = csv.DictReader(shared_data("field/openrouter-trimmed.csv").read_text().splitlines())
    call, _ = read([{name: cell for name, cell in row.items() if name != lacks} for row in rows])
    assert (call.input_tokens, call.cache_read_tokens, call.output_tokens) == (20_000, 18_000, 500)
    assert call.cost_usd == (None if lacks == "cost_total" else 0.00975)
    assert call.model == (None if lacks == "model_permaslug" else "openai/gpt-5-2025-08-07")


def test_cursors_rows_cost_what_was_paid_and_keep_their_ids():
    header = "Date,User,Kind,Model,Input (w/ Cache Write),Input (w/o Cache Write),Output,Cost ($)\n"
    row = '2026-03-14T12:00:00Z,ada,"{}",auto,1,2,3,{}\n'.format
    kinds = [("Usage-based", "$0.5"), ("Errored, Not Charged", 1), ("Included in Pro", 1)]
    events = read(header + "".join(row(*kind) for kind in (*kinds, ("User API Key", "-"))))
    assert [event.cost_usd for event in events] == [0.5, 0, 0, None]
    assert len({event.event_id for event in events}) == 4
    (later,) = read(header + row("On-Demand", 0.7))
    assert (later.event_id, later.user_id, later.output_tokens) == (events[0].event_id, "ada", 3)


def test_a_count_with_a_point_is_never_read_a_thousand_times_too_small():
    with pytest.raises(BadRequestError, match="may have a decimal or a thousands mark"):
        read("model;input_tokens;cost\nm;2.000;0.02\n")
    (call,) = read("model;input_tokens;cost\nm;2.000E+03;0.02\n")
    assert call.input_tokens == 2000


def test_no_column_of_tokens_or_money_goes_unused_in_silence(send):
    row = {"generation_id": "g", "created_at": "2025-03-14 12:00", "cost_total": 1}
    row |= {"cost_cache": 1, "tokens_audio": 7, "tokens_video": 0, "time_to_first_token": 4}
    assert "are not read: tokens_audio; " in send(json.dumps(row)).err
    nested = json.dumps({"model": "m", "usage": {"in": 5, "cached": 2}, "Price": "1,5 €"})
    assert "are not read: usage.cached, Price; " in send(nested, ["input_tokens=usage.in"]).err


def test_each_result_of_a_saved_reply_is_a_total():
    result = {"model": "m", "uncached_input_tokens": 5, "context_window": "200k-1M"}
    result["cache_creation"] = {"ephemeral_5m_input_tokens": 1, "ephemeral_1h_input_tokens": 2}
    buckets = [{"starting_at": "2026-03-14T00:00:00Z", "results": r} for r in ([result], [])]
    (total,) = read({"data": buckets, "has_more": False})
    assert (total.timestamp, total.request_count, total.cache_write_tokens) == (DAY, 0, 3)
    assert total.unpriced_usage == "long_context"
    activity = {"date": "2026-03-14", "model_permaslug": "m", "usage": 0.1, "requests": 3}
    (total,) = read({"data": [activity | {"byok_usage_inference": 0.2}]})
    assert (total.cost_usd, total.request_count) == (0.3, 3)


def test_langfuse_in_parquet_has_maps_decimals_and_nanoseconds():
    usage = [[("input", 5), ("input_cached_tokens", 20), ("output", 2), ("total", 27)], None]
    columns = {
        "id": ["a", "b"],
        "type": ["GENERATION"] * 2,
        "start_time": pa.array([NOON * 10**6 + 1] * 2, pa.timestamp("ns")),
        "usage_details": pa.array(usage, pa.map_(pa.string(), pa.int64())),
        "total_cost": [Decimal("0.25"), None],
        "latency": [1.4, None],
    }
    parquet.write_table(pa.table(columns), file := io.BytesIO())
    first, second = read(file.getvalue())
    assert (first.timestamp, first.cost_usd, first.latency_ms) == (NOON, 0.25, 1400)
    assert (first.input_tokens, first.cache_read_tokens, first.output_tokens) == (25, 20, 2)
    assert second.event_id == "langfuse:b"


def workbook(*sheets):
    """The least that is an .xlsx file. A tuple is a number in a date's format."""

    def cell(value):
        if isinstance(value, str):
            return f'<c t="inlineStr"><is><t>{value}</t></is></c>'
        return (
            f'<c s="1"><v>{value[0]}</v></c>' if type(value) is tuple else f"<c><v>{value}</v></c>"
        )

    space = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    numbers = range(len(sheets))
    names = "".join(f'<sheet name="s{n}" sheetId="{n + 1}" r:id="r{n}"/>' for n in numbers)
    link = f'<Relationship Id="r{{0}}" Type="{space}/{{1}}" Target="{{2}}"/>'.format
    links = "".join(link(n, "worksheet", f"worksheets/{n}.xml") for n in numbers)
    root = link(0, "officeDocument", "xl/workbook.xml")
    parts = {
        "_rels/.rels": f"<Relationships>{root}</Relationships>",
        "xl/workbook.xml": f'<workbook xmlns:r="{space}"><sheets>{names}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": f"<Relationships>{links}</Relationships>",
        "xl/styles.xml": '<styleSheet><cellXfs><xf/><xf numFmtId="22"/></cellXfs></styleSheet>',
    }
    for n, rows in enumerate(sheets):
        data = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
        parts[f"xl/worksheets/{n}.xml"] = f"<worksheet><sheetData>{data}</sheetData></worksheet>"
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return file.getvalue()


def test_a_workbook_is_read_from_the_sheet_that_has_the_header():
    header = PLAIN.splitlines()[0].split(",")
    sheet = [["March"], header, [(46095.5,), "gpt-5", 1000, 100, 0.5], ["Total", "", 1000]]
    call, totals = read(workbook([["Notes"]], sheet))
    assert without_ids([call]) == [CALL]
    assert "totals" in totals.problem
    with pytest.raises(BadRequestError, match="the sheets s0, s1"):
        read(workbook(sheet, sheet))


def test_a_wrapper_of_any_size_is_opened_and_a_cut_one_is_refused():
    text = json.dumps({"page": 1, "data": [{"cost": 1, "note": "x" * 9000}] * 1000, "more": [{}]})
    assert [event.cost_usd for event in read(text + text)] == [1] * 2000
    with pytest.raises(BadRequestError, match="not JSON"):
        read(text[: text.index("]")])


def test_nested_fields_and_sums_are_mapped():
    maps = ["input_tokens=usage.in+cached", "model=calls.0.name"]
    row = {"usage": {"in": 5}, "cached": "1 000", "calls": [{"name": "m"}], "cost": 1}
    assert without_ids(read([row], maps)) == [
        InferenceEnd(model="m", input_tokens=1005, cost_usd=1)
    ]
    with pytest.raises(BadRequestError, match=r"usage\.out: no such column"):
        read([row], ["output_tokens=usage.out"])
    with pytest.raises(BadRequestError, match="only counts and amounts add up"):
        read([row], ["model=cached+cost"])


def test_a_plain_name_can_be_turned_off_and_other_money_is_rejected():
    assert without_ids(read(PLAIN, ["cost_usd="])) == [replace(CALL, cost_usd=None)]
    dollars, euros = read("cost,currency\n1,USD\n1,EUR\n")
    assert dollars.cost_usd == 1
    assert "only US dollars" in euros.problem


@pytest.mark.parametrize("data", ["timestamp,cost\n5,1\n", '{"timestamp": 5, "cost": 1}'])
def test_small_times_need_a_unit_and_a_start(data):
    with pytest.raises(BadRequestError, match="--start TIME with --dates seconds"):
        read(data)
    assert read(data, dates="seconds", start=NOON)[0].timestamp == NOON + 5000
    assert read(data, dates="milliseconds", start=NOON)[0].timestamp == NOON + 5
    assert read(data, dates="unix")[0].timestamp == 5000


@pytest.mark.parametrize(
    ("data", "sets", "event_id"),
    [
        (PLAIN, AS_CALLS, "row:ab6a946381967ff8e9c53305acde0436:0"),
        ('latency_ms,cost\n1.234,"0,5"\n', AS_CALLS, "row:7c40f256efc235f16df248ce22ad27f1:0"),
        (
            "timestamp,cost_usd,request_count\n1971-01-01,1,3\n",
            AS_CALLS,
            "row:7405aa25157feee0409dc88af0e8a53f:0",
        ),
        (
            "request_id,call_type,spend,startTime\na,b,1,2026-03-14\n",
            AS_CALLS,
            "row:94856cf55adbb25e2ce0427f171d8915:0",
        ),
        (
            '{"custom_id": "a", "response": {"usage": {"input_tokens": 1}}, "error": null}',
            AS_CALLS,
            "row:595a319c897fb9488e60c2641c78b46c:0",
        ),
        (
            '{"type": "InferenceEnd", "user_id": 7, "import_id": 4, "cost": 1}',
            [],
            "row:031cfcbecf6ed1a1b7964175bbc35a47:0",
        ),
        (
            '{"type": "InferenceEnd", "steps": [{"model": "a", "type": "x"}]}',
            [],
            "row:8069d7a7e58f00bfd56e8f43c343656e:0",
        ),
        (
            "timestamp,type,tenant_id,event_id,source,cost_source,naive_cost_usd\n"
            "2026-03-14,InferenceEnd,'@a,,grpc,partial,1\n",
            [],
            "row:14d2e84af53b6a0b4618d0dd7900ec5f:0",
        ),
    ],
)
def test_derived_ids_are_those_that_the_first_release_gave(data, sets, event_id):
    assert read(data, sets=sets)[0].event_id == event_id


def test_the_type_that_is_taken_for_granted_gives_the_same_ids_as_the_flag():
    assert read(PLAIN) == read(PLAIN, sets=AS_CALLS)


def test_calls_without_tokens_or_cost_stop_with_the_unused_columns(gateway, send):
    with pytest.raises(BadRequestError, match="unused are In, Out"):
        send("model,In,Out\ngpt-5,1,2\n", sets=AS_CALLS)
    assert gateway.all_spend()["total_requests"] == 0


def test_it_says_what_it_mapped_dated_today_and_ignored(send):
    said = send("type,prompt_tokens,note\nInferenceEnd,1,a\nchat,1,b\n").err
    assert "mapped input_tokens from prompt_tokens" in said
    assert "unused columns: note" in said
    assert "rows without a time are dated today" in said
    assert "ignored: chat (1)" in said


def test_totals_warn_of_days_that_have_calls_or_that_it_could_not_ask(gateway, send):
    gateway.publish(replace(CALL, tenant_id="acme"))
    assert "warning" not in send(TOTALS).err
    assert "has calls already on 2026-03-14;" in send(TOTALS, key=gateway.key("acme")).err
    assert "could not be checked" in send(TOTALS, key=gateway.key("b", "ingest")).err
    assert (http_beside("https://gw:4317"), http_beside("gw:443")) == ("https://gw:4318", None)


def test_an_import_has_one_id_for_its_content_flags_and_key(gateway, send):
    keys = gateway.key("a"), gateway.key("b")
    runs = [(PLAIN, [], 0), (PLAIN, [], 0), (PLAIN, [], 1), (PLAIN, AS_CALLS, 0), (TOTALS, [], 0)]
    ids = [send(data, sets=sets, key=keys[key]).out.split()[-1] for data, sets, key in runs]
    assert ids[0] == ids[1]
    assert len(set(ids)) == 4


@pytest.mark.slow
def test_a_dry_run_stores_nothing_and_the_printed_command_undoes_a_real_one(gateway):
    data = (
        "import_id,date,cost\nold,2026-03-14 12:00,0.5\nold,2026-03-16 12:00,2\nold,2026-03-17,-1\n"
    )
    flags = ("send", "-", "--grpc", gateway.grpc_address)
    shown = run_cli(*flags, "--dry-run", input=data)
    assert "cost_usd from cost" in shown.stdout
    assert "Times: 2026-03-14 12:00:00+00:00 to 2026-03-16 12:00:00+00:00" in shown.stdout
    assert "Cost in the file: $2.5000" in shown.stdout
    assert "line 4: cost_usd is negative" in shown.stderr
    assert gateway.all_spend()["total_requests"] == 0
    undo = run_cli(*flags, input=data).stdout.partition("bardo-gateway ")[2].split()
    assert gateway.all_spend()["total_spend_usdc"] == 2.5
    assert run_cli(*undo, "--apply", "--http", gateway.http_address).returncode == 0
    assert gateway.all_spend()["total_spend_usdc"] == 0
