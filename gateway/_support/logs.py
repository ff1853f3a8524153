"""Structured logs: a fixed message, named fields, and a limit on repeats."""

import json
import logging
import re
import threading
import time
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any, Literal

from gateway._support.clock import Clock

LogFormat = Literal["text", "json"]

_REPEAT_SECONDS = 30
_MAX_TRACKED = 1_000
_SHORTEST_SECRET = 6  # a shorter one would blot out parts of ordinary words
HIDDEN = "**********"
URL_PASSWORD = re.compile(r"(://[^/\s:@]{0,256}:)([^/\s]{1,4096})(?=@)")


def fields(**values: object) -> dict[str, Any]:
    """Return named values in the form that a log call takes as `extra=`.

    Users' text belongs here, where it is quoted, and never in the message.
    """
    return {"fields": values}


def without_secrets(text: str, secrets: Collection[str] = ()) -> str:
    """Return the text without these secrets, and without the password of any URL."""
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, HIDDEN)
    return URL_PASSWORD.sub(rf"\1{HIDDEN}", text)


class RepeatLimiter(logging.Filter):
    """A log filter that passes each warning or error at most once in 30 seconds.

    A record whose `always` is true answers an operator's own action, and is never held back.
    """

    def __init__(self, clock: Clock = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._lock = threading.Lock()
        self._seen: dict[tuple[str, int], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        """Return whether to log the record, adding to it the number of repeats suppressed."""
        if record.levelno < logging.WARNING or getattr(record, "always", False):
            return True
        origin, now = (record.pathname, record.lineno), self._clock()
        with self._lock:
            shown_at, held = self._seen.get(origin, (-float("inf"), 0))
            if now - shown_at < _REPEAT_SECONDS:
                self._seen[origin] = (shown_at, held + 1)
                return False
            if len(self._seen) >= _MAX_TRACKED:
                self._seen.clear()
            self._seen[origin] = (now, 0)
        if held:
            record.fields = {**getattr(record, "fields", {}), "repeats_suppressed": held}
        return True


class StructuredFormatter(logging.Formatter):
    """A log formatter that writes each record as one line of logfmt or JSON."""

    def __init__(self, style: LogFormat, secrets: Collection[str] = ()) -> None:
        super().__init__()
        self._secrets = secrets
        self._as_json = style == "json"

    def format(self, record: logging.LogRecord) -> str:
        """Return the record's time, level, logger, message and fields as one line."""
        entry: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "msg": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        for name, value in entry.items():
            if name != "logger" and isinstance(value, str | Exception):
                entry[name] = without_secrets(str(value), self._secrets)
        if self._as_json:
            return json.dumps(entry, default=str)
        return " ".join(f"{name}={_logfmt(str(value))}" for name, value in entry.items())


def _logfmt(text: str) -> str:
    bare = text and text.isascii() and text.isprintable() and not set(text) & set(' "=\\')
    return text if bare else json.dumps(text)


def configure_logging(level: str, style: LogFormat, secrets: Collection[str] = ()) -> None:
    """Send structured logs to standard error, replacing the root logger's handlers."""
    handler = logging.StreamHandler()
    handler.setFormatter(StructuredFormatter(style, secrets))
    handler.addFilter(RepeatLimiter())
    # Libraries stay at warning or above: their debug output can hold request bodies and keys.
    floor = max(logging.WARNING, logging.getLevelNamesMapping()[level.upper()])
    logging.basicConfig(level=floor, handlers=[handler], force=True)
    logging.getLogger("gateway").setLevel(level.upper())
