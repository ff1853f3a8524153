"""Opens what the configuration names: the ledger, and the records beside it."""

from typing import TYPE_CHECKING, Literal

from gateway.config import Config
from gateway.records import FileRecords, Records

if TYPE_CHECKING:
    from gateway.ledger import Ledger


def open_ledger(config: Config) -> "Ledger":
    from gateway.ledger.embedded import EmbeddedLedger  # `keys` should not wait for DuckDB to load

    return EmbeddedLedger(config.data_dir)


def open_records(config: Config, kind: Literal["keys", "suspensions"]) -> Records:
    return FileRecords(config.data_dir / f"{kind}.json")
