"""The e-mail addresses behind their hashes, for a gateway with `hash_emails = false`.

The ledger, the budgets and the stops know a user by the hash under either setting, and the address
is put back on the way out. So a change of the setting cannot make one person two.
"""

import logging
import re
import threading

import pyarrow as pa
import pyarrow.compute as pc

from gateway._support.key_value import KeyValueStore
from gateway._support.logs import fields
from gateway.events.batch import Column

log = logging.getLogger(__name__)

MAX_ADDRESSES = 50_000
_HASH = re.compile(r"email:[0-9a-f]{24}")
# Such a text needs no escaping in JSON or CSV, and no spreadsheet takes it for a formula.
_PLAIN = re.compile(r"\w[\w .@'+=#%&/:|<>()-]*")


class AddressBook:
    """The addresses that the gateway has seen, by their hashes. Any thread may use it."""

    def __init__(self, store: KeyValueStore) -> None:
        self._store = store
        self._lock = threading.Lock()
        self._known: dict[str, str] = dict(store.read())
        self._unsaved: dict[str, str] = {}
        self._has_warned = False

    def note(self, hashed: str, address: str) -> None:
        """Remember an address. It is on disk after the next `save`."""
        if hashed in self._known or not _PLAIN.fullmatch(address):
            return
        with self._lock:
            if len(self._known) < MAX_ADDRESSES:
                self._known[hashed] = self._unsaved[hashed] = address
            elif not self._has_warned:
                self._has_warned = True
                log.warning("further addresses stay hashed", extra=fields(limit=MAX_ADDRESSES))

    def save(self) -> None:
        """Store the new addresses, and learn those that other gateways have stored."""
        with self._lock:
            unsaved = dict(self._unsaved)
        if unsaved:
            self._store.put_all(unsaved)
        else:
            self._store.refresh()
        stored = self._store.read()
        with self._lock:
            self._known.update(stored)
            self._unsaved = {h: address for h, address in self._unsaved.items() if h not in unsaved}

    def in_text(self, text: str) -> str:
        """Return plain text, JSON or CSV with each known hash replaced by its address."""
        return _HASH.sub(lambda found: self._known.get(found[0], found[0]), text)

    def in_column(self, ids: Column) -> Column:
        """Return the ids with each known hash replaced by its address."""
        encoded = pc.dictionary_encode(ids)
        shown = [self._known.get(text, text) for text in encoded.dictionary.to_pylist()]
        return pa.array(shown, pa.string()).take(encoded.indices)
