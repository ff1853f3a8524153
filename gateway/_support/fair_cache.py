"""A bounded cache that tenants share."""

from collections.abc import Hashable
from itertools import islice
from typing import Generic, TypeVar

_Value = TypeVar("_Value")
_EVICTED_AT_ONCE = 0.01  # of the capacity, so that the search for the heaviest tenant is rare


class FairCache(Generic[_Value]):
    """A cache that, when full, forgets the least recently used entries of its heaviest tenant.

    One tenant may fill it while it is alone, but cannot push out a tenant that holds less. Only
    one thread may use it.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: dict[str, dict[Hashable, _Value]] = {}
        """Each tenant's, with the least recently used first."""
        self._heavy: dict[tuple[str, Hashable], int] = {}
        """The weights that are not 1."""
        self._weights: dict[str, int] = {}
        self.weight = 0

    def get(self, tenant: str, key: Hashable) -> _Value | None:
        """Return the tenant's value for the key, and count that as a use of it."""
        try:
            entries = self._entries[tenant]
            value = entries[key] = entries.pop(key)
        except KeyError:
            return None
        return value

    def put(self, tenant: str, key: Hashable, value: _Value, weight: int = 1) -> None:
        """Add or replace a value, which takes up `weight` of the capacity."""
        entries = self._entries.setdefault(tenant, {})
        added = weight - (self._remove(tenant, key) if key in entries else 0)
        entries[key] = value
        if weight != 1:
            self._heavy[tenant, key] = weight
        self._weights[tenant] = self._weights.get(tenant, 0) + added
        self.weight += added
        if self.weight > self._capacity:
            self._evict(self.weight - self._capacity + int(self._capacity * _EVICTED_AT_ONCE))

    def _remove(self, tenant: str, key: Hashable) -> int:
        del self._entries[tenant][key]
        return self._heavy.pop((tenant, key), 1)

    def _evict(self, excess: int) -> None:
        """Cut the heaviest tenants down to one level, at which `excess` is freed."""
        heaviest = sorted(self._weights, key=self._weights.__getitem__, reverse=True)
        weights = [self._weights[tenant] for tenant in heaviest]
        held, level = 0, 0.0
        for count, below in enumerate([*weights[1:], 0], 1):
            held += weights[count - 1]
            level = (held - excess) / count
            if level >= below:
                break
        goal = self.weight - excess
        for tenant in heaviest:
            entries = self._entries[tenant]
            for key in list(islice(entries, excess)):
                if self._weights[tenant] <= level or self.weight <= goal:
                    break
                weight = self._remove(tenant, key)
                self._weights[tenant] -= weight
                self.weight -= weight
            if not entries:
                del self._entries[tenant], self._weights[tenant]
