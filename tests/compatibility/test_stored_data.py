"""Ledgers that each release wrote open whole, and give the answers that the release gave."""

import json
import tarfile
from contextlib import ExitStack, closing, contextmanager
from decimal import Decimal
from itertools import groupby
from operator import itemgetter

import pytest

from tests.compatibility import releases, stored
from tests.harness import FakeClock
from tests.harness.budgets import Webhook, charge
from tests.harness.clickhouse import new_database
from tests.harness.gateways import InProcess, run_cli

LEDGERS = [(release, store) for release in releases.RELEASES for store in release.stores]


def name_of(ledger):
    return "-".join(map(str, ledger))


@contextmanager
def opened(release, store, request, folder, now=releases.ASKED_AT, **more):
    """Yield today's gateway on a copy of the release's ledger, and the release's answers."""
    with tarfile.open(release.folder / f"{store}.tar.gz") as packed:
        packed.extractall(folder, filter="data")
    settings = release.settings | more
    with ExitStack() as stack:
        if store == "embedded":
            assert any(file.stat().st_size for file in (folder / "data/journal").iterdir())
        else:
            url = stack.enter_context(new_database(request.getfixturevalue("clickhouse_server")))
            stored.load_clickhouse(folder, url)
            settings["ledger"] = {"url": url, **releases.LEDGER_SETTINGS[store]}
        gateway = InProcess(folder / "data", FakeClock(now), **settings)
        stack.callback(gateway.stop)
        yield gateway, json.loads((folder / "answers.json").read_text())


@pytest.fixture(scope="module", params=LEDGERS, ids=name_of)
def ledger(request, tmp_path_factory):
    """One for all the tests that only read."""
    release, store = request.param
    with opened(release, store, request, tmp_path_factory.mktemp("release")) as both:
        yield release, *both


def without_additions(found, released):
    """Return what was found, less the fields and columns that the release did not have."""
    if isinstance(released, dict) and isinstance(found, dict):
        if "columns" in released:  # a cell that was empty must stay empty
            columns = released["columns"]
            rows = [{name: row[name] for name in row if name in columns} for row in found["rows"]]
            return {"columns": without_additions(found["columns"], columns), "rows": rows}
        return {k: without_additions(v, released[k]) for k, v in found.items() if k in released}
    if isinstance(released, list) and isinstance(found, list) and len(found) == len(released):
        return list(map(without_additions, found, released))
    return found


def comparable(question, answer):
    """Return a table with decimal amounts, since 0.1.0 wrote 0E-9 in CSV. Sort an export's rows."""
    if "columns" not in answer:
        return answer
    rows = [
        {name: Decimal(str(cell)) if name.endswith("_usd") else cell for name, cell in row.items()}
        for row in answer["rows"]
    ]
    if question.startswith("export"):  # which promises no order
        rows.sort(key=lambda row: [(n, str(row[n])) for n in sorted(row) if "_usd" not in n])
    elif "group_by=day&then_by=model" in question:  # 0.2.0 put ties here in another order
        ties = groupby(rows, itemgetter("day", "spend_usdc", "requests"))
        rows = [
            row for _, tied in ties for row in sorted(tied, key=lambda row: row.get("model", ""))
        ]
    return answer | {"rows": rows}


def assert_same_reports(gateway, answers):
    admin = gateway.using(answers["keys"]["admin"])
    for question, released in answers["reports"].items():
        found = without_additions(stored.ask(admin, question), released)
        assert comparable(question, found) == comparable(question, released), question


def test_reports_and_exports_come_out_the_same(ledger):
    release, gateway, answers = ledger
    assert list(answers["reports"]) == release.questions
    assert_same_reports(gateway, answers)


def test_csv_columns_keep_their_order(ledger):
    release, gateway, answers = ledger
    admin = gateway.using(answers["keys"]["admin"])
    for question in release.questions:
        if question.endswith(("=csv", "=focus")):
            released = list(answers["reports"][question]["columns"])
            found = list(stored.ask(admin, question)["columns"])
            if release is releases.V1:  # 0.2.0 put columns between these
                found = [name for name in found if name in released]
            assert found[: len(released)] == released, f"new columns go last in {question}"


