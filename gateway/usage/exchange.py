"""One HTTP exchange with a provider, as the proxy and the client library both see it."""

import logging
import re
import time
from collections.abc import Mapping
from functools import cached_property
from typing import Any
from urllib.parse import unquote

from msgspec.structs import replace

from gateway._support.clock import Clock
from gateway._support.text import truncate
from gateway.events import GolemEvent, InferenceEnd, InferenceError
from gateway.events.flat_json import load_item
from gateway.usage.encodings import Decoder, decoder_for
from gateway.usage.estimate import text_length, tokens_in
from gateway.usage.formats import Usage, usage_in_headers
from gateway.usage.forms import as_json
from gateway.usage.identity import end_user
from gateway.usage.meter import CUT_SHORT, UsageMeter, failure
from gateway.usage.values import Json, as_object, as_text, member

log = logging.getLogger(__name__)

_MAX_REFUSAL_BYTES = 16_384

METERED_HEADER = "x-bardo-metered"
"""The proxy sets this on its replies, so that the client library does not count the call again."""

RELAY_MARK = "bardo_relay"
"""The key in aiohttp's `trace_request_ctx` that marks the proxy's own requests, for the same end."""

_MODEL_CALL = re.compile(
    r"(/(completions|responses|responses/compact|embeddings|messages|converse|converse-stream"
    r"|decisions|invoke|invoke-with-response-stream|interactions|images/(generations|edits|variations)"
    r"|audio/(transcriptions|translations|speech)|(api|v[12])/(chat|generate|embed|rerank|ocr))"
    r"|:(stream)?(generatecontent|rawpredict)|:(batch)?embedcontents?|/models/[^/]+:predict)/*$",
    re.IGNORECASE,
)
_MODEL_IN_PATH = re.compile(r"/(?:models/([^/:]+):|deployments/([^/]+)/)")
_BEDROCK_MODEL = re.compile(r"/model/(.+)/(?:invoke|converse)[\w-]*/*$")
_FETCHED_RESPONSE = re.compile(r"/responses/[^/]+(/cancel)?/*$")
# A POST to these only counts tokens, or gets back a stored object whose usage is counted elsewhere.
_NO_NEW_USAGE = re.compile(
    r"(/(chat/completions|batches|interactions)/[^/]+(/cancel)?|tokens|tokeniz[\w-]+)/*$",
    re.IGNORECASE,
)
# What these routes charge for. If the response does not count it, no guess from text can.
_UNGUESSABLE = {"/audio/": "audio_seconds", "/images/": "images", ":predict": "predictions"}


def is_model_call(method: str, path: str) -> bool:
    """Return whether a request runs a model.

    Listing models, counting tokens and the like use no tokens, so they do not count.
    """
    return method == "POST" and "/threads/" not in path and bool(_MODEL_CALL.search(unquote(path)))


def may_show_usage(method: str, path: str) -> bool:
    """Return whether a reply is worth metering: that of any POST, or a background response."""
    if method == "POST":
        return is_model_call(method, path) or not _NO_NEW_USAGE.search(path)
    return method == "GET" and bool(_FETCHED_RESPONSE.search(path))


def models_named(path: str, body: bytes) -> list[str]:
    """Return every model that a request names, since any of them may be the one that runs."""
    return models_in(path, as_object(load_item(as_json(body))))


def models_in(path: str, request: Json) -> list[str]:
    """Return what `models_named` does, given the decoded request."""
    path, fallbacks = unquote(path), request.get("models")
    names = [request.get("model"), *(fallbacks if isinstance(fallbacks, list) else ())]
    for found in (_MODEL_IN_PATH.search(path), _BEDROCK_MODEL.search(path)):
        names += found.groups() if found else ()
    return [truncate(name.removeprefix("models/")) for name in names if isinstance(name, str)]


