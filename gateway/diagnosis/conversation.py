"""Follows the calls of one conversation, and measures what each lost of the one before."""

from collections.abc import Sequence
from copy import copy

from gateway.diagnosis import threads as find
from gateway.diagnosis.calls import Call
from gateway.diagnosis.causes import Cause, Entry, Miss, changed_part, least_loss
from gateway.diagnosis.prefixes import SharedPrefixes
from gateway.diagnosis.threads import Thread

MAX_THREADS = 16
_GROWTH_THAT_PROVES = 4
"""Separate prompts come this many times in a row in rising order of size once in 120 tries."""
_MAX_DOUBTS = 3


class Conversation:
    """The open threads of a session, of a named thread, or of the calls with one first message."""

    __slots__ = ("doubts", "is_named", "is_proven", "prefixes", "threads")

    def __init__(self, *, is_named: bool = False) -> None:
        self.threads: list[Thread] = []
        """The one with the latest call comes first."""
        self.is_named = is_named
        """Whether the sender says that the calls are one thread."""
        self.is_proven = is_named
        """Whether a call is known to have built on another."""
        self.doubts = 0
        """How often since then a call looked like a separate prompt on the same prefix."""
        self.prefixes: SharedPrefixes | None = None
        """The calls seen as separate prompts, for as long as they may be that."""

    @property
    def entries(self) -> Sequence[Entry]:
        """What it remembers."""
        return [*self.threads, *self.prefixes.entries] if self.prefixes else self.threads

    def take_if_plain(self, call: Call) -> bool:
        """Note a call if it read what the latest one left, as most do. Return whether it did."""
        thread = self.threads[0]
        earlier = thread.last
        if not (
            earlier.read < earlier.left <= call.read < earlier.left + call.cache.rule.step_tokens
            and call.input > earlier.input
            and call.end >= earlier.end
            and call.cache == earlier.cache
            and call.request.history is None
            and (self.is_proven or earlier.read or call.left > call.read)
        ):
            return False
        thread.growth += 1
        thread.is_established = True
        thread.use(call)
        if self.is_named:
            del self.threads[1:]
        elif earlier.read:
            self.is_proven, self.doubts, self.prefixes = True, 0, None
        return True

    def follow(self, call: Call) -> Miss | None:
        """Note a call, and return what it missed."""
        carries_on, miss = self.carry_on(call)
        if self.is_proven or (carries_on and call.request.history):
            self.prefixes = None
            return miss
        self.prefixes = self.prefixes or SharedPrefixes()
        of_prefix = self.prefixes.follow(call)
        return miss if carries_on else of_prefix

    def carry_on(self, call: Call) -> tuple[bool, Miss | None]:
        """Add a call to its thread. Return whether it follows an earlier one, and what it missed."""
        self._count_doubt(call)
        thread, is_certain = self._predecessor(call)
        if thread is None:
            self._add(Thread(call))
            return False, None
        earlier = thread.last
        thread.growth = thread.growth + 1 if call.input > earlier.input else 0
        if earlier.read < call.read >= earlier.left - call.cache.rule.step_tokens:
            self.is_proven, self.doubts = self.is_proven or earlier.read > 0, 0
        carries_on = is_certain or self._is_likely(thread, call)
        miss = self._miss(thread, call, is_certain=is_certain) if carries_on else None
        if find.is_shortened(thread, call) and call.read < earlier.left:
            shorter = Thread(call)  # It may be a side call, after which the thread goes on.
            shorter.is_established = thread.is_established and find.follows_a_summary(thread, call)
            self._add(shorter)
            return carries_on, miss
        if miss and not is_certain and self._has_rival(thread, call):
            replaced, thread = thread, copy(thread)
            replaced.is_replaced = True
        if miss and miss.finding.cause is not Cause.PARALLEL:
            thread.readable_at = call.answered
        thread.use(call)
        thread.is_established, thread.is_replaced = True, False
        if self.is_named:  # The others were side calls, unless this call has arrived late.
            self.threads = [t for t in self.threads if t.last.end > call.end]
        self._add(thread)
        return carries_on, miss

    def _add(self, thread: Thread) -> None:
        others = [other for other in self.threads if other is not thread]
        others.insert(sum(other.last.end > thread.last.end for other in others), thread)
        self.threads = others[:MAX_THREADS]

    def _count_doubt(self, call: Call) -> None:
        """Count a call that read what the one before it read, and is shorter than that one."""
        latest = self.threads[0].last if self.threads else call
        if call.read == latest.read and call.cache == latest.cache and call.input < latest.input:
            self.doubts = min(self.doubts + 1, _MAX_DOUBTS)

    def _predecessor(self, call: Call) -> tuple[Thread | None, bool]:
        """Return the thread that the call may carry on, and whether the messages prove it."""
        threads = [thread for thread in self.threads if thread.last.end <= call.end]
        if proven := find.by_messages(threads, call):
            return proven, True
        if self.is_named:
            return find.by_read(threads, call) or find.by_order(threads, call), False
        current = [thread for thread in threads if not thread.is_replaced]
        history = call.request.history
        if history and history.marks and any(thread.last.request.history for thread in threads):
            return find.compacted(current, call), False
        return find.by_read(threads, call) or find.by_size(current, call), False

    def _has_rival(self, thread: Thread, call: Call) -> bool:
        """Return whether the call may as well be of another thread that is at work."""
        if self.is_named or call.cache.rule.evicts_early:  # There, any length may be read.
            return False
        others = (t for t in self.threads if t is not thread and not t.is_replaced)
        is_at_work = any(t.last.cache == call.cache and t.last.end > thread.began for t in others)
        return is_at_work or not thread.is_established

    def _is_likely(self, thread: Thread, call: Call) -> bool:
        """Return whether the calls are a conversation, and not separate prompts on one prefix."""
        if self.is_named or thread.growth >= _GROWTH_THAT_PROVES + self.doubts:
            return True
        if self.is_proven:
            return self.doubts < _MAX_DOUBTS
        # Until then, to read a part of the prompt before is what a separate prompt would do too.
        has_read_little = call.read <= call.input / 4 and find.is_next_turn(thread, call)
        is_telling = call.written > 0 or not call.read or has_read_little
        return is_telling and not self.doubts

    def _miss(self, thread: Thread, call: Call, *, is_certain: bool) -> Miss | None:
        earlier = thread.last
        is_unchanged = not changed_part(earlier, call, is_conversation=True)
        if is_unchanged and self._is_left_uncached(thread, call, is_certain=is_certain):
            return thread.uncached(call, min(earlier.input, call.input) - call.read)
        # A call that asked for less to be cached may still have sent all of the earlier prompt.
        has_stopped_asking = call.written == 0 and call.left == 0
        is_whole = is_unchanged and (is_certain or has_stopped_asking)
        lost = min(earlier.left, call.input if is_whole else call.left) - call.read
        if lost < least_loss(call):
            return None
        return thread.explain(call, lost, is_conversation=True)

    def _is_left_uncached(self, thread: Thread, call: Call, *, is_certain: bool) -> bool:
        """Return whether the history is sent again and again, and nobody asks to cache it."""
        earlier = thread.last
        is_unasked = call.written == 0 and earlier.written >= 0 and call.left <= earlier.left
        least = max(least_loss(call), 0 if call.read else call.cache.rule.min_tokens)
        if not is_unasked or earlier.input - earlier.left < least or thread.has_expired(call):
            return False
        is_plain = self.is_named or not (call.read or self.doubts)
        needed = 2 if is_plain else _GROWTH_THAT_PROVES + self.doubts
        return is_certain or thread.growth >= needed
