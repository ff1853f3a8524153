"""Follows one response, whole or streamed, and says what the call used."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

from gateway.events import GolemEvent, InferenceEnd, InferenceError
from gateway.usage.attempts import Attempts
from gateway.usage.error_messages import safe_message
from gateway.usage.estimate import text_length, tokens_in
from gateway.usage.formats import (
    BEDROCK_METRICS,
    Usage,
    find_usage,
    is_inline,
    read_usage,
    region,
    service_tier,
    unread_counts,
)
from gateway.usage.framing import Framing, framing_for
from gateway.usage.output import OutputCharges
from gateway.usage.values import (
    Json,
    as_count,
    as_id,
    as_number,
    as_object,
    as_objects,
    as_text,
    member,
)

CUT_SHORT = "cut_short"
"""The `error_type` of a response that its provider did not finish."""

_BOM = b"\xef\xbb\xbf"
_LAST_EVENTS = """message_delta message_stop response.completed response.incomplete response.failed
    message-end stream-end interaction.complete interaction.completed""".split()
_OUTPUT_MEMBERS = (
    "choices",
    "candidates",
    "delta",
    "content",
    "output",
    "generation",
    "outputText",
)
_EMBEDDING_MEMBERS = frozenset(("embedding", "embeddings"))
_PENDING = ("queued", "in_progress", "validating", "finalizing", "cancelling")
_BEDROCK_PROFILE = re.compile(r"arn:aws[\w-]*:bedrock:|([a-z-]+\.)?anthropic\.|[a-z-]+\.[a-z]+\.")
_MAX_NAME = 64


class UsageMeter:
    """A reader that turns one response, whole or streamed, into usage events.

    Call `feed` with the bytes as they come, then `finish` once. No input makes it raise. It keeps
    counts and names, and never the text.

    Example:
        >>> meter = UsageMeter()
        >>> meter.feed(b'{"model": "gpt-5", "usage": {"prompt_tokens": 900,')
        >>> meter.feed(b' "completion_tokens": 40}}')
        >>> (call,) = meter.finish({"provider": "openai"})
        >>> call.model, call.input_tokens, call.output_tokens
        ('gpt-5', 900, 40)
    """

    def __init__(self) -> None:
        self._framing: Framing | None = None
        self._usage: Json = {}
        self._counts: Usage | None = None
        """What `_usage` says, unless it has changed since it was read."""
        self._output = OutputCharges()
        self._attempts = Attempts()
        self._unread: str | None = None
        """The counts in a usage object that no schema fits."""
        self._has_choices = self._has_finish_reason = False
        self.fallback: Usage | None = None
        """The usage that is known from outside the body, for a body with no usage object."""
        self._names: dict[str, Any] = {}
        self._characters = 0
        self._has_ended = self._is_flushed = False
        self._error_type: str | None = None
        self._error_message: str | None = None
        self.is_response = False
        """Whether anything so far came from a model."""
        self.is_pending = False
        """Whether this is a background response that has not run yet."""
        self.background_id: str | None = None
        """The id of a background response, which may be seen many times."""

    @property
    def has_output(self) -> bool:
        """Whether any generated text has arrived yet."""
        return self._characters > 0

    @property
    def has_usage(self) -> bool:
        """Whether a usage object has shown anything to charge for, even in an unknown form."""
        return any(self._counts or ()) or bool(self._unread)

    def feed(self, data: bytes) -> None:
        """Read the next bytes of the response, which may end anywhere."""
        if self._framing is None:
            data = data.lstrip(_BOM + b" \t\r\n")
            if not data:
                return
            self._framing = framing_for(data)
        for message in self._framing.feed(data):
            self.read(message)

    def flush(self) -> None:
        """Read what was held back in case more bytes came. `finish` does so too."""
        if self._framing and not self._is_flushed:
            self._is_flushed = True
            for message in self._framing.finish():
                self.read(message)

    def finish(
        self,
        known: dict[str, Any],
        guess_input: Callable[[], int | None] = lambda: None,
        *,
        was_cut_off: bool = False,
        caller_left: bool = False,
    ) -> list[GolemEvent]:
        """End the response, and return the call's events.

        Args:
            known: InferenceEnd fields that the caller can supply.
            guess_input: Returns a guess at the input tokens, for a response that gives none.
            was_cut_off: Whether a call was made, even if too little came back to show it.
            caller_left: Whether the caller stopped reading. If not, a stream that lacks its end
                is a failure.

        Returns:
            An InferenceEnd for each charge, with estimated usage if the response did not give it
            all, and an InferenceError if the call failed. It is empty if no model ran.
        """
        self.flush()
        is_stream = bool(self._framing and self._framing.is_stream)
        self.is_pending = self.is_pending and not is_stream
        # The response knows best which model answered; the caller knows best about the rest.
        fields = self._names | {name: value for name, value in known.items() if value is not None}
        fallback_model = self._attempts.fallback_model(self._usage)
        fields["model"] = fallback_model or self._names.get("model") or known.get("model")
        if _BEDROCK_PROFILE.match(known.get("model") or ""):
            fields["model"] = known["model"]  # it has a rate of its own, which the body hides

        events: list[GolemEvent] = []
        usage = self._counts or read_usage(self._usage)
        if self.fallback and (usage is None or is_inline(self._usage)):
            usage, self._has_ended = self.fallback, True
        usage = self._output.added_to(usage, fields["model"])
        if self.is_pending and "request_count" in fields:
            return []  # the batch's totals are still growing
        if usage and (self._has_ended or not is_stream):
            if self._attempts.is_free(usage):
                usage = usage._replace(cost_usd=0.0)
            events.append(InferenceEnd(**fields, **usage._asdict()))
        elif usage or self.has_output or self._ran_without_output(was_cut_off):
            guess = self._estimate(usage or Usage(guess_input(), unpriced_usage=self._unread))
            guess = self._output.added_to(guess, fields["model"]) or guess
            events.append(InferenceEnd(**fields, **guess._asdict(), estimated=True))
        for rank, step in enumerate(self._attempts.other_charges(self._usage)):
            own = _sibling_fields(fields, f"{step.purpose}{rank}")
            own |= {"model": step.model or fields["model"], "purpose": step.purpose}
            events.append(InferenceEnd(**own, **step.usage._asdict()))
        is_cut_short = is_stream and self._is_cut_short(caller_left)
        if error_type := self._error_type or (CUT_SHORT if is_cut_short else None):
            events.append(failure(fields | {"error_message": self._error_message}, error_type))
        return events

    def _is_cut_short(self, caller_left: bool) -> bool:
        if self._has_ended:
            return self._has_choices and not self._has_finish_reason
        return self.is_response and not caller_left

    def _ran_without_output(self, was_cut_off: bool) -> bool:
        return (self.is_response or was_cut_off) and not (self.is_pending or self._error_type)

    def _estimate(self, so_far: Usage) -> Usage:
        outputs = max(so_far.output_tokens or 0, tokens_in(self._characters))
        return so_far._replace(output_tokens=outputs, cost_usd=None)

    def read(self, message: Json) -> None:
        """Read a whole response, or one message of a stream, that is already parsed."""
        kind = message.get("type") or message.get("event_type")
        wrapped = message.get("message" if kind == "message_start" else "response")
        response = as_object(wrapped or message.get("interaction")) or message
        usage = find_usage(response)
        self._output.read(response)
        if "choices" not in message:
            self._attempts.read(message)
        elif choices := as_objects(message["choices"]):
            self._has_choices = True
            self._has_finish_reason |= any(choice.get("finish_reason") for choice in choices)
        if BEDROCK_METRICS in message:
            self.fallback = read_usage(as_object(message[BEDROCK_METRICS]))
            self._has_ended = True
        if kind == "message_delta":  # its counts replace the start's, and are not added to them
            self._usage |= {name: value for name, value in usage.items() if value is not None}
            self._counts = None
        elif usage and (counts := read_usage(usage)):
            self._usage, self._counts = dict(usage), counts
        elif usage:
            self._unread = unread_counts(usage)
        self._read_names(response, usage)

        # The Responses API sends each piece as a delta, then again as each part is done.
        is_repeat = isinstance(kind, str) and kind.startswith("response.") and "delta" not in kind
        output = {name: message[name] for name in _OUTPUT_MEMBERS if name in message}
        if "done" in message:  # Ollama
            output = {"content": message.get("message") or message.get("response")}
        elif kind == "content-delta":  # Cohere
            output = {"content": member(message, "delta", "message")}
        if not is_repeat and not str(kind).endswith("audio.delta"):
            self._characters += text_length(output)
        self.is_response |= bool(output or usage or response is not message or "role" in message)
        self.is_response |= not _EMBEDDING_MEMBERS.isdisjoint(message)
        self.is_pending = response.get("status") in _PENDING
        self._has_ended |= kind in _LAST_EVENTS or _ends_output(message, usage)
        error = response.get("error")
        if not error and kind == "error":
            error = message
        if error:
            names = (member(error, name) for name in ("code", "status", "type"))
            named = next((name for name in names if name and isinstance(name, str | int)), "error")
            self._error_type = str(named)[:_MAX_NAME]
            self._error_message = as_text(member(error, "message"))

    def _read_names(self, response: Json, usage: Json) -> None:
        named = response.get("model") or response.get("modelVersion") or response.get("agent")
        named = named or member(response, "result", "model")  # Cloudflare
        model = (as_text(named) or "").removeprefix("models/")
        response_id = as_text(response.get("id") or response.get("responseId"), _MAX_NAME)
        names = self._names
        if model:
            names["model"] = model
        if response_id:
            names["request_id"] = names["response_id"] = response_id
        if reason := _cache_miss_reason(response):
            names["provider_cache_miss"] = reason
        if response.get("object") == "list" or not _EMBEDDING_MEMBERS.isdisjoint(response):
            names["purpose"] = "embeddings"
        if usage or "metrics" in response:
            of_summary = {
                "service_tier": service_tier(response, usage) if usage else None,
                "latency_ms": as_number(member(response, "metrics", "latencyMs")),
                "region": region(usage),
            }
            names |= {name: value for name, value in of_summary.items() if value}
        if "answers" in response and "input_tokens_details" in usage:  # OpenAI's Decisions
            names["service_tier"] = "decisions"
        if response.get("background") is True and response_id:
            self.background_id = names["event_id"] = f"background:{response_id}"
            names["user_id"] = as_id(response.get("user") or response.get("safety_identifier"))
        if response.get("object") == "batch":
            calls = as_count(member(response, "request_counts", "completed")) or 0
            # It is named by its id, since a batch is polled and so seen many times.
            event_id = f"batch:{response_id}" if response_id else None
            names |= {"service_tier": "batch", "request_count": calls, "event_id": event_id}


def failure(fields: dict[str, Any], error_type: str) -> InferenceError:
    """Return the InferenceError for a call that failed.

    Its id differs from the call's, so that a retry that succeeds under that id still counts.
    """
    shared = _sibling_fields(fields, "error") | {"latency_ms": fields.get("latency_ms")}
    wanted = {name: shared[name] for name in InferenceError.__struct_fields__ if name in shared}
    wanted["error_message"] = safe_message(error_type, wanted.get("error_message"))
    return InferenceError(**wanted, error_type=error_type)


def _sibling_fields(fields: dict[str, Any], role: str) -> dict[str, Any]:
    """Return the fields for a further event of the same call, with its own id and no timings."""
    call = fields.get("event_id")
    if call and len(call.encode()) > 200:
        call = hashlib.blake2b(call.encode(), digest_size=16).hexdigest()
    untimed = {name: value for name, value in fields.items() if not name.endswith("_ms")}
    event_id = f"{call}:{role}" if call else call
    return untimed | {"event_id": event_id, "response_id": None, "provider_cache_miss": None}


def _cache_miss_reason(response: Json) -> str | None:
    """Return the reason in Anthropic's or OpenAI's diagnostics. Their counts are only estimates."""
    openai = as_object(response.get("prompt_cache_diagnostics"))
    reason = member(response, "diagnostics", "cache_miss_reason", "type") or openai.get("reason")
    reason = reason or openai.get("type")
    return None if reason == "cache_hit" else as_text(reason, _MAX_NAME)


def _ends_output(message: Json, usage: Json) -> bool:
    parts = as_objects(message.get("choices") or message.get("candidates"))
    if message.get("done") is True:
        return True
    for part in parts:
        if part.get("finish_reason") or part.get("finishReason"):
            return True
    # Usage that comes with no output is a summary. Anthropic's and Gemini's first ones are not.
    is_summary = bool(usage) and not parts and "usage" in message
    return is_summary or bool(member(message, "promptFeedback", "blockReason"))
