"""Nothing that a release made public has gone. Additions pass."""

import subprocess

import pytest

from tests.compatibility import surface
from tests.compatibility.releases import RELEASES
from tests.harness import ROOT, tool
from tests.harness.gateways import InProcess

each_release = pytest.mark.parametrize("release", RELEASES, ids=str)


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    gateway = InProcess(tmp_path_factory.mktemp("data"), **RELEASES[-1].settings)
    try:
        return surface.describe(gateway)
    finally:
        gateway.stop()


@pytest.mark.parametrize("part", ["python", "commands", "routes", "rpcs", "config", "metrics"])
@each_release
def test_no_public_name_has_gone(release, part, current):
    released = {name: words.split() for name, words in release.surface()[part].items()}
    assert released
    assert surface.breaks(released, current[part]) == []


@each_release
def test_calls_written_for_the_release_still_bind(release, current):
    assert surface.signature_breaks(release.surface()["signatures"], current["signatures"]) == []


@each_release
def test_the_proto_has_no_breaking_change(release):
    command = [tool("buf"), "breaking", "proto", "--against", release.folder / "proto.binpb"]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert checked.returncode == 0, checked.stdout + checked.stderr


@pytest.mark.parametrize(
    ("now", "problems"),
    [
        ("(a, b=..., new=..., *, d=..., c=..., **more)", []),
        ("(a=..., b=..., c=..., **fields)", []),
        ("(a, *, c=..., **fields)", ["lost b"]),
        ("(a, b=..., *, c=...)", ["lost **fields"]),
        ("(a, new=..., b=..., *, c=..., **fields)", ["moved b"]),
        ("(a, *, b=..., c=..., **fields)", ["made b keyword-only"]),
        ("(a, b, *, c=..., **fields)", ["now needs b"]),
        ("(a, b=..., *, c=..., new, **fields)", ["now needs new"]),
        ("async (a, b=..., *, c=..., **fields)", ["changed between async and plain"]),
    ],
)
def test_only_a_change_that_breaks_a_call_is_reported(now, problems):
    found = surface.signature_breaks({"f": "(a, b=..., *, c=..., **fields)"}, {"f": now})
    assert found == [f"f {problem}" for problem in problems]


def test_only_losses_and_new_demands_are_reported():
    released = {"kept": ["a", "needs:a"], "changed": ["a", "b"], "removed": []}
    current = {"kept": ["a", "b"], "changed": ["a", "needs:a"], "added": ["needs:a"]}
    expected = ["changed lost b", "changed now needs:a", "removed is gone"]
    assert surface.breaks(released, current) == expected
