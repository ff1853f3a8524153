"""Functions that open the configured stores. A store is imported only if it is used."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Literal

from gateway._support.key_value import FileKeyValueStore, KeyValueStore
from gateway.config.settings import Config
from gateway.errors import StartupError

if TYPE_CHECKING:
    from gateway.ledger import Ledger
    from gateway.ledger.clickhouse.store import ClickHouseLedger

KeyValueKind = Literal[
    "keys", "suspensions", "secrets", "notices", "incidents", "retention", "refusals", "addresses"
]
_KEY_VALUE_TIMEOUT_SECONDS = 10


def open_ledger(config: Config) -> "Ledger":
    """Open the ClickHouse ledger if a URL is configured, and the embedded one otherwise."""
    if config.ledger.url:
        return open_shared_ledger(config)
    from gateway.ledger.embedded import EmbeddedLedger

    return EmbeddedLedger(config.data_dir)


def open_shared_ledger(config: Config) -> "ClickHouseLedger":
    """Open the ClickHouse ledger, or raise StartupError if none is configured."""
    url = clickhouse_url(config)
    from gateway.ledger.clickhouse.store import ClickHouseLedger

    return ClickHouseLedger(url, config.ledger.dedup)


def open_key_value_store(config: Config, kind: KeyValueKind) -> KeyValueStore:
    """Open the store of one kind of record, in ClickHouse or in the data folder."""
    if not config.ledger.url:
        return FileKeyValueStore(config.data_dir / f"{kind}.json")
    url = clickhouse_url(config)
    from gateway.ledger.clickhouse.connection import Connection
    from gateway.ledger.clickhouse.key_value import ClickHouseKeyValueStore

    connection = Connection(url, _KEY_VALUE_TIMEOUT_SECONDS, config.ledger.dedup)
    return ClickHouseKeyValueStore(connection, kind)


def clickhouse_url(config: Config) -> str:
    """Return `ledger.url`, or raise StartupError if it is unset or its extra is missing."""
    if not config.ledger.url:
        raise StartupError("name ClickHouse with `url` under [ledger], or BARDO_LEDGER__URL")
    if not find_spec("clickhouse_connect"):
        raise StartupError("ledger.url needs an extra: pip install 'bardo-gateway[clickhouse]'")
    return config.ledger.url.get_secret_value()
