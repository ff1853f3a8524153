"""Files as people save them give the same events, or a message that names the flag to pass."""

import gzip
import io
import json
import tracemalloc
from zoneinfo import ZoneInfo

import pytest
from msgspec.structs import replace

from gateway import InferenceEnd
from gateway.errors import BadRequestError
from gateway.events import Unreadable
from gateway.tools.files.mapping import RowMapper
from gateway.tools.files.reader import EventFile
from gateway.tools.files.values import FileOptions

HEADER = "type,timestamp,tenant_id,input_tokens,cost_usd\n"
ROW = "InferenceEnd,2026-03-14T18:17:03Z,Café,4808,1234.5\n"
PLAIN = HEADER + ROW
EVENT = InferenceEnd(timestamp=1773512223000, tenant_id="Café", input_tokens=4808, cost_usd=1234.5)


def read(data, **spelling):
    file = io.BytesIO(data.encode() if isinstance(data, str) else data)
    return [event for _, event in EventFile(file, RowMapper(), FileOptions(**spelling)).events()]


def dated(text):
    return PLAIN.replace("2026-03-14T18:17:03Z", f'"{text}"')


SAME = {
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode("utf-16")),
    "old line ends": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "decimal comma": PLAIN.replace(",", ";").replace("4808;1234.5", "4.808;1.234,50"),
    "grouping": PLAIN.replace("4808,1234.5", '"4,808","$1,234.50"'),
    "headers": " Type , TIMESTAMP,Tenant ID,Input-Tokens,costUsd\n" + ROW.replace("ceE", "ce_e"),
    "title and blanks": f"Calls, March\nsep=,\n\n{HEADER}\n,,,,\n{ROW}\n\n{HEADER}",
    "us date": dated("3/14/2026 6:17:03 PM"),
    "european date": dated("14.03.2026 18:17:03"),
    "named month": dated("Sat, 14 Mar 2026 20:17:03 GMT+2"),
    "unix": dated("1773512223"),
    "json": json.dumps([dict(zip(*(t.strip().split(",") for t in (HEADER, ROW)), strict=True))]),
}


@pytest.mark.parametrize("data", SAME.values(), ids=SAME)
def test_every_spelling_gives_the_same_event_with_the_same_id(data):
    assert read(data) == read(PLAIN)
    assert replace(read(data)[0], event_id=None) == EVENT


@pytest.mark.parametrize(
    ("data", "flag", "answer", "expected"),
    [
        (dated("03/04/2026"), "--dates dmy", {"dates": "dmy"}, {"timestamp": 1775174400000}),
        (dated("03/04/2026"), "--dates mdy", {"dates": "mdy"}, {"timestamp": 1772582400000}),
        (dated("46095.5"), "--dates excel", {"dates": "excel"}, {"timestamp": 1773489600000}),
        (PLAIN.replace("1234.5", '"1,234"'), "--decimal", {"decimal": ","}, {"cost_usd": 1.234}),
        (
            PLAIN.replace("Café", "Кафе").encode("cp1251"),
            "--encoding",
            {"encoding": "cp1251"},
            {"tenant_id": "Кафе"},
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(data, flag, answer, expected):
    with pytest.raises(BadRequestError, match=flag):
        read(data)
    assert replace(read(data, **answer)[0], event_id=None) == replace(EVENT, **expected)


def test_a_late_row_settles_the_order_of_earlier_dates_and_a_zone_can_be_named():
    data = dated("03/04/2026") + ROW.replace("2026-03-14T18:17:03Z", "25/04/2026")
    assert read(data, zone=ZoneInfo("Asia/Tokyo"))[0].timestamp == 1775174400000 - 9 * 3_600_000


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("Total,,,9616,2469\n", "totals"),
        ("InferenceEnd,2026-03-14,Café,48", "cut short"),
        ('InferenceEnd,2026-03-14,"Café,48,1\n' + ROW, "never closed"),
        ("InferenceEnd,1.77351E+12,Café,1,1\n", "lost digits"),
        ("InferenceEnd,March 14,Café,1,1\n", "not a whole date"),
        ("InferenceEnd,14 March 2026 10:00 CST,Café,1,1\n", "zone is unknown"),
    ],
)
def test_a_row_that_would_be_misread_is_rejected(last, cause):
    first, second = read(PLAIN + last)
    assert isinstance(first, InferenceEnd)
    assert cause in second.problem


@pytest.mark.parametrize("rows", ["cost_usd\n1\n", "cost_usd,golem_id,sequence\n1,g,7\n"])
def test_a_time_from_set_is_in_the_named_zone_and_the_row_keeps_its_id(rows):
    def event(time, zone):
        mapper, options = RowMapper(sets=[f"timestamp={time}"]), FileOptions(zone=ZoneInfo(zone))
        ((_, found),) = EventFile(io.BytesIO(rows.encode()), mapper, options).events()
        return found

    in_utc, in_tokyo = event("2026-03-14", "UTC"), event("2026-03-14", "Asia/Tokyo")
    assert in_utc.timestamp - in_tokyo.timestamp == 9 * 3_600_000
    assert in_tokyo.event_id == (in_utc.event_id or f"derived:g:7:{in_utc.timestamp}")
    assert event("2026-03-14T00:00:00Z", "Asia/Tokyo") == in_utc


def test_null_is_no_id_and_a_long_unused_cell_is_no_fault():
    rows = f"type,event_id,prompt\nInferenceEnd,NULL,{'x' * 200_000}\nInferenceEnd,NULL,y\n"
    assert len({event.event_id for event in read(rows)}) == 2


def test_a_cut_first_line_costs_only_itself():
    kinds = map(type, read('d": 1}\n{"type": "InferenceEnd", "model": "\\ud800"}\n'))
    assert list(kinds) == [Unreadable, InferenceEnd]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PAR1...", "Parquet data is damaged"),
        (b"PK\x03\x04...", "save it as CSV"),
        (gzip.compress(PLAIN.encode())[:-9], "cut short"),
        ('[{"type": "CacheHit"},\n{"type" 1}]', "line 2 is not JSON"),
        ("1,2\n3,4\n", "add a header"),
        ("type,model,Model\n", "2 columns are named model"),
    ],
)
def test_an_unreadable_file_is_refused_before_any_row_is_given(data, cause):
    with pytest.raises(BadRequestError, match=cause):
        read(data)


