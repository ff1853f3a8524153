"""Writes every generated file. With --check, writes nothing and fails if one is out of date."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def protobuf_modules() -> Iterator[tuple[str, str]]:
    with tempfile.TemporaryDirectory() as out:
        targets = [f"--{kind}_out={out}" for kind in ("python", "pyi", "grpc_python")]
        protoc = [sys.executable, "-m", "grpc_tools.protoc", "-Iproto", *targets]
        subprocess.run([*protoc, "bardo/telemetry/v1/telemetry.proto"], cwd=ROOT, check=True)
        for file in sorted(Path(out, "bardo/telemetry/v1").iterdir()):
            # The modules live in this package, not in a top-level one named after the proto's.
            text = file.read_text().replace("from bardo.telemetry.v1 import", "from . import")
            text = text.replace("'bardo.telemetry.v1.telemetry_pb2'", "__name__")
            yield f"gateway/proto/{file.name}", text


def reference_pages() -> Iterator[tuple[str, str]]:
    from gateway.metrics.reference import reference_page

    yield "docs/metrics.md", reference_page()


def dashboards() -> Iterator[tuple[str, str]]:
    from dashboards import dashboard_files

    return dashboard_files()


def clickhouse_schemas() -> Iterator[tuple[str, str]]:
    from gateway.ledger.clickhouse.schema import script

    yield "deploy/clickhouse/single.sql", script(cluster=False)
    yield "deploy/clickhouse/cluster.sql", script(cluster=True)


def main() -> int:
    stale = []
    for generator in (protobuf_modules, reference_pages, dashboards, clickhouse_schemas):
        for name, text in generator():
            path = ROOT / name
            if path.exists() and path.read_text() == text:
                continue
            if "--check" in sys.argv:
                stale.append(name)
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(text)
    if stale:
        print(f"Out of date; run `make generate`: {', '.join(stale)}", file=sys.stderr)
    return 1 if stale else 0


if __name__ == "__main__":
    sys.exit(main())
