"""Which combinations of label values have a series of their own, under a cap that tenants share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from gateway.metrics.model import OTHER, Birth, OpenLabels

IDLE_SECONDS = 3600

LabelValues = tuple[str, ...]


def has_room(held: int, free: int, cap: int) -> bool:
    """Return whether a tenant that holds `held` of a cap's places may take one of the `free` ones.

    It may hold twice as many as it leaves, so the more it has, the sooner it is stopped. The last
    tenth of the cap is kept for tenants that have none.
    """
    return held < 2 * (free - cap // 10) if held else free > 0


@dataclass(slots=True)
class Slot:
    """The place of one combination of label values in the store's arrays."""

    number: int
    birth: Birth
    tenant: str | None
    """The tenant that first sent it, against whose share it counts."""
    last_used: float


class SlotTable:
    """The slots of one set of open labels. Slot 0 has the default values, and never expires."""

    def __init__(self, labels: OpenLabels) -> None:
        self.slots: dict[LabelValues, Slot] = {}
        self._labels = labels
        self._held: Counter[str | None] = Counter()
        self._freed: list[int] = []

    def key(self, values: Sequence[str | None]) -> LabelValues:
        """Return the values, with each that is None or empty replaced by its label's default."""
        defaults = self._labels.defaults.values()
        return tuple(value or default for value, default in zip(values, defaults, strict=True))

    def admits(self, tenant: str | None) -> bool:
        """Return whether the tenant may have another slot. None is limited by the cap alone."""
        held = 0 if tenant is None else self._held[tenant]
        return has_room(held, self._labels.cap - len(self.slots), self._labels.cap)

    def folded(self, key: LabelValues) -> LabelValues:
        """Return the key to count under when there is no room. It keeps its tenant if it can."""
        # An empty value means that the label is left out, so it stays empty.
        anonymous = tuple(OTHER if value else "" for value in key)
        named = tuple(
            value if name == "tenant" else other
            for name, value, other in zip(self._labels.defaults, key, anonymous, strict=True)
        )
        return named if named in self.slots or self.admits(None) else anonymous

    def add(self, key: LabelValues, tenant: str | None, birth: Birth) -> Slot:
        """Give the key a slot, which is one that has expired if there is any."""
        number = self._freed.pop() if self._freed else len(self.slots)
        self.slots[key] = Slot(number, birth, tenant, birth.time)
        self._held[tenant] += 1
        return self.slots[key]

    def expire(self, unused_since: float) -> list[int]:
        """Free the idle slots, if over half of the cap is in use, and return their numbers."""
        if 2 * len(self.slots) <= self._labels.cap:
            return []
        idle = [
            k for k, slot in self.slots.items() if slot.number and slot.last_used < unused_since
        ]
        expired = [self.slots.pop(key) for key in idle]
        self._held -= Counter(slot.tenant for slot in expired)
        numbers = [slot.number for slot in expired]
        self._freed += numbers
        return numbers
