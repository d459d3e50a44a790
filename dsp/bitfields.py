"""Bit layouts written as tables, most significant bit first."""

import struct
from typing import Any, Protocol, cast

ADDRESS_BITS = 48
# Python looks a byte's bits up faster than it shifts and masks them. bits_2_5 has bits 2 to 4, counted from the top.
_BITS = {
    f"bits_{first}_{end}": tuple(byte >> 8 - end & (1 << end - first) - 1 for byte in range(256))
    for end in range(9)
    for first in range(end)
}
_READER = """
def read(data, start=0):
    try:
        {names}= unpack(data, start)
    except Short:
        raise Malformed(f"needs {{start + {size}}} bytes, has {{len(data)}}") from None
    return {{{fields}}}
"""


class Malformed(ValueError):
    """The bytes do not fit their layout; the message says how."""


class Reader(Protocol):
    def __call__(self, data: bytes, start: int = 0) -> dict[str, Any]: ...


def _term(end: int, width: int) -> str:
    """The expression for the field that ends before bit `end`."""
    if width == ADDRESS_BITS and not end % 8:
        return f"data[start + {(end - width) // 8} : start + {end // 8}].hex(':')"
    term = ""
    for byte in range((end - width) // 8, -(-end // 8)):
        first, last = max(end - width - 8 * byte, 0), min(end - 8 * byte, 8)
        part = f"byte_{byte}" if last - first == 8 else f"bits_{first}_{last}[byte_{byte}]"
        term = f"({term}) * {1 << last - first} + {part}" if term else part
    return term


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
        self.read = self.reader(**{name: name for name, _, _ in self._fields})

    def reader(self, **wanted: str) -> Reader:
        """Gives just these keys, each with the field that it names.

        It is written out as a function, as namedtuple does, since every frame reads several layouts.
        """
        terms = {name: _term(8 * self.size - shift, mask.bit_length()) for name, shift, mask in self._fields}
        source = _READER.format(
            size=self.size,
            names="".join(f"byte_{n}, " for n in range(self.size)),
            fields=", ".join(f"{key!r}: {terms[name]}" for key, name in wanted.items()),
        )
        scope = {"unpack": struct.Struct(f"{self.size}B").unpack_from, "Short": struct.error, "Malformed": Malformed}
        exec(source, scope := scope | _BITS)
        return cast(Reader, scope["read"])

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
