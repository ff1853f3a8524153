"""Kills at seeded random moments, judged by the users' own record of what was acknowledged."""

import json
import os
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import httpx
import pytest

from tests.soak import users
from tests.soak.connection import Connection
from tests.soak.forked import Forked

KILLS = int(os.environ.get("SOAK_KILLS", "5"))
KILLS_IN_A_PART = 50
FIRST_SEED = int(os.environ.get("SOAK_SEED", "1"))
PARTS = [min(KILLS_IN_A_PART, left) for left in range(KILLS, 0, -KILLS_IN_A_PART)]
STORIES = {
    "sender": [users.plain_calls, users.merged_calls],
    "voider": [users.voided_import, users.voided_merged_call],
    "repricer": [users.repriced_calls],
}


@pytest.fixture(scope="module")
def totals():
    return Counter()


@pytest.mark.timeout(600)
@pytest.mark.parametrize(("seed", "kills"), list(enumerate(PARTS, FIRST_SEED)))
def test_kills_lose_nothing_and_double_nothing(seed, kills, tmp_path, totals):
    pick, folder, prices = random.Random(seed), tmp_path / "data", count(1)
    everyone = [users.User(n, s, random.Random(f"{seed} {n}")) for n, s in STORIES.items()]

    start_seconds = 0.3
    for _ in range(kills):
        began = time.monotonic()
        patience = pick.uniform(0, start_seconds) if pick.random() < 0.2 else 60
        work_seconds = pick.uniform(0, 0.7)
        process = Forked(folder, next(prices))
        addresses = process.addresses(patience)
        if addresses:
            start_seconds = min(time.monotonic() - began, 2)
            work_until_killed(process, Connection(process, *addresses), everyone, work_seconds)
        else:
            process.kill()
            totals["kills during a start"] += 1
        totals["kills"] += 1
        assert all(process.summaries_agreed())
        totals["answers from summaries"] += len(process.summaries_agreed())
        if pick.random() < 0.2:
            totals["files of the index harmed"] += harm_the_index(folder, pick)

    for user in everyone:
        user.is_finishing = True
    is_judged = False
    while not is_judged:  # the last repricing may need one more price, and so one more start
        process = Forked(folder, next(prices))
        try:
            gateway = Connection(process, *process.addresses(60))
            for user in everyone:
                user.work(gateway)
            if all(user.is_done for user in everyone):
                judge(gateway, [user.record for user in everyone])
                is_judged = True
            gateway.disconnect()
        finally:
            process.kill()

    for user in everyone:
        totals.update(user.record.counts)
    print("\nso far:", ", ".join(f"{n:,} {name}" for name, n in sorted(totals.items())))
    if totals["kills"] >= 500:  # or the machine is too slow for the kills to test them
        assert totals["answers from summaries"]
        assert totals["files of the index harmed"]


def work_until_killed(process, gateway, everyone, seconds):
    with ThreadPoolExecutor() as pool:
        working = [pool.submit(user.work, gateway) for user in everyone]
        working.append(pool.submit(ask_for_spend, gateway))
        time.sleep(seconds)
        process.kill()
    gateway.disconnect()
    for work in working:
        work.result()


def ask_for_spend(gateway):
    with suppress(httpx.TransportError):
        while True:
            gateway.all_spend()
            time.sleep(0.1)


def harm_the_index(folder, pick):
    """Delete one of its files, or flip a bit of it. Return whether there was one."""
    files = sorted(folder.glob("ids/*"))
    if not files:
        return False
    content = bytearray((file := pick.choice(files)).read_bytes())
    if content and pick.random() < 0.7:
        content[pick.randrange(len(content))] ^= 1
        file.write_bytes(content)
    else:
        file.unlink()
    return True


def judge(gateway, records):
    rows = [row for record in records for row in record.rows]
    stored = [(row["tenant_id"], report_ids(row), row["cost_usd"]) for row in gateway.export()]
    assert_same(stored, rows)
    assert gateway.all_spend()["total_spend_usdc"] == float(sum(cost for _, _, cost in rows))

    ended = [
        (row["tenant_id"], row["event_id"], row["correction_kind"])
        for row in gateway.export(table="corrections")
        if row["correction_kind"] != "merge"
    ]
    assert_same(ended, [entry for record in records for entry in record.ended])


def report_ids(row):
    if "merged_reports" in row:
        return tuple(json.loads(row["merged_reports"]))
    return (row["event_id"],)


def assert_same(stored, expected):
    stored, expected = Counter(stored), Counter(expected)
    assert (list(expected - stored), list(stored - expected)) == ([], []), "lost, doubled"
