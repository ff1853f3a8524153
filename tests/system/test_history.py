"""A new user's first day: import last month, mend it, and check it against the bill."""

import json
import re

import pytest

from tests.harness.gateways import run_cli

CALLS = """id,day,name,a,b
1,2026-06-01T09:00:00Z,gpt-5,200000,10000
2,2026-06-01T23:59:59Z,gpt-5,100000,30000
3,2026-06-02T00:00:00Z,ft:house,500000,100000
"""
# gpt-5 lists at $1.25 and $10 for a million tokens. The fine-tune costs $3 and $12.
BILL = """start_time,end_time,amount_value,amount_currency,line_item
1780272000,1780358400,0.375,usd,"gpt-5-2025-08-07, input"
1780272000,1780358400,0.4,usd,"gpt-5-2025-08-07, output"
1780358400,1780444800,1.5,usd,"ft:house, input"
1780358400,1780444800,1.2,usd,"ft:house, output"
"""
PRICE = '[prices."ft:house"]\ninput = 3\noutput = 12\n'


@pytest.mark.both_stores
@pytest.mark.slow
def test_a_wrong_import_is_mended_until_it_equals_the_bill(store, start_process, request, tmp_path):
    settings = "spread_pct = 20\n"
    if store == "clickhouse":
        settings += f'[ledger]\nurl = "{request.getfixturevalue("new_clickhouse_url")()}"\n'
    config = tmp_path / "bardo.toml"
    config.write_text(settings)
    (tmp_path / "calls.csv").write_text(CALLS)
    (tmp_path / "bill.csv").write_text(BILL)
    gateway = start_process("--config", config)

    def run(command, status=0):
        addresses = {"BARDO_GRPC": gateway.grpc_address, "BARDO_HTTP": gateway.http_address}
        result = run_cli(*command.split(), env=addresses, cwd=tmp_path)
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout + result.stderr

    def differences(status):
        report = json.loads(run("reconcile bill.csv --json", status))
        return [
            (line["difference_usd"], *(reason["code"] for reason in line["reasons"]))
            for line in report["lines"]
        ]

    send = (
        "send calls.csv --set type=InferenceEnd --map event_id=id --map timestamp=day "
        "--map model=name --map input_tokens={} --map output_tokens={}"
    )
    undo = re.search(r"bardo-gateway (void --import \w+)", run(send.format("b", "a")))[1]
    assert differences(status=3) == [(2.7, "unpriced"), (-2.275, "unexplained")]

    assert "3 voided" in run(f"{undo} --reason swapped --apply")
    run(send.format("a", "b"))
    assert differences(status=3) == [(2.7, "unpriced"), (0,)]

    config.write_text(settings + PRICE)
    assert gateway.stop() == 0
    gateway.start()
    assert "1 repriced" in run("reprice --apply")
    gateway.kill()
    gateway.start()

    run(send.format("a", "b"))  # a retry, which must add nothing
    printed = run("reconcile bill.csv")
    assert re.search(r"total +\$3\.475000 +\$3\.475000 +\$0\.000000\n", printed)
    assert "The bill and the ledger agree" in printed
    corrections = json.loads(run("corrections --json"))["corrections"]
    assert [(row["events"], row["spend_change_usd"]) for row in corrections] == [
        (1, 3.24),
        (3, -3.66),
    ]
