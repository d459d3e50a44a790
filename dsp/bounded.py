"""A mapping that cannot grow without end."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class BoundedDict(OrderedDict[Key, Value]):
    """Past `limit` entries, it forgets the one that was least recently set or used."""

    def __init__(self, limit: int, items: Iterable[tuple[Key, Value]] = ()) -> None:
        self.limit = limit
        super().__init__(items)

    def __setitem__(self, key: Key, value: Value) -> None:
        OrderedDict.__setitem__(self, key, value)  # super() would take as long as all the rest
        self.move_to_end(key)
        if len(self) > self.limit:
            self.popitem(last=False)

    def __reduce__(self) -> Any:
        return type(self), (self.limit, list(self.items()))

    def use(self, key: Key, make: Callable[[], Value]) -> Value:
        """The key's value, which is made if there is none."""
        if key in self:
            self.move_to_end(key)
        else:
            self[key] = make()
        return self[key]
