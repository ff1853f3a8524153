"""The manual's snippets run, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from gateway.config import load_config
from tests.harness import ROOT, tool
from tests.harness.mock_provider import MockProvider
from tests.harness.monitoring import INSTALL

PAGES = {
    str(p.relative_to(ROOT)): p.read_text()
    for p in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
}
# These install, need Docker, or are run by tests of their own.
NOT_RUN = re.compile(r"^(\w+=\S+ )?(make|docker|source|pip|cd examples\S*) .*\n", re.MULTILINE)
SERVES = re.compile(r"bardo-gateway (serve|demo)([^&#\n]*).*\n")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def pages_with(*languages):
    return [page for page in PAGES if any(blocks(page, language) for language in languages)]


@pytest.mark.parametrize("page", pages_with("sh", "python"))
def test_commands_and_programs_run(page, start_process, cleanup, request, tmp_path):
    shell = NOT_RUN.sub("", "".join(blocks(page, "sh")))
    for target in re.findall(r"^make (\w+)", "".join(blocks(page, "sh")), re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()
    for command, flags in SERVES.findall(shell):
        if flags.strip():
            assert start_process(*shlex.split(flags), command=command).stop() == 0
    if not (shell := SERVES.sub("", shell)) and not blocks(page, "python"):
        return

    gateway = start_process(data_dir=tmp_path / "bardo-data")
    provider = MockProvider()
    cleanup.callback(provider.close)
    variables = {
        "BARDO_GRPC": gateway.grpc_address,
        "BARDO_HTTP": gateway.http_address,
        "OPENAI_BASE_URL": f"{provider.url}/v1",
        "OPENAI_API_KEY": "dummy",
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    }
    shell = aimed_at(gateway, shell)
    if url := re.search(r"clickhouse://\S+", shell):
        shell = shell.replace(url[0], request.getfixturevalue("new_clickhouse_url")())
    options = {"cwd": tmp_path, "env": os.environ | variables, "timeout": 120}
    strict = 'curl() { command curl --fail --silent --show-error "$@"; }\n'
    printed = subprocess.check_output(["bash", "-euxc", strict + shell], text=True, **options)
    assert '"index"' not in printed  # of a rejected event
    for program in blocks(page, "python"):
        command = [sys.executable, "-W", "error", "-c", aimed_at(gateway, program)]
        subprocess.run(command, check=True, **options)
    if page == "README.md":
        check_the_readme_paths(gateway, tmp_path)


def aimed_at(gateway, snippet):
    snippet = snippet.replace("localhost:4317", gateway.grpc_address)
    return snippet.replace("localhost:4318", gateway.http_address)


def check_the_readme_paths(gateway, folder):
    """Each sender's call is stored and priced, and Prometheus accepts the operator's settings."""
    groups = gateway.all_spend(group_by="source")["groups"]
    priced = {group["key"]: group["requests"] for group in groups if group["spend_usdc"] > 0}
    assert priced == {"http": 1, "grpc": 1, "instrumentation": 1, "otlp": 1}

    assert list(folder.glob("bardo-assets/grafana/dashboards/*.json"))
    (settings,) = blocks("README.md", "yaml")
    (file := folder / "prometheus.yml").write_text(settings)
    subprocess.run([tool("promtool", INSTALL), "check", "config", file], check=True)


@pytest.mark.parametrize("page", pages_with("toml"))
def test_settings_load(page, tmp_path):
    for settings in blocks(page, "toml"):
        (file := tmp_path / "gateway.toml").write_text(settings)
        assert load_config(file) != load_config()


def test_links_lead_to_files_and_headings():
    for page, text in PAGES.items():
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            target = (ROOT / page).parent / path if path else ROOT / page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], (
                    page,
                    anchor,
                )


def test_the_index_lists_every_page():
    listed = set(re.findall(r"\]\(([\w-]+\.md)\)", PAGES["docs/README.md"]))
    assert listed | {"README.md"} == {page.name for page in ROOT.glob("docs/*.md")}


def test_each_guarantee_names_tests_that_exist():
    promises = PAGES["docs/guarantees.md"].partition("\n## ")[0]
    rows = re.findall(r"^\|.*\| (`.*) \|$", promises, re.MULTILINE)
    assert len(rows) == promises.count("\n| ") - 1
    for row in rows:
        for name in re.findall(r"`([\w/.]+)`", row):
            if "/" in name:
                path = ROOT / "tests" / name
                assert path.exists(), row
            else:
                assert re.search(rf"def test_\w*{name}", path.read_text()), row
