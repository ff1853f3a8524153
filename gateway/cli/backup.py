"""`bardo-gateway backup` and `bardo-gateway repair`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from gateway._support.text import counted
from gateway.cli.options import ConfigFile, DataDir
from gateway.errors import BadRequestError


def backup(
    destination: Annotated[Path, Argument(metavar="FOLDER", help="A new or empty folder.")],
    data_dir: DataDir = None,
    config: ConfigFile = None,
) -> None:
    """Copy the data folder, even while the gateway runs.

    \b
    Example, and the way back:
      bardo-gateway backup backups/monday
      cp -r backups/monday restored && bardo-gateway serve --data-dir restored
    """
    from gateway.ledger.embedded.backup import back_up

    events = back_up(_folder(config, data_dir), destination)
    print(f"{counted(events, 'event is', 'events are')} in {destination}")


def repair(data_dir: DataDir = None, config: ConfigFile = None) -> None:
    """Keep what is intact of a damaged journal.

    It says what is lost. Stop the gateway first.

    \b
    Example:
      bardo-gateway repair --data-dir bardo-data
    """
    from gateway.ledger.embedded.repair import repair_journal

    print("\n".join(repair_journal(_folder(config, data_dir))))


def _folder(config: Path | None, data_dir: Path | None) -> Path:
    from gateway.config import load_config

    settings = load_config(config, data_dir=data_dir)
    if settings.ledger.url and not data_dir:
        raise BadRequestError("the ledger is in ClickHouse: use its own BACKUP, or pass --data-dir")
    return settings.data_dir
