"""Each form of the package, installed afresh and run outside the checkout.

Each form is tried on one Python, and installed by uv, which is quick. `make packages` tries each on
all three, with pip.
"""

import os
import re
import subprocess
from itertools import product
from pathlib import Path

import pytest

from gateway import __version__
from tests.harness import ROOT, missing, tool, wait_for

FORMS, VERSIONS = ("wheel", "sdist", "git"), ("3.11", "3.12", "3.13")
IN_FULL = bool(os.environ.get("ALL_PACKAGES"))


def run(*command, **options):
    return subprocess.check_output(command, text=True, **options)


def python(version):
    folders = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/*/bin")
    path = os.pathsep.join([*map(str, folders), os.environ["PATH"]])
    command = [tool("uv"), "python", "find", "--no-project", "--no-python-downloads", version]
    found = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"PATH": path}, check=False
    )
    return found.stdout.strip() or missing(f"needs Python {version} on PATH")


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("form", "version"),
    list(product(FORMS, VERSIONS) if IN_FULL else zip(FORMS, VERSIONS, strict=True)),
)
@pytest.mark.slow
def test_it_installs_and_runs_the_demo(form, version, tmp_path, monkeypatch, start_process):
    monkeypatch.chdir(tmp_path)
    interpreter, source = python(version), f"git+file://{ROOT}"
    if form != "git":
        run(tool("uv"), "build", "--quiet", f"--{form}", "--out-dir", "dist", ROOT)
        (source,) = Path("dist").glob("bardo_gateway-*")
    if IN_FULL:
        run(interpreter, "-m", "venv", "env")
        run("env/bin/pip", "install", "--quiet", "--no-compile", source)
    else:
        run(tool("uv"), "venv", "--quiet", "--python", interpreter, "env")
        run(
            tool("uv"),
            "pip",
            "install",
            "--quiet",
            "--python",
            "env",
            "-c",
            ROOT / "constraints.txt",
            source,
        )

    program, installed = (
        tmp_path / "env/bin/bardo-gateway",
        Path(f"env/lib/python{version}/site-packages"),
    )
    assert run(program, "--version") == f"bardo-gateway {__version__}\n"
    assert (installed / "gateway/py.typed").exists()
    assert (installed / f"bardo_gateway-{__version__}.dist-info/licenses/LICENSE").exists()
    written = {Path(line).name for line in run(program, "assets").splitlines()}
    assert {"telemetry.proto", "alerts.yml", "overview.json", "runbooks.md"} <= written

    demo = start_process(command="demo", program=[program])
    wait_for(lambda: demo.spend()["total_spend_usdc"])
    for part in re.findall(r'"(page/.*?)"', demo.http.get("/").text) or pytest.fail("no page"):
        demo.http.get(part).raise_for_status()
    assert 'id="bardogatewaydown"' in demo.http.get("/runbooks").text
    assert demo.stop() == 0
