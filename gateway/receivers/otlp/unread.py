"""Counts and logs the spans and log events that look like model calls but have no readable usage."""

import logging
import threading
from collections.abc import Mapping

from gateway._support.logs import fields
from gateway.metrics.catalogue import BY_SCOPE, UNREAD_CALLS
from gateway.metrics.rejections import RejectionLog
from gateway.metrics.store import MetricStore

log = logging.getLogger(__name__)


class UnreadCalls:
    """A counter for each scope, which also logs the scope the first time. Any thread may use it."""

    def __init__(self, store: MetricStore, rejections: RejectionLog) -> None:
        self._rejections = rejections
        self._store = store
        self._lock = threading.Lock()
        self._logged: set[str] = set()

    def add(self, tenant: str | None, counts: Mapping[str, int]) -> None:
        """Add a request's counts. Scopes past the label's cap count as `other`, and are not logged."""
        for scope, count in counts.items():
            self._rejections.add_unread(tenant, scope, count)
            self._store.add(UNREAD_CALLS, count, int(self._store.slots(BY_SCOPE, [(scope,)])[0]))
            with self._lock:
                if scope in self._logged or len(self._logged) >= BY_SCOPE.cap:
                    continue
                self._logged.add(scope)
            # Not a warning: the log drops a warning that follows another from the same line.
            log.info(
                "a span or log event looks like a model call, but has no usage that can be read",
                extra=fields(scope=scope),
            )
