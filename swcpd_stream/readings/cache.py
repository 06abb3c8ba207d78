"""A cache whose size is bounded whatever the records hold."""

from collections.abc import Callable
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Cache(Generic[Key, Value]):
    """Forgets everything once its entries weigh more than the budget."""

    def __init__(self, budget: int) -> None:
        self._entries: dict[Key, Value] = {}
        self._budget, self._weight = budget, 0
        self.get: Callable[[Key], Value | None] = self._entries.get

    def keep(self, key: Key, value: Value, weight: int = 1) -> Value:
        if self._weight + weight > self._budget:
            self._entries.clear()
            self._weight = 0
        self._entries[key] = value
        self._weight += weight
        return value
