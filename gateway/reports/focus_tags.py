"""Keeps one tenant's tags from making a row of a FOCUS file for every call."""

from collections import Counter, defaultdict

from gateway.events.tags import pack, unpack

MAX_SETS = 10_000
MAX_NAMES = 100


class ShownTags:
    """The tags of one tenant that its rows show. Past `MAX_SETS` combinations, some are not."""

    def __init__(self) -> None:
        self._sets: set[str] = set()
        self._only: set[str] | None = None
        self._too_varied: set[str] = set()

    @property
    def note(self) -> str | None:
        """What is left out, if anything is."""
        notes = [f"too many values: {', '.join(sorted(self._too_varied))}"] * bool(self._too_varied)
        return "; ".join(notes + ["too many names"] * (self._only is not None)) or None

    def of(self, stored: str) -> str:
        """Return the part of a call's stored tags that is shown."""
        if self._only is None and not self._too_varied:
            return stored
        tags = unpack(stored)
        names = tags.keys() if self._only is None else tags.keys() & self._only
        return pack({name: tags[name] for name in names - self._too_varied}).tags or ""

    def add(self, shown: str) -> bool:
        """Count what `of` returned. Return whether less is shown from now on."""
        self._sets.add(shown)
        is_over = len(self._sets) > MAX_SETS
        while len(self._sets) > MAX_SETS:
            self._show_less()
        return is_over

    def _show_less(self) -> None:
        values: dict[str, Counter[str]] = defaultdict(Counter)
        for shown in self._sets:
            for name, value in unpack(shown).items():
                values[name][value] += 1
        if len(values) > MAX_NAMES:
            self._only = set(sorted(values, key=lambda n: (-values[n].total(), n))[:MAX_NAMES])
        else:
            self._too_varied.add(max(values, key=lambda name: (len(values[name]), name)))
        self._sets = set(map(self.of, self._sets))
