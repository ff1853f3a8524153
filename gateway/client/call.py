"""One call, from its start to its end or error."""

import logging
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar, Token
from typing import Any, Self

from msgspec.structs import asdict

from gateway._support.clock import Clock
from gateway.client.attribution import overlaid
from gateway.events import (
    CacheHit,
    GolemEvent,
    InferenceEnd,
    InferenceError,
    InferenceStart,
    InferenceToken,
)
from gateway.events.schema import FIELDS

log = logging.getLogger("gateway.client")

_PROGRESS_SECONDS = 1
_HISTORY_COMPRESSION = 5

open_call: ContextVar["Call | None"] = ContextVar("call", default=None)


class Call:
    """One call to a model, reported from its start to its end or error.

    Use it in `with` or `async with`. The block's exceptions pass through unchanged.
    """

    def __init__(
        self,
        emit: Callable[[GolemEvent], object],
        fields: Mapping[str, Any],
        timer: Clock = time.perf_counter,
    ) -> None:
        self._emit = emit
        self._timer = timer
        self._fields: dict[str, Any] = {"request_id": str(uuid.uuid4())}
        self._outcome: type[GolemEvent] = InferenceEnd
        self._began = timer()
        self._progress_at = -float("inf")
        self._tokens = 0
        self._layers: list[tuple[float, float]] = []
        self._captured: list[tuple[GolemEvent, bool]] | None = []
        """Captured events, each with whether the proxy records it. None once they are reported."""
        self._open_responses: set[object] = set()
        self._ending: list[type[BaseException] | None] = []
        """How the block was left. Whoever pops this reports the call, so no lock is needed."""
        self._token: Token[Call | None] | None = None
        self.set(**fields)

    def set(self, **fields: Any) -> None:  # noqa: ANN401
        """Set any of InferenceEnd's fields, such as `input_tokens` or `cost_usd`."""
        if unknown := fields.keys() - FIELDS.keys():
            log.warning("events have no field %s", ", ".join(sorted(unknown)))
        self._fields = overlaid(self._fields, fields)

    def cache_hit(self, cache_layer: str, **fields: Any) -> None:  # noqa: ANN401
        """Record that a cache answered, so that the call ends as a CacheHit."""
        self._outcome = CacheHit
        self.set(cache_layer=cache_layer, **fields)

    def tokens(self, count: int = 1) -> None:
        """Count output tokens as they arrive. Subscribers are told once a second at most."""
        now = self._timer()
        with suppress(TypeError):
            self._tokens += count
        self._fields.setdefault("time_to_first_token_ms", (now - self._began) * 1000)
        if now - self._progress_at >= _PROGRESS_SECONDS:
            self._progress_at = now
            self._send(
                InferenceToken, self._fields | {"token_count": self._tokens, "event_id": None}
            )

    @contextmanager
    def layer(self, number: int) -> Iterator[None]:
        """Time the block as one of the pipeline layers 1 to 8.

        Layers may overlap, and one may run twice.
        """
        began = self._timer()
        try:
            yield
        finally:
            ended, name = self._timer(), f"l{number}_ms"
            self.set(**{name: self._fields.get(name, 0) + (ended - began) * 1000})
            if number != _HISTORY_COMPRESSION:
                self._layers.append((began, ended))

    def expect(self, response: object) -> None:
        """Keep the call open until this response is adopted.

        A stream may be read after its block is left. The call then ends when the stream does.
        """
        self._open_responses.add(response)

    def adopt(self, response: object, events: list[GolemEvent], *, is_proxied: bool) -> bool:
        """Take over the events that instrumentation saw in the block, so that they count once.

        Return False if the call has already been reported.
        """
        captured = self._captured
        if captured is None:
            return False
        captured += [(event, is_proxied) for event in events]
        self._open_responses.discard(response)
        self._report_if_over()
        return True

    def __enter__(self) -> Self:
        self._began, self._token = self._timer(), open_call.set(self)
        self._send(InferenceStart, self._fields | {"event_id": None})
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with suppress(ValueError, TypeError, RuntimeError):  # as when it ends in another context
            open_call.reset(self._token)  # type: ignore[arg-type]
        self._ending.append(kind)
        self._report_if_over()

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.__exit__(kind)

    def _report_if_over(self) -> None:
        if self._open_responses:
            return
        try:
            kind = self._ending.pop()
        except IndexError:
            return
        captured, self._captured = self._captured or [], None
        fields = {"latency_ms": (self._timer() - self._began) * 1000} | self._fields
        if self._layers:
            fields.setdefault("pipeline_ms", _covered(self._layers) * 1000)
        own = next((event for event, _ in reversed(captured) if self._is_own_end(event)), None)
        for event, is_proxied in captured:
            if event is not own and not is_proxied:
                self._emit(event)
        if any(event is own and is_proxied for event, is_proxied in captured):
            return
        if own:
            seen = {name: value for name, value in asdict(own).items() if value is not None}
            fields = seen | fields | {"model": seen.get("model") or fields.get("model")}
        elif self._tokens and "output_tokens" not in fields:
            guess = {"input_tokens": fields.get("estimated_input_tokens"), "estimated": True}
            fields = guess | {"output_tokens": self._tokens} | fields
        # Tokens that were used are charged, whatever followed.
        if kind is None or "output_tokens" in fields or "cost_usd" in fields:
            self._send(self._outcome, fields)
        elif not any(isinstance(event, InferenceError) for event, _ in captured):
            self._send(InferenceError, fields | {"error_type": kind.__name__, "event_id": None})

    def _is_own_end(self, event: GolemEvent) -> bool:
        """Return whether a captured event is the end of this call.

        An embedding for the semantic cache, for example, is a separate call.
        """
        if self._outcome is not InferenceEnd or not isinstance(event, InferenceEnd):
            return False
        purpose, model = self._fields.get("purpose"), self._fields.get("model")
        return event.purpose in (None, purpose) or event.model == model

    def _send(self, cls: type[GolemEvent], fields: Mapping[str, Any]) -> None:
        given = {name: fields[name] for name in cls.__struct_fields__ if name in fields}
        if "sequence" in given and not given.get("event_id"):
            # An id derived from the sequence would be the same as the start event's.
            given["event_id"] = str(uuid.uuid4())
        self._emit(cls(**given))


def _covered(spans: list[tuple[float, float]]) -> float:
    """Return the total time during which at least one of the spans ran."""
    total, reached = 0.0, -float("inf")
    for began, ended in sorted(spans):
        total += max(0, ended - max(began, reached))
        reached = max(reached, ended)
    return total
