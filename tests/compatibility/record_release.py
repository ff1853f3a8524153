"""Writes a release's folder in recorded/ by running that release, never today's code.

    git worktree add ../release 30a44d3
    PYTHONPATH=../release .venv/bin/python tests/compatibility/record_release.py

It writes surface.json, proto.binpb and an archive for each store. Each archive holds a ledger, and
in answers.json its keys (made for these tests) and the release's answers. The inputs are sent in
two parts, which releases.py lists. The embedded ledger has the first in its DuckDB file, and the
second only in its journal, as `kill -9` left it.
"""

# The imports are the release's modules, so this tree cannot say how they sort.
# isort: skip_file

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import releases
import stored
import surface
from releases import ASKED_AT, LATER_THAT_DAY, WRITTEN_AT

import gateway
from gateway.access.keys import create_key, revoke_key
from gateway.metrics.catalogue import METRICS

[RELEASE] = [release for release in releases.RELEASES if release.version == gateway.__version__]
if RELEASE is releases.V1:
    from gateway.stores import open_records
    from tests.support import FakeClock, wait_for
    from tests.support.clickhouse import Chdb, new_database
    from tests.support.gateways import InProcess, Process, run_cli
else:
    from gateway.config.stores import open_key_value_store as open_records
    from gateway.ledger.clickhouse.schema import script
    from tests.harness import FakeClock, wait_for
    from tests.harness.budgets import Webhook
    from tests.harness.clickhouse import Chdb, new_database
    from tests.harness.gateways import InProcess, Process, run_cli

CHECKOUT = Path(gateway.__file__).resolve().parents[1]
OUT = RELEASE.folder
RATES = {"input": 3, "output": 7}


def start(folder, now, **settings):
    return InProcess(folder, FakeClock(now), **RELEASE.settings, **settings)


def record_surface(scratch):
    running = start(scratch / "empty", WRITTEN_AT)
    parts = surface.describe(running)
    running.stop()
    assert parts["metrics"].keys() == {metric.name for metric in METRICS}
    for part in parts.keys() - {"signatures"}:
        parts[part] = {name: " ".join(words) for name, words in parts[part].items()}
    (OUT / "surface.json").write_text(json.dumps(parts, indent=1) + "\n")
    buf = Path(sys.executable).with_name("buf")
    image = ["--exclude-source-info", "--output", OUT / "proto.binpb"]
    subprocess.run([buf, "build", "proto", *image], check=True)


def post(admin, path, **body):
    return admin.http.post(path, json=body).raise_for_status()


def send(running, keys, part):
    files = [releases.INPUTS / name for name in RELEASE.inputs[part]]
    stored.send(running.using(keys["admin"]), keys["admin"], files, run_cli)


def correct(admin, kind, **request):
    reply = post(admin, f"/v1/corrections/{kind}", **request, reason="a test", apply=True)
    assert json.loads(reply.text.splitlines()[-1])["changed"], reply.text


def void_an_import(admin, key):
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        file.write("timestamp,tenant_id,model,cost_usd\n2026-06-09T08:00:00Z,umbrella,gpt-4o,9\n")
        file.flush()
        stored.send(admin, key, [Path(file.name)], run_cli)
    [row] = stored.ask(admin, "export?tenant=umbrella&format=jsonl")["rows"]
    correct(admin, "void", import_id=row["import_id"])


def correct_and_notify(folder, keys, **settings):
    """Make each kind of correction, resume a hard stop, and leave notices posted and waiting."""
    with closing(Webhook()) as hook:
        hook.forbidden = b"flint"
        more = {"prices": {"house-first": RATES}, "notify": {"webhook": hook.url}}
        running = start(folder, WRITTEN_AT, **settings, **more)
        admin = running.using(keys["admin"])
        correct(admin, "reprice", model="house-first")
        correct(admin, "void", tenant="initech", event_id="first-to-void")
        void_an_import(admin, keys["admin"])
        hook.wait(2)  # of the golem slate, and of the user
        post(admin, "/v1/budgets/resume", tenant_id="acme", golem_id="slate")
        post(admin, "/v1/budgets/suspend", tenant_id="initech", user_id="eve@example.com")
        running.stop()


