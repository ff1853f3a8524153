"""Node.js, with the packages of tests/harness/node_packages/package.json."""

import fcntl
import subprocess
import sys
from pathlib import Path

from tests.harness import ROOT, tool


def node_modules():
    folder = Path(sys.prefix, "node")
    folder.mkdir(exist_ok=True)
    wanted, installed = (
        (ROOT / "tests/harness/node_packages/package.json").read_text(),
        folder / "installed",
    )
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # tests run in several processes
        if not installed.exists() or installed.read_text() != wanted:
            (folder / "package.json").write_text(wanted)
            npm = [tool("npm", "apt-get install npm"), "install", "--no-audit", "--no-package-lock"]
            subprocess.run(npm, cwd=folder, check=True)
            installed.write_text(wanted)
    return folder / "node_modules"


if __name__ == "__main__":
    node_modules()
