"""Finds the thread that a call carries on, among the open threads of its conversation."""

from gateway.diagnosis.calls import Call
from gateway.diagnosis.causes import NOTICEABLE_TOKENS, SHORTENED, Entry

_NEAR = 0.2  # of a prompt's length
_LONG_PROMPT = 50_000  # tokens; among several threads, a shorter one is seldom compacted
_SUMMARY_MILLIS = 10_000  # A summary takes this long to write, where a sub-agent starts at once.


class Thread(Entry):
    """A line of calls, each of which extends the prompt of the one before."""

    __slots__ = ("began", "growth", "is_established", "is_replaced")

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        self.began = call.end
        self.growth = 0
        """How many calls in a row were longer than the one before."""
        self.is_established = False
        """Whether it has more than one call, counting those before a compaction."""
        self.is_replaced = False
        """Whether a copy of it was inferred to go on. Only a hit can show that it goes on too."""


def by_messages(threads: list[Thread], call: Call) -> Thread | None:
    """Return the thread whose messages the call extends, or carries on from after a change."""
    history = call.request.history
    if not history or not history.marks:
        return None
    hashed = {t: t.last.request.history for t in threads if t.last.request.history}
    extended = [thread for thread, earlier in hashed.items() if earlier.is_extended_by(history)]
    if extended:
        return max(extended, key=lambda thread: hashed[thread].messages)
    return next((t for t, earlier in hashed.items() if earlier.is_rewritten_in(history)), None)


def by_read(threads: list[Thread], call: Call) -> Thread | None:
    """Return the thread that left exactly what the call read."""
    step = call.cache.rule.step_tokens
    for thread in threads if call.read else ():
        if abs(thread.last.left - call.read) <= step and thread.last.cache == call.cache:
            return thread
    return None


def by_order(threads: list[Thread], call: Call) -> Thread | None:
    """Return the latest of a named thread's lines that fits the call. The others are side calls."""
    same_model = [thread for thread in threads if thread.last.cache == call.cache]
    no_longer = [thread for thread in threads if not is_shortened(thread, call)]
    ranked = [thread for thread in no_longer if thread in same_model] or no_longer or same_model
    return ranked[0] if ranked else None


def by_size(threads: list[Thread], call: Call) -> Thread | None:
    """Return the thread that a call most likely belongs to, though it read no thread's entry."""
    latest = compacted(threads, call)
    if latest and latest.last.input >= 2 * _LONG_PROMPT and follows_a_summary(latest, call):
        return latest
    candidates = []
    oldest_since = call.end
    for thread in threads:
        # When an older thread speaks again, those that it started have most likely finished.
        is_open = thread.began <= oldest_since
        oldest_since = min(oldest_since, thread.began)
        if is_shortened(thread, call):
            continue
        earlier = thread.last
        is_same_model = call.cache == earlier.cache
        is_near = abs(call.input - earlier.input) <= call.input * _NEAR
        has_read = earlier.read < call.read and abs(call.read - earlier.left) < NOTICEABLE_TOKENS
        if is_same_model and has_read:
            return thread
        if len(threads) == 1:
            fits = is_same_model or is_near or call.input > earlier.input
        elif thread.is_established and is_same_model:
            fits = is_open or (is_near and not thread.has_expired(call))
        else:  # Sub-agents begin with prompts of much the same size, and often on another model.
            follows = thread is threads[0] and call.start >= earlier.end
            fits = follows and is_near and (thread.is_established or is_next_turn(thread, call))
        if fits:
            candidates.append(thread)
    return min(candidates, key=lambda thread: abs(call.input - thread.last.input), default=latest)


def compacted(threads: list[Thread], call: Call) -> Thread | None:
    """Return the latest thread if the call is the like of it, far shorter, and follows on."""
    if not threads or not is_shortened(threads[0], call):
        return None
    earlier = threads[0].last
    is_alike = call.cache == earlier.cache and call.request.preamble == earlier.request.preamble
    is_long = len(threads) == 1 or earlier.input >= _LONG_PROMPT
    return threads[0] if is_alike and is_long and call.start >= earlier.end else None


def is_shortened(thread: Thread, call: Call) -> bool:
    """Return whether the call's prompt is much shorter than the thread's last."""
    return call.input < thread.last.input * SHORTENED


def follows_a_summary(thread: Thread, call: Call) -> bool:
    """Return whether there was time to summarise the thread before the call."""
    return call.start > thread.last.end + _SUMMARY_MILLIS


def is_next_turn(thread: Thread, call: Call) -> bool:
    """Return whether the call is longer than the last by its answer, and by little else."""
    return thread.last.output <= call.input - thread.last.input <= (call.input - call.read) / 8
