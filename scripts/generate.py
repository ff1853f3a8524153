"""Write every generated file. With --check, write nothing and fail if one is out of date."""

import inspect
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from google.protobuf.descriptor_pb2 import FileDescriptorSet

ROOT = Path(__file__).resolve().parent.parent

# The public modules, each with its public names. None stands for the module's `__all__`.
PUBLIC_MODULES = {
    "gateway": None,
    "gateway.client": None,
    "gateway.events": None,
    "gateway.fabric": None,
    "gateway.usage": None,
    "gateway.prices": None,
    "gateway.access": None,
    "gateway.ledger.embedded": None,
    "gateway.app": ["run_gateway"],
    "gateway.config": ["Config"],
}
# Constants and type aliases have no docstring at run time.
CONSTANTS = {
    "__version__": "The version of the package.",
    "ANYONE": "The caller on a gateway that has no keys, or on a public route.",
    "Role": "The role of a key: `ingest`, `tenant`, `metrics` or `admin`.",
}
PYTHON_API_INTRODUCTION = """\
<!-- Made by `make generate` from the modules' `__all__` and docstrings. -->
# Python API

These names are public, and keep their import paths from one release to the next. Everything else
under `gateway` is internal and may move. `help()` on a name shows its arguments and methods.
[Client library](client.md) and [Events](events.md) have examples.
"""
PROTO_SECTION = """\
## `gateway.proto`

The modules `telemetry_pb2` and `telemetry_pb2_grpc` hold the messages and gRPC stubs that are
generated from [telemetry.proto](../proto/bardo/telemetry/v1/telemetry.proto).
"""


def protobuf_modules() -> Iterator[tuple[str, str]]:
    """Yield the path and text of each module that follows from the proto file."""
    from event_classes import classes_module

    with tempfile.TemporaryDirectory() as out:
        targets = [f"--{kind}_out={out}" for kind in ("python", "pyi", "grpc_python")]
        targets += [f"--descriptor_set_out={out}/described", "--include_source_info"]
        protoc = [sys.executable, "-m", "grpc_tools.protoc", "-Iproto", *targets]
        subprocess.run([*protoc, "bardo/telemetry/v1/telemetry.proto"], cwd=ROOT, check=True)
        for file in sorted(Path(out, "bardo/telemetry/v1").iterdir()):
            # The modules live in this package, not in a top-level one named after the proto's.
            text = file.read_text().replace("from bardo.telemetry.v1 import", "from . import")
            text = text.replace("'bardo.telemetry.v1.telemetry_pb2'", "__name__")
            yield f"gateway/proto/{file.name}", text
        (proto,) = FileDescriptorSet.FromString(Path(out, "described").read_bytes()).file
        yield "gateway/events/classes.py", classes_module(proto)


def first_sentence(definition: object) -> str:
    """Return the first sentence of the definition's own docstring, on one line."""
    paragraph = inspect.cleandoc(definition.__doc__ or "").split("\n\n")[0]
    return re.split(r"(?<=\.) (?=[A-Z`])", " ".join(paragraph.split()))[0]


def module_section(module_name: str, names: list[str] | None) -> str:
    """Return a Markdown table of a module's public names, under a heading."""
    module = import_module(module_name)
    lines = [f"## `{module_name}`", "", "| Name | Description |", "|---|---|"]
    for name in names or module.__all__:
        summary = CONSTANTS.get(name) or first_sentence(getattr(module, name))
        cell = summary.replace("|", "\\|")
        lines.append(f"| `{name}` | {cell} |")
    return "\n".join(lines) + "\n"


def python_api_page() -> str:
    """Return the reference page of the public Python names."""
    from gateway import errors

    error_names = [
        name
        for name, value in vars(errors).items()
        if inspect.isclass(value) and issubclass(value, errors.GatewayError)
    ]
    sections = [module_section(module, names) for module, names in PUBLIC_MODULES.items()]
    sections.append(module_section("gateway.errors", error_names))
    return "\n".join([PYTHON_API_INTRODUCTION, *sections, PROTO_SECTION])


def reference_pages() -> Iterator[tuple[str, str]]:
    """Yield the path and text of each reference page."""
    from frameworks import frameworks_page

    from gateway.metrics.reference import reference_page

    yield "docs/frameworks.md", frameworks_page()
    yield "docs/metrics.md", reference_page()
    yield "docs/python-api.md", python_api_page()


def dashboards() -> Iterator[tuple[str, str]]:
    """Return the path and text of each Grafana dashboard."""
    from dashboards import dashboard_files

    return dashboard_files()


def clickhouse_schemas() -> Iterator[tuple[str, str]]:
    """Yield the path and text of each ClickHouse schema."""
    from gateway.ledger.clickhouse.schema import script

    yield "deploy/clickhouse/single.sql", script(cluster=False)
    yield "deploy/clickhouse/cluster.sql", script(cluster=True)
    yield "deploy/clickhouse/cluster_id_and_time.sql", script(cluster=True, dedup="id_and_time")


def page_dimensions() -> Iterator[tuple[str, str]]:
    """Yield the path and text of the page's lists of groupings and of causes."""
    from gateway.events.fields import DIMENSIONS, OWNERS
    from gateway.reports.cache_advice import ADVICE
    from gateway.reports.cache_types import USUAL_OWNERS

    fields = {name: field.name for name, field in DIMENSIONS.items() if field.groups}
    fields["tenant"] = "tenant_id"
    names = sorted(fields, key=lambda name: (name != "model", name))
    lines = [
        "// Made by `make generate` from gateway/events/fields.py and gateway/reports/cache_*.py.",
        "",
        "/** The field of a call that each grouping reads. The first is the chart's default. */",
        "export const FIELDS = {",
        *(f'  {name}: "{fields[name]}",' for name in names),
        "};",
        "",
        "/** The groupings that say whose a call was. */",
        f"export const OWNERS = {json.dumps(['tenant', *OWNERS])};",
        "",
        "/** The groupings that the cache report has unless it is asked for others. */",
        f"export const CACHE_OWNERS = {json.dumps(USUAL_OWNERS)};",
        "",
        "/** What each cause of a cache miss means. */",
        "export const CAUSES = {",
        *(f"  {cause}: {json.dumps(words.meaning)}," for cause, words in ADVICE.items()),
        "};",
    ]
    yield "gateway/server/page/static/dimensions.js", "\n".join(lines) + "\n"


def main() -> int:
    """Write or check the generated files, and return the exit status."""
    stale = []
    for generator in (
        protobuf_modules,
        reference_pages,
        dashboards,
        clickhouse_schemas,
        page_dimensions,
    ):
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
