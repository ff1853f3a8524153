"""Keys and passwords that lie in a checkout reach neither git, a package nor an image."""

import shutil
import subprocess
import tarfile
import zipfile
from pathlib import Path

import pytest

from tests.harness import ROOT, missing, tool

SECRET = b"a-planted-" + b"secret"
PLANTED = """
    .env server.key gateway.toml backups/monday/keys.json deploy/token deploy/tls/server.pem
    deploy/prometheus/metrics.key deploy/prometheus/prometheus.yml.bak deploy/clickhouse/my.env
    deploy/alertmanager/slack.txt deploy/secrets/deep/passwords.yml
""".split()
# Git tracks these two, but no package needs them.
EDITED = ["deploy/gateway.toml", "deploy/clickhouse/compose.env"]
ASSETS = ("proto", "grafana", "deploy/prometheus", "deploy/alertmanager", "deploy/clickhouse")
ASSETS += ("deploy/systemd", "docs/runbooks.md")


def lines(*command, cwd):
    return subprocess.check_output(command, cwd=cwd, text=True).splitlines()


@pytest.fixture(scope="module")
def tracked():
    return set(lines("git", "ls-files", cwd=ROOT))


@pytest.fixture(scope="module")
def checkout(tracked, tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    for name in {*tracked, *PLANTED}:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if name in (*PLANTED, *EDITED):
            (folder / name).write_bytes(SECRET)
        else:
            shutil.copy(ROOT / name, folder / name, follow_symlinks=False)
    lines("git", "init", "--quiet", cwd=folder)
    return folder


def wheel_files(source, out):
    lines(tool("uv"), "build", "--quiet", "--wheel", "--out-dir", out, source, cwd=out.parent)
    with zipfile.ZipFile(next(out.glob("*.whl"))) as wheel:
        return {name: wheel.read(name) for name in wheel.namelist()}


@pytest.fixture(scope="module")
def wheel(checkout, tmp_path_factory):
    return wheel_files(checkout, tmp_path_factory.mktemp("wheel"))


def test_git_ignores_the_secrets_and_none_of_the_projects_files(checkout, tracked):
    assert lines("git", "check-ignore", *PLANTED, *tracked, cwd=checkout) == PLANTED


def test_the_wheel_has_every_asset_and_no_secret(wheel, tracked):
    assert not [name for name, data in wheel.items() if SECRET in data]
    assets = {name for name in tracked if name.startswith(ASSETS)} - set(EDITED)
    assert {f"gateway/assets/{name}" for name in assets} <= wheel.keys()


def test_the_sdist_has_no_secret_and_builds_the_same_wheel(checkout, wheel, tmp_path):
    lines(tool("uv"), "build", "--quiet", "--sdist", "--out-dir", tmp_path, cwd=checkout)
    (path,) = tmp_path.glob("*.tar.gz")
    with tarfile.open(path) as sdist:
        assert not [file.name for file in sdist if SECRET in sdist.extractfile(file).read()]
    assert wheel_files(path, tmp_path / "wheel").keys() == wheel.keys()


def test_the_images_context_has_no_secret_and_all_that_the_wheel_needs(checkout, wheel):
    # Debian's docker-compose brings the library with which it makes a build's context.
    compose = Path(tool("docker-compose", "apt-get install docker-compose")).read_bytes()
    if not compose.startswith(b"#!/usr/bin/python3"):
        missing("needs Debian's docker-compose")
    rules = [r for r in (ROOT / ".dockerignore").read_text().splitlines() if not r.startswith("#")]
    program = "import docker, sys; print(*docker.utils.exclude_paths('.', sys.argv[1:]), sep='\\n')"
    context = set(lines("/usr/bin/python3", "-c", program, *rules, cwd=checkout))
    assert not context & {*PLANTED, *EDITED}
    assert {n.removeprefix("gateway/assets/") for n in wheel if ".dist-info/" not in n} <= context
