"""Bit layouts written as tables, most significant bit first."""

from functools import lru_cache
from typing import Any

ADDRESS_BITS = 48


class Malformed(ValueError):
    """The bytes do not fit their layout; the message says how."""


class Cursor:
    def __init__(self, data: bytes, place: int = 0) -> None:
        self.data, self.place = data, place

    @property
    def rest(self) -> bytes:
        return self.data[self.place :]

    @property
    def left(self) -> int:
        return len(self.data) - self.place

    def byte(self) -> int:
        return self.take(1)[0]

    def take(self, count: int) -> bytes:
        if self.place + count > len(self.data):
            raise Malformed(f"{self.place + count - len(self.data)} bytes too short for its layout")
        self.place += count
        return self.data[self.place - count : self.place]

    def number(self, count: int) -> int:
        """Little-endian."""
        return int.from_bytes(self.take(count), "little")


class Layout:
    """`Layout("sid 8, _ 2, level 6")`. A field named `_` is reserved, and one of six whole bytes is an address."""

    def __init__(self, table: str) -> None:
        entries = [(name, int(width)) for name, width in (entry.split() for entry in table.split(","))]
        remaining = sum(width for _, width in entries)
        self.size, spare = divmod(remaining, 8)
        if spare:
            raise ValueError(f"{table!r} is no whole number of bytes")
        self.fields: list[tuple[str, int, int]] = []  # name, shift from the end, and mask
        for name, width in entries:
            remaining -= width
            if name != "_":
                self.fields.append((name, remaining, (1 << width) - 1))
        self.addresses = [name for name, width in entries if width == ADDRESS_BITS and name != "_"]

    def read(self, data: bytes, start: int = 0) -> dict[str, Any]:
        if len(data) < start + self.size:
            raise Malformed(f"needs {start + self.size} bytes, has {len(data)}")
        return _fields(self, data[start : start + self.size]).copy()

    def pack(self, **values: int | bytes) -> bytes:
        """Fields that are not given are zero."""
        whole = 0
        for name, shift, mask in self.fields:
            value = values.pop(name, 0)
            number = int.from_bytes(value) if isinstance(value, bytes) else value
            if not 0 <= number <= mask:
                raise ValueError(f"{name} = {number} does not fit")
            whole |= number << shift
        if values:
            raise ValueError(f"no such field: {', '.join(values)}")
        return whole.to_bytes(self.size)


@lru_cache(maxsize=2048)
def _fields(layout: Layout, data: bytes) -> dict[str, Any]:
    """Beacons and keep-alives make up most of the traffic, and have the same few values round after round."""
    whole = int.from_bytes(data)
    fields: dict[str, Any] = {name: whole >> shift & mask for name, shift, mask in layout.fields}
    for name in layout.addresses:
        fields[name] = fields[name].to_bytes(ADDRESS_BITS // 8).hex(":")
    return fields
