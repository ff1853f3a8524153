"""Replaces e-mail addresses in user and session ids with a keyed hash, before anything keeps them."""

import hmac
import re
from collections.abc import Mapping
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from gateway._support.key_value import KeyValueStore, secret
from gateway.events.batch import Column, EventBatch, text_lengths, to_mask
from gateway.events.fields import PERSONAL_IDS
from gateway.pipeline.addresses import AddressBook
from gateway.pipeline.validate import MAX_TEXT_BYTES

HASH_KEY = "user_hash_key"
_ADDRESS = re.compile(r"\S@[^\s@]{1,255}\.\w")


def holds_address(text: str) -> bool:
    """Return whether any part of the text looks like an e-mail address."""
    return "@" in text and _ADDRESS.search(text) is not None


class Pseudonyms:
    """The hashes of one ledger, whose key is made when the first is needed. Any thread may use it."""

    def __init__(self, store: KeyValueStore, addresses: AddressBook | None = None) -> None:
        """Take `addresses` if the operator wants to see them in place of their hashes."""
        self._store = store
        self._addresses = addresses

    def of(self, identifier: str) -> str:
        """Return the id as it is stored: a hash if it holds an address or is too long to store."""
        if len(identifier.encode()) > MAX_TEXT_BYTES:
            return self._hash("long", identifier)
        if holds_address(identifier):
            return self._hash("email", identifier.strip().casefold())
        return identifier

    def noted(self, identifier: str) -> str:
        """Return what `of` does, for a caller's own id, whose address may be shown from now on."""
        stored = self.of(identifier)
        if self._addresses and stored != identifier and stored.startswith("email:"):
            self._addresses.note(stored, identifier.strip().casefold())
        return stored

    def readable(self, text: str) -> str:
        """Return plain text, JSON or CSV with addresses for their hashes, if that is wanted."""
        return self._addresses.in_text(text) if self._addresses else text

    def readable_batch(self, batch: EventBatch) -> EventBatch:
        """Return the events with addresses for their hashes, if that is wanted."""
        ids = self._readable_ids(batch.columns)
        return batch.with_columns(**ids) if ids else batch

    def readable_rows(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """Return stored rows with addresses for their hashes, if that is wanted."""
        columns = dict(zip(rows.schema.names, rows.columns, strict=True))
        ids = self._readable_ids(columns)
        return pa.record_batch(columns | ids) if ids else rows

    def _readable_ids(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        if self._addresses is None:
            return {}
        return {n: self._addresses.in_column(columns[n]) for n in PERSONAL_IDS if n in columns}

    def apply(self, batch: EventBatch) -> EventBatch:
        """Return the batch with its ids as they are stored."""
        for name in PERSONAL_IDS:
            ids = batch.columns.get(name)
            if ids is None:
                continue
            suspect = to_mask(pc.match_substring(ids, "@")) | (text_lengths(ids) > MAX_TEXT_BYTES)
            if suspect.any():
                keys, codes = batch.groups(name)
                stored = pa.array([key and self.noted(key) for (key,) in keys], pa.string())
                batch = batch.with_columns(**{name: stored.take(codes)})
        return batch

    def _hash(self, kind: str, text: str) -> str:
        keyed = _keyed(secret(self._store, HASH_KEY)).copy()
        keyed.update(text.encode())
        return f"{kind}:{keyed.digest()[:12].hex()}"


@lru_cache(8)
def _keyed(key: str) -> hmac.HMAC:
    """Return a hash to copy, which is quicker than setting one up for each id."""
    return hmac.new(key.encode(), digestmod="sha256")
