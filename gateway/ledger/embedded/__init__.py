"""The ledger in a local folder: a journal for quick commits, in front of DuckDB."""

from gateway.ledger.embedded.store import EmbeddedLedger

__all__ = ["EmbeddedLedger"]
