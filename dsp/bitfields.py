"""Bit layouts written as tables, most significant bit first."""

from typing import Any

ADDRESS_BITS = 48


class Malformed(ValueError):
    """The bytes do not fit their layout; the message says how."""


class Layout:
    """`Layout("sid 8, _ 2, level 6")`. A field named `_` is reserved, and one of six whole bytes is an address."""

    def __init__(self, table: str) -> None:
        entries = [(name, int(width)) for name, width in (entry.split() for entry in table.split(","))]
        remaining = sum(width for _, width in entries)
        self.size, spare = divmod(remaining, 8)
        if spare:
            raise ValueError(f"{table!r} is no whole number of bytes")
        self._fields: list[tuple[str, int, int]] = []
        for name, width in entries:
            remaining -= width
            if name != "_":
                self._fields.append((name, remaining, (1 << width) - 1))
        self._addresses = [name for name, width in entries if width == ADDRESS_BITS and name != "_"]

    def read(self, data: bytes, start: int = 0) -> dict[str, Any]:
        if len(data) < start + self.size:
            raise Malformed(f"needs {start + self.size} bytes, has {len(data)}")
        whole = int.from_bytes(data[start : start + self.size])
        fields: dict[str, Any] = {}
        for name, shift, mask in self._fields:
            fields[name] = whole >> shift & mask
        for name in self._addresses:
            fields[name] = fields[name].to_bytes(ADDRESS_BITS // 8).hex(":")
        return fields

    def pack(self, **values: int | bytes) -> bytes:
        """Fields that are not given are zero."""
        whole = 0
        for name, shift, mask in self._fields:
            value = values.pop(name, 0)
            number = int.from_bytes(value) if isinstance(value, bytes) else value
            if not 0 <= number <= mask:
                raise ValueError(f"{name} = {number} does not fit")
            whole |= number << shift
        if values:
            raise ValueError(f"no such field: {', '.join(values)}")
        return whole.to_bytes(self.size)
