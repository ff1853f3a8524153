"""What is sent to a stored ledger and asked of it, alike for the release and for today's code."""

import csv
import io
import json

import clickhouse_connect
from google.protobuf.json_format import ParseDict
from pyarrow import parquet

from gateway.proto.telemetry_pb2 import PublishRequest


def send(admin, key, files, run_cli):
    """Send files: a table by `send`, and each body in a JSON file to the route or call named."""
    for file in files:
        if file.suffix == ".csv":
            sent = run_cli("send", file, "--grpc", admin.grpc_address, "--key", key)
            assert sent.returncode == 0, sent.stderr
            continue
        for way_in, body in json.loads(file.read_text()).items():
            if way_in == "Publish":
                request = ParseDict({"events": body}, PublishRequest())
                admin.stub.Publish(request, metadata=admin.metadata, timeout=60)
            else:
                admin.http.post(way_in, json=body).raise_for_status()


def ask(admin, question):
    """Return a report or an export as plain data. A table's rows leave out their empty cells."""
    path = question if question.startswith("/") else f"/v1/analytics/{question}"
    reply = admin.http.get(path).raise_for_status()
    if question.endswith("=parquet"):
        table = parquet.read_table(io.BytesIO(reply.content))
        columns, rows = {f.name: str(f.type) for f in table.schema}, table.to_pylist()
    elif question.endswith(("=csv", "=focus")):
        reader = csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig"), newline=""))
        columns, rows = dict.fromkeys(reader.fieldnames, "text"), list(reader)
    elif question.endswith("=jsonl"):
        columns = ask(admin, question.replace("=jsonl", "=parquet"))["columns"]
        rows = [json.loads(line) for line in reply.content.splitlines()]
    else:
        return reply.json()
    rows = [{name: cell for name, cell in row.items() if cell not in (None, "")} for row in rows]
    return json.loads(json.dumps({"columns": columns, "rows": rows}, default=str))


def gate(admin, callers):
    """Return the gate's verdict on each caller."""
    return {
        name: admin.http.post("/api/gate", json=caller).raise_for_status().json()
        for name, caller in callers.items()
    }


def clickhouse(url):
    """Connect to a ledger's database."""
    secure = url.startswith("clickhouses:")
    return clickhouse_connect.get_client(dsn=url, secure=secure, compress=False)


def load_clickhouse(folder, url):
    """Create the release's tables and insert its raw rows, each file as a part of its own."""
    with clickhouse(url) as client:
        for statement in (folder / "schema.sql").read_text().split(";\n")[:-1]:
            client.command(statement)
        for file in sorted(folder.glob("*.tsv")):
            table = file.name.partition(".")[0]
            client.raw_insert(table, insert_block=file.read_bytes(), fmt="TabSeparatedWithNames")