def write_first_part(folder, **settings):
    """Make the keys, send the first inputs and suspend a tenant. Return the keys."""
    running = start(folder, WRITTEN_AT, **settings)
    records = open_records(running.config, "keys")
    holders = {"admin": None, "metrics": None, "tenant": "acme", "ingest": "acme"}
    keys = {role: create_key(records, role, t, WRITTEN_AT) for role, t in holders.items()}
    keys["revoked"] = create_key(records, "tenant", "acme", WRITTEN_AT)
    revoke_key(records, keys["revoked"], WRITTEN_AT)
    running.restart()
    send(running, keys, "first")
    post(running.using(keys["admin"]), "/v1/budgets/suspend", tenant_id="globex", reason="unpaid")
    running.restart()  # which latches the hard stop, whichever the store
    wait_for(
        lambda: any("flint" in name for name in open_records(running.config, "suspensions").read())
    )
    running.stop()
    if RELEASE.corrects:
        correct_and_notify(folder, keys, **settings)
    return keys


def write_second_part(running, keys):
    send(running, keys, "second")
    if RELEASE.corrects:
        admin = running.using(keys["admin"])
        correct(admin, "reprice", model="house-second")
        correct(admin, "void", tenant="initech", event_id="second-to-void")


def budgets_and_notices(running, keys):
    notices = open_records(running.config, "notices").read()
    waiting = sorted(name for name, notice in notices.items() if notice["body"])
    assert 0 < len(waiting) < len(notices)
    budgets = stored.ask(running.using(keys["admin"]), "/v1/budgets")
    running.stop()
    return {"budgets": budgets, "notices": {"waiting": waiting}}


def archive(folder, keys, data, **settings):
    """Pack the folder, with the answers of a gateway that runs on a copy of its ledger."""
    answers = {"keys": keys}
    if RELEASE.corrects:
        answers |= budgets_and_notices(start(data, LATER_THAT_DAY, **settings), keys)
    running = start(data, ASKED_AT, **settings)
    admin = running.using(keys["admin"])
    answers["gate"] = stored.gate(admin, RELEASE.callers)
    answers["reports"] = {question: stored.ask(admin, question) for question in RELEASE.questions}
    running.stop()
    (folder / "answers.json").write_text(json.dumps(answers, indent=1))

    def without_owner(member):
        member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
        return member

    with tarfile.open(OUT / f"{folder.name}.tar.gz", "w:gz") as packed:
        packed.add(folder, ".", filter=without_owner)


def record_embedded(scratch):
    data, config = scratch / "data", scratch / "second.toml"
    keys = write_first_part(data)
    rates = "".join(f"{name} = {rate}\n" for name, rate in RATES.items())
    config.write_text(f"spread_pct = 20\n[prices.house-second]\n{rates}")
    process = Process(data, "--config", config)
    try:
        write_second_part(process, keys)
    finally:
        process.kill()
    shutil.copytree(data, scratch / "embedded/data")
    archive(scratch / "embedded", keys, data)


def dump(url, table, file):
    with stored.clickhouse(url) as client:
        file.write_bytes(client.raw_query(f"SELECT * FROM {table}", fmt="TabSeparatedWithNames"))


def record_clickhouse(scratch, server, store):
    folder, unused = scratch / store, scratch / f"unused_{store}"
    layout = releases.LEDGER_SETTINGS[store]
    folder.mkdir()
    single = Path("deploy/clickhouse/single.sql").read_text()
    (folder / "schema.sql").write_text(script(cluster=False, **layout) if layout else single)
    with new_database(server) as url:
        ledger = {"url": url, **layout}
        keys = write_first_part(unused, ledger=ledger)
        running = start(unused, WRITTEN_AT, ledger=ledger, prices={"house-second": RATES})
        write_second_part(running, keys)
        running.stop()
        for table in ("events", "analytics", "records"):
            dump(url, table, folder / f"{table}.1.tsv")
    # A replica that loses a race does not see the first copy, as if its database were empty.
    with new_database(server) as url:
        replica = start(unused, WRITTEN_AT + 60, ledger={"url": url, **layout})
        retry = {"tenant_id": "acme", "event_id": "first-end", "timestamp": 1_781_517_783_000}
        replica.post({"type": "InferenceEnd", **retry, "cost_usd": 99})
        replica.stop()
        dump(url, "events", folder / "events.2.tsv")
    with new_database(server) as url:
        stored.load_clickhouse(folder, url)
        archive(folder, keys, unused, ledger={"url": url, **layout})


def main():
    os.chdir(CHECKOUT)  # so that `python -m gateway` is the release too
    os.environ["PYTHONPATH"] = str(CHECKOUT)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        record_surface(scratch)
        record_embedded(scratch)
        with closing(Chdb(scratch / "chdb")) as engine:
            for store in RELEASE.stores[1:]:
                record_clickhouse(scratch, engine.url, store)


if __name__ == "__main__":
    main()
