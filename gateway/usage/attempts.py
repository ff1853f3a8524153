"""Follows the models that take part in one call to Claude: advisors, and those that decline it."""

from typing import NamedTuple

from gateway.usage.formats import Usage, read_usage
from gateway.usage.values import Json, as_object, as_objects, as_text, member

# A refusal that comes before any output is free, except in these categories.
_BILLED_REFUSALS = ("bio", "frontier_llm", "reasoning_extraction")
_MAX_STEPS = 100


class Step(NamedTuple):
    """A charge that the call's top-level counts leave out."""

    purpose: str
    model: str | None
    usage: Usage


class Attempts:
    """The refusals and handovers in one response, which say who answered and what is billed."""

    def __init__(self) -> None:
        self._categories: list[object] = []
        """Why each model declined, in order."""
        self._handed_to: str | None = None
        self._refusal: Json = {}

    def read(self, message: Json) -> None:
        """Take note of a whole response, or of one message of a stream."""
        for block in as_objects(message.get("content") or [message.get("content_block")]):
            if block.get("type") == "fallback" and len(self._categories) < _MAX_STEPS:
                self._categories.append(member(block, "trigger", "category"))
                self._handed_to = as_text(member(block, "to", "model"))
        stop = as_object(message.get("stop_details") or member(message, "delta", "stop_details"))
        if stop.get("type") == "refusal":
            self._refusal = {"category": stop.get("category")}

    def fallback_model(self, usage: Json) -> str | None:
        """Return the model that answered in place of the one that a stream first named."""
        steps = as_objects(usage.get("iterations"))
        named = (step.get("model") for step in steps if step.get("type") == "fallback_message")
        return as_text(next(named, None)) or self._handed_to

    def is_free(self, usage: Usage) -> bool:
        """Return whether the response is a refusal that reports tokens, but is not billed."""
        is_billed = usage.output_tokens or self._refusal.get("category") in _BILLED_REFUSALS
        return bool(self._refusal) and not is_billed

    def other_charges(self, usage: Json) -> list[Step]:
        """Return each advisor's usage, and that of each declined attempt that is billed.

        If there are too many, the last that is returned says so, which makes its price partial.
        """
        answered_by = self.fallback_model(usage)
        charges: list[Step] = []
        declined: dict[str, list[Usage]] = {}
        for step in as_objects(usage.get("iterations")):
            model, counts = as_text(step.get("model")), read_usage(step) or Usage()
            if step.get("type") == "advisor_message":
                charges.append(Step("advisor", model, counts))
            elif step.get("type") == "message" and answered_by and model and model != answered_by:
                declined.setdefault(model, []).append(counts)
        categories = iter(self._categories)
        for model, steps in declined.items():
            if next(categories, None) in _BILLED_REFUSALS or any(s.output_tokens for s in steps):
                charges += [Step("declined", model, counts) for counts in steps]
        if len(charges) > _MAX_STEPS:
            last = charges[_MAX_STEPS - 1]
            flagged = last.usage._replace(unpriced_usage="further_iterations")
            charges[_MAX_STEPS - 1 :] = [last._replace(usage=flagged)]
        return charges
