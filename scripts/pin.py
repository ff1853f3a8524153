"""Writes constraints.txt: the installed version of everything that the project depends on."""

from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

pins: dict[str, str] = {}
seen: set[tuple[str, str]] = set()
pending = [("bardo-gateway", "dev")]
while pending:
    if (wanted := pending.pop()) in seen:
        continue
    seen.add(wanted)
    try:
        installed = distribution(wanted[0])
    except PackageNotFoundError:
        raise SystemExit(f"{wanted[0]} is not installed") from None
    pins[canonicalize_name(wanted[0])] = installed.version
    for needed in map(Requirement, installed.requires or ()):
        if needed.marker is None or needed.marker.evaluate({"extra": wanted[1]}):
            pending += [(needed.name, extra) for extra in ("", *needed.extras)]

del pins["bardo-gateway"]
lines = [f"{name}=={version}\n" for name, version in sorted(pins.items())]
header = "# The versions that CI tests. After an upgrade, run `python scripts/pin.py`.\n"
(Path(__file__).parent.parent / "constraints.txt").write_text(header + "".join(lines))