def test_each_key_keeps_its_role_and_tenant(ledger):
    _, gateway, answers = ledger
    holders = {name: gateway.using(key) for name, key in answers["keys"].items()}

    def statuses(caller):
        replies = [
            caller.http.post("/api/gate", json={}),
            caller.http.get("/v1/analytics/spend?tenant=acme"),
            caller.http.get("/v1/analytics/spend?tenant=globex"),
            caller.http.get("/metrics"),
        ]
        return [reply.status_code for reply in replies]

    assert statuses(gateway) == [401, 401, 401, 401]
    assert {name: statuses(holder) for name, holder in holders.items()} == {
        "admin": [200, 200, 200, 200],
        "metrics": [403, 403, 403, 200],
        "tenant": [200, 200, 403, 403],
        "ingest": [200, 403, 403, 403],
        "revoked": [401, 401, 401, 401],
    }


def test_suspensions_and_hard_stops_still_hold(ledger):
    release, gateway, answers = ledger
    verdicts = stored.gate(gateway.using(answers["keys"]["admin"]), release.callers)
    statuses = {name: verdict["status"] for name, verdict in verdicts.items()}
    assert statuses == {name: verdict["status"] for name, verdict in answers["gate"].items()}
    blocked = {name for name, verdict in verdicts.items() if verdict["blocked"]}
    assert blocked == {name for name in release.callers if not name.startswith("free")}
    assert "unpaid" in verdicts["suspended"]["reason"]


@pytest.mark.parametrize("written", LEDGERS, ids=name_of)
@pytest.mark.slow
def test_all_that_was_sent_is_a_duplicate_and_diagnosing_it_changes_no_spend(
    written, request, tmp_path
):
    release, store = written
    with opened(release, store, request, tmp_path) as (gateway, answers):
        key = answers["keys"]["admin"]
        admin = gateway.using(key)
        for names in release.inputs.values():
            stored.send(admin, key, [releases.INPUTS / name for name in names], run_cli)
        duplicates = admin.metric("bardo_gateway_events_total", outcome="duplicate")
        assert duplicates == release.stored_events
        never_stored = 2  # the InferenceToken of each part
        assert admin.metric("bardo_gateway_events_total", outcome="accepted") == never_stored
        gateway.restart()  # which also reads what today's code made of the journal
        assert_same_reports(gateway, answers)

        diagnosed = run_cli("diagnose", "--apply", "--http", gateway.http_address, "--key", key)
        assert diagnosed.returncode == 0, diagnosed.stderr
        spend = {q: answer for q, answer in answers["reports"].items() if q.startswith("spend")}
        assert_same_reports(gateway, answers | {"reports": spend})


@pytest.mark.parametrize("written", [one for one in LEDGERS if one[0].corrects], ids=name_of)
def test_budgets_and_notices_go_on_from_where_they_were(written, request, tmp_path, cleanup):
    hook = cleanup.enter_context(closing(Webhook()))
    same_day = {"now": releases.LATER_THAT_DAY, "notify": {"webhook": hook.url}}
    with opened(*written, request, tmp_path, **same_day) as (gateway, answers):
        admin = gateway.using(answers["keys"]["admin"])
        budgets = without_additions(stored.ask(admin, "/v1/budgets"), answers["budgets"])
        assert budgets == answers["budgets"]
        waiting = answers["notices"]["waiting"]
        assert sorted(notice["id"] for notice in hook.wait(len(waiting))) == waiting
        charge(admin, 0.7, "initech", user_id="newcomer")
        # One that the release had posted would come again before this one.
        [new] = hook.wait(len(waiting) + 1)[len(waiting) :]
        assert (new["event"], new["user_id"]) == ("budget_nearly_spent", "newcomer")
