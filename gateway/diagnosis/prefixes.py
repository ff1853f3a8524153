"""Follows separate prompts that share a prefix, such as a Golem's ticks.

Such a call cannot read the whole of the prompt before it. It is measured against what its like
have been reading, and that is remembered for as long as they go on missing.
"""

import math

from gateway.diagnosis.calls import NOTHING_SAID, Call
from gateway.diagnosis.causes import Cause, Entry, Miss, least_loss

MAX_PREFIXES = 8
_HITS_THAT_ESTABLISH = 3
_CLOCK_TOKENS = 8  # A prefix with a clock in it is written again at very nearly the same length.
_ALIKE = 0.25  # of a preamble's length
_USUAL_MISS_SHARE = 0.1
_CHANCE = 1e-4
_INCIDENT = 16  # So many misses in a row say nothing of the usual mix.
_CALLS_COUNTED = 100


class Prefix(Entry):
    """A prefix that several prompts begin with."""

    __slots__ = ("hits", "longest", "mean_input", "misses", "run", "run_input", "shortest", "size")

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        self.size = call.read or (call.left if call.written > 0 else 0)
        """Its length in tokens, or 0 until that is known."""
        self.shortest = self.longest = call.input
        self.mean_input = float(call.input)
        self.hits = 1.0 if call.read else 0.0
        self.misses = 0.0
        """Recent calls of its kind that did not read it, without the present run."""
        self.run = 0
        """The misses since the last hit."""
        self.run_input = 0

    def note_hit(self, call: Call) -> None:
        """Note a call that read the prefix."""
        self.size = call.read
        self.hits += 1
        if self.run:
            self.misses += 1 if self.run >= _INCIDENT else min(self.run, _INCIDENT // 2)
            self.run = self.run_input = 0
        self.mean_input += (call.input - self.mean_input) / self.hits
        if self.hits + self.misses > _CALLS_COUNTED:
            self.hits, self.misses = self.hits * 0.9, self.misses * 0.9
        self.note_use(call)

    def note_use(self, call: Call) -> None:
        """Note a call that sent the prefix."""
        if call.input > self.longest:
            self.longest = call.input
        elif call.input < self.shortest:
            self.shortest = call.input
        if call.end >= self.last.end:
            self.use(call)

    def note_miss(self, call: Call, tokens: int) -> Miss:
        """Return the verdict on a call that lost `tokens` of the prefix, and has written it anew."""
        miss = self.explain(call, tokens, is_conversation=False)
        if self.run <= 1 or miss.finding.cause is Cause.EXPIRED:
            is_parallel = miss.finding.cause is Cause.PARALLEL
            self.readable_at = self.readable_at if is_parallel else call.answered
        if call.end >= self.last.end:
            self.use(call)
        return miss

    def is_rewritten_by(self, call: Call) -> bool:
        """Return whether the call wrote a prefix of this very length."""
        return call.written > 0 and abs(call.left - self.size) <= _CLOCK_TOKENS

    def is_like(self, call: Call) -> bool:
        """Return whether the call is of the kind that has been reading the prefix."""
        if not self.hits or not self.size <= call.input <= 2 * self.longest:
            return False
        mine, theirs = _preamble_tokens(self.last), _preamble_tokens(call)
        return not (mine and theirs) or abs(mine - theirs) <= mine * _ALIKE

    def is_surprising(self, lost: int) -> bool:
        """Return whether the present run of misses is more than a mix of prompts explains."""
        if self.hits < _HITS_THAT_ESTABLISH:
            return False
        noise = (self.longest - self.shortest) * math.sqrt(1 / self.run + 1 / self.hits)
        if self.last.written < 0 and self.mean_input - self.run_input / self.run > max(
            lost / 2, noise
        ):
            return False  # The prompts are shorter by about as much, so the prefix was cut.
        share = self.misses / (self.hits + self.misses)
        return share < _USUAL_MISS_SHARE or share**self.run < _CHANCE


class SharedPrefixes:
    """The prefixes that one owner has lately sent to one model."""

    __slots__ = ("entries", "last_read")

    def __init__(self) -> None:
        self.entries: list[Prefix] = []
        """The most recently used comes first."""
        self.last_read = 0
        """What the latest call read, while there are no entries."""

    def take_if_plain(self, call: Call) -> bool:
        """Note a call if it plainly missed nothing, as most do. Return whether it did."""
        if call.request is not NOTHING_SAID:
            return False
        if not self.entries:
            return self._shows_no_prefix(call)
        prefix = self.entries[0]
        if call.read != prefix.size or prefix.hits < _HITS_THAT_ESTABLISH:
            return False
        if call.end < prefix.last.end:
            return False
        prefix.note_hit(call)
        return True

    def _shows_no_prefix(self, call: Call) -> bool:
        """Return whether the call neither wrote a prefix nor read what the one before it read."""
        if call.written > 0 or 0 < call.read == self.last_read:
            return False
        self.last_read = call.read
        return True

    def follow(self, call: Call) -> Miss | None:
        """Note a call, and return what it missed."""
        rule = call.cache.rule
        if call.input < rule.min_tokens and not call.read:
            return None
        preamble = call.request.preamble
        if self.entries and self.entries[0].last.cache != call.cache:
            self.entries = []  # A session has gone over to another model.
        if not self.entries:
            if any(preamble) or not self._shows_no_prefix(call):
                self.entries = [Prefix(call)]
                self.entries[0].hits += 0 < call.read == self.last_read
            return None
        if self._is_late(call):
            return None
        for prefix in self.entries:
            if any(preamble):
                if prefix.last.request.preamble == preamble:
                    self._put_first(prefix)
                    return _follow_same_preamble(prefix, call)
            elif call.read and abs(prefix.size - call.read) < rule.step_tokens:
                missed = prefix.hits < _HITS_THAT_ESTABLISH and self._missed_by(call)
                # A prompt that is shorter than the missed prefix cannot have been meant to read it.
                if missed and prefix.shortest >= missed.size:
                    return self._follow_stranger(call, prefix)
                self._put_first(prefix)
                prefix.note_hit(call)
                return None
        return self._follow_stranger(call, None)

    def _follow_stranger(self, call: Call, new_prefix: Prefix | None) -> Miss | None:
        """Follow a call that read no established prefix, though it may have read a new one."""
        missed = self._missed_by(call)
        if missed:
            lost = _readable(missed, call) - call.read
            missed.run += 1
            missed.run_input += call.input
            is_sure = missed.is_rewritten_by(call) or (missed.hits > 1 and missed.has_expired(call))
            # One call that asks for no caching is more likely of another kind than a mistake.
            is_early = call.written == 0 and missed.run < _HITS_THAT_ESTABLISH
            if not is_early and (is_sure or missed.is_surprising(lost)):
                self._put_first(missed)
                return missed.note_miss(call, lost)
        if new_prefix:
            new_prefix.note_hit(call)
            self._put_first(new_prefix)
        elif call.read or call.written > 0 or any(call.request.preamble):
            self._put_first(Prefix(call))
            is_full = len(self.entries) == MAX_PREFIXES and call.request is NOTHING_SAID
            if is_full and call.written <= 0 and all(p.hits <= 2 for p in self.entries):
                self.entries, self.last_read = [], call.read  # No read recurs, so wait for one.
        return None

    def _missed_by(self, call: Call) -> Prefix | None:
        for place, prefix in enumerate(self.entries):
            # Among many prefixes that nobody has read, one would have the call's length by chance.
            is_rewritten = prefix.is_rewritten_by(call) and (prefix.hits > 0 or place == 0)
            is_lost = _readable(prefix, call) - call.read >= least_loss(call)
            if is_lost and (is_rewritten or prefix.is_like(call)):
                return prefix
        return None

    def _is_late(self, call: Call) -> bool:
        lifetime = call.cache.rule.lifetime_seconds or 300
        return call.end < self.entries[0].last.end - lifetime * 1000

    def _put_first(self, prefix: Prefix) -> None:
        if not self.entries or self.entries[0] is not prefix:
            others = [other for other in self.entries if other is not prefix]
            self.entries = [prefix, *others[: MAX_PREFIXES - 1]]


def _follow_same_preamble(prefix: Prefix, call: Call) -> Miss | None:
    """Follow a call whose tools and system prompt are, by their hashes, those of the prefix."""
    if call.read:
        prefix.note_hit(call)
        return None
    lost = _readable(prefix, call)
    if not prefix.hits and not (prefix.is_rewritten_by(call) and call.left < call.input * 0.98):
        lost = _shared_tokens(prefix, call)
    is_unasked = call.written == 0
    prefix.run += 1
    if lost < call.cache.rule.min_tokens or (is_unasked and prefix.has_expired(call)):
        prefix.note_use(call)
        return None
    prefix.shortest, prefix.longest = (
        min(prefix.shortest, call.input),
        max(prefix.longest, call.input),
    )
    return prefix.note_miss(call, lost)


def _readable(prefix: Prefix, call: Call) -> int:
    """Return how much of the prefix the call could have read."""
    return min(prefix.size, call.left or call.input)


def _preamble_tokens(call: Call) -> int:
    return int(call.input * min(call.request.preamble_share or 0, 1))


def _shared_tokens(prefix: Prefix, call: Call) -> int:
    """Estimate the length of a preamble that has never been read from the cache."""
    if call.request.preamble_share is not None:
        return _preamble_tokens(call)
    # Prompts that are all of much the same length are mostly what they share.
    shortest, longest = min(prefix.shortest, call.input), max(prefix.longest, call.input)
    is_even = prefix.run > 0 and longest - shortest <= shortest * _ALIKE
    return 2 * shortest - longest if is_even else 0
