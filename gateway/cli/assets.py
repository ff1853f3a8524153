"""`bardo-gateway assets`."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gateway._support.packaged import ASSETS, RUNBOOKS
from gateway.errors import BadRequestError, GatewayError

_FOLDERS = "proto deploy/prometheus deploy/alertmanager deploy/clickhouse deploy/systemd grafana"
# A checkout may hold keys beside them.
_KINDS = (".proto", ".yml", ".yaml", ".json", ".sql", ".service")
_GATEWAY, _GRAFANA = "http://localhost:4318", "http://localhost:3000"
# Nothing in it needs quoting in YAML, in JSON or in a template, and a path can follow it.
_BASE_URL = re.compile(r"https?://([\w.-]+|\[[0-9a-fA-F:]+\])(:\d+)?(/[\w.~%/-]*)?", re.ASCII)


def assets(
    folder: Annotated[Path, Argument(metavar="[FOLDER]")] = Path("bardo-assets"),
    force: Annotated[bool, Option("--force", help="Replace files that differ.")] = False,
    external_url: Annotated[
        str, Option(metavar="URL", help="Where a browser finds the gateway, for links.")
    ] = _GATEWAY,
    grafana_url: Annotated[
        str, Option(metavar="URL", help="Where a browser finds Grafana, for links.")
    ] = _GRAFANA,
) -> None:
    """Write out the proto, alert rules and dashboards.

    With them come the runbooks, the settings for Prometheus and Alertmanager, the systemd unit and
    the ClickHouse schemas.

    \b
    Example:
      bardo-gateway assets monitoring --external-url https://bardo.example.com
    """
    bases = {
        _GATEWAY: _base("--external-url", external_url),
        _GRAFANA: _base("--grafana-url", grafana_url),
    }
    found = (f for name in _FOLDERS.split() for f in (ASSETS / name).rglob("*") if f.is_file())
    sources = [RUNBOOKS, *(file for file in found if file.suffix in _KINDS)]
    files = {folder / file.relative_to(ASSETS): _with_links(file, bases) for file in sources}
    try:
        changed = [
            path for path, data in files.items() if path.exists() and path.read_bytes() != data
        ]
        if changed and not force:
            raise BadRequestError(
                f"{changed[0]} differs from what would be written: pass --force to replace it"
            )
        for path, data in sorted(files.items()):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            print(path)
    except OSError as error:
        raise GatewayError(f"cannot write {error.filename or folder}: {error.strerror}") from None


def _base(flag: str, url: str) -> str:
    if not _BASE_URL.fullmatch(url):
        raise BadRequestError(
            f"{flag} must be like https://host:port/path, with no user, query or fragment"
        )
    return url.rstrip("/")


def _with_links(file: Path, bases: dict[str, str]) -> bytes:
    """Return a file's content, with the base addresses replaced if it has alerts or a dashboard."""
    data = file.read_bytes()
    if file.name != "alerts.yml" and file.suffix != ".json":
        return data
    return re.sub("|".join(bases), lambda found: bases[found[0]], data.decode()).encode()