@pytest.mark.parametrize("shape", ["[{}]", "{}", "type,note\n{}"])
@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path, shape):
    row = f'{{"type": "InferenceEnd", "note": "{"x" * 5000}"}}'
    row = f"InferenceEnd,{'x' * 5000}" if "note" in shape else row
    (path := tmp_path / "large").write_text(
        shape.format(("," if "[" in shape else "\n").join([row] * 6000))
    )
    tracemalloc.start()
    with path.open("rb") as file:
        count = sum(1 for _ in EventFile(file, RowMapper(), FileOptions()).events())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 6000
    assert peak < path.stat().st_size / 5


@pytest.mark.parametrize(
    ("row", "is_call"),
    [
        ("Sum,2026-03-14,,1", True),
        ("sum,,gpt-5,1", True),
        ("Total,2026-03-14T18:17:03Z,gpt-5,1", True),
        ("Sum,,,$1.50", False),
        ("Sum,-,-,1.5 USD", False),
        ("Sum:,,all,1", False),
        ("Total,2026-03-14,all models,1", False),
    ],
)
def test_a_user_may_have_the_name_of_a_row_of_totals(row, is_call):
    (event,) = read(f"user_id,timestamp,model,cost_usd\n{row}\n")
    assert (event.user_id == row.split(",")[0]) if is_call else ("totals" in event.problem)


@pytest.mark.parametrize(
    ("data", "maps", "session", "digest"),
    [
        (
            "timestamp,model,input_tokens,thread_id\n2026-03-14T10:00:00Z,m,5,t1\n",
            [],
            "t1",
            "a25d4ff79a893ff08c0945ab5411bcda",
        ),
        (
            "timestamp,model,input_tokens,session_id,thread_id\n2026-03-14T10:00:00Z,m,5,s,t1\n",
            [],
            "s",
            "8bb368cace6f2bef0d2952d28a39b6c2",
        ),
        (
            '{"timestamp": "2026-03-14T10:00:00Z", "model": "m", "input_tokens": 5, "thread_id": 7}',
            ["request_id=thread_id"],
            None,
            "f2d7437955116628709143ec33f495d5",
        ),
    ],
)
def test_a_thread_column_gives_the_session_and_the_id_that_0_2_0_gave(data, maps, session, digest):
    ((_, event),) = EventFile(io.BytesIO(data.encode()), RowMapper(maps), FileOptions()).events()
    assert (event.session_id, event.event_id) == (session, f"row:{digest}:0")
    assert event.thread_id in ("t1", "7")


def test_a_column_named_thread_is_read_and_keeps_the_id_that_0_2_0_gave():
    data = b"timestamp,model,input_tokens,thread\n2026-03-14T10:00:00Z,m,5,t1\n"
    ((_, event),) = EventFile(io.BytesIO(data), RowMapper(), FileOptions()).events()
    assert (event.thread_id, event.event_id) == ("t1", "row:85596e15cbaa9c024e1e64e8dda51e97:0")