class Exchange:
    """One request to a provider and its response, metered into events.

    Call `begin`, `feed` and `finish` as the response comes. None of them raises. Unless the request
    is known to run a model, only a reply with usage gives events.
    """

    def __init__(
        self,
        path: str,
        body: bytes,
        known: dict[str, Any],
        timer: Clock = time.perf_counter,
        *,
        runs_model: bool = True,
    ) -> None:
        self._path = path
        self._body = body
        self._runs_model = runs_model
        self._has_eof = self._is_broken = False
        bedrock = _BEDROCK_MODEL.search(unquote(path))
        self._known = known | {"model": truncate(bedrock[1])} if bedrock else known
        self._timer = timer
        self._began = timer()
        self._first_token_ms: float | None = None
        self._status: int | None = None
        self._meter = UsageMeter()
        self._decode: Decoder | None = None
        self._refusal = b""
        self.is_finished = False

    def begin(
        self, status: int, encoding: str = "", headers: Mapping[str, str] | None = None
    ) -> None:
        """Note the response's status, content encoding and headers, before its body arrives."""
        self._status = status
        self._meter.fallback = usage_in_headers(headers or {}) or self._speech()
        try:
            self._decode = decoder_for(encoding)
        except LookupError:
            log.warning("a response's content encoding is unknown, so its usage is estimated")

    def feed(self, data: bytes) -> None:
        """Decode and meter the next chunk of the response's body."""
        try:
            for piece in self._decode(data) if self._decode else ():
                if (self._status or 0) < 300:
                    self._meter.feed(piece)
                elif len(self._refusal) + len(piece) <= _MAX_REFUSAL_BYTES:
                    self._refusal += piece
                else:
                    self._decode = None
                    break
        except Exception:
            self._decode = None
            log.warning("a response could not be read, so its usage is estimated")
        if self._first_token_ms is None and self._meter.has_output:
            self._first_token_ms = self._elapsed_ms()

    def feed_eof(self, *, is_broken: bool = False) -> None:
        """Note that the provider ended the response, or broke it off, and the caller did not."""
        self._has_eof, self._is_broken = True, is_broken

    def finish(self, error_type: str | None = None) -> list[GolemEvent]:
        """Return the call's events the first time, and an empty list after that.

        `error_type` says why no response came, if none did.
        """
        if self.is_finished:
            return []
        self.is_finished = True
        known = self._known | {"latency_ms": self._elapsed_ms()}
        try:
            if "user_id" not in known:  # the proxy has already looked for one in the body
                known["user_id"] = self.named_user
            if self._status is not None and self._status >= 300:
                error_type = str(self._status)
            if error_type and not self._runs_model:
                return []
            if error_type:
                known |= {"model": self._model(), "error_message": _message_in(self._refusal)}
                return [failure(known, error_type)]
            known["time_to_first_token_ms"] = self._first_token_ms
            return [self._completed(event) for event in self._metered(known)]
        except Exception:
            log.exception("a call could not be metered")
            return []

    def _metered(self, known: dict[str, Any]) -> list[GolemEvent]:
        meter = self._meter
        meter.flush()
        if not self._runs_model:
            if not meter.has_usage:
                return []
            if _FETCHED_RESPONSE.search(self._path):
                if not meter.background_id:
                    return []  # it was charged when it was made
                known |= {"latency_ms": None, "time_to_first_token_ms": None}
        if meter.background_id:
            if not meter.has_usage:
                return []  # it runs on, and is charged when it is fetched
            known["event_id"] = meter.background_id
        events = meter.finish(
            known, self._guess_input, was_cut_off=True, caller_left=not self._has_eof
        )
        # A connection that breaks after the usage has come has lost nothing.
        last = events[-1] if events else None
        if self._is_broken and isinstance(last, InferenceEnd) and last.estimated:
            events.append(failure(known, CUT_SHORT))
        if events and isinstance(failed := events[-1], InferenceError):
            why = failed.error_message or failed.error_type  # The charged call says so too.
            events[:-1] = [replace(event, error_message=why) for event in events[:-1]]
        return events

    @cached_property
    def named_user(self) -> str | None:
        """The end user that the request's body names, if any."""
        return end_user(as_json(self._body))

    @cached_property
    def _request(self) -> Json:
        """The request's JSON body, which is parsed only if the response leaves something out."""
        return as_object(load_item(as_json(self._body)))

    def _guess_input(self) -> int | None:
        return tokens_in(text_length(self._request)) if self._request else None

    def _speech(self) -> Usage | None:
        """Return the usage of a call for speech, whose response is only audio."""
        if not self._path.rstrip("/").endswith("/audio/speech"):
            return None
        text = self._request.get("input")
        return Usage(0, 0, input_characters=len(text)) if isinstance(text, str) else None

    def _model(self) -> str | None:
        model = self._known.get("model") or as_text(self._request.get("model"))
        if not model and (in_path := _MODEL_IN_PATH.search(unquote(self._path))):
            model = in_path[1] or in_path[2]
        return truncate(model.removeprefix("models/")) if model else None

    def _completed(self, event: GolemEvent) -> GolemEvent:
        """Return the event with what only the request shows."""
        if isinstance(event, InferenceEnd) and event.estimated:
            missing = (name for part, name in _UNGUESSABLE.items() if part in self._path)
            event = replace(event, unpriced_usage=next(missing, event.unpriced_usage))
        return event if getattr(event, "model", None) else replace(event, model=self._model())

    def _elapsed_ms(self) -> float:
        return (self._timer() - self._began) * 1000


def _message_in(refusal: bytes) -> str | None:
    """Return the message of a provider's error response, wherever that provider puts it."""
    body = load_item(refusal)
    places = (("error", "message"), ("error",), ("message",))
    return next(filter(None, (as_text(member(body, *place)) for place in places)), None)
