"""Bit layouts written as tables, most significant bit first."""

from typing import Any, Protocol, cast

ADDRESS_BITS = 48


class Malformed(ValueError):
    """The bytes do not fit their layout; the message says how."""


class Reader(Protocol):
    def __call__(self, data: bytes, start: int = 0) -> dict[str, Any]: ...


class Layout:
    """`Layout("sid 8, _ 2, level 6")`. A field named `_` is reserved, and one of 48 bits is an address."""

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

    def _too_short(self, data: bytes, start: int) -> None:
        raise Malformed(f"needs {start + self.size} bytes, has {len(data)}")

    def reader(self, **wanted: str | None) -> Reader:
        """Gives just these keys, each with the field that it names, or with None for the caller to fill in.

        It is written out as one expression, as namedtuple does, since every frame reads several layouts.
        """
        terms: dict[str | None, str] = {None: "None"}
        for name, shift, mask in self._fields:
            terms[name] = f"(whole >> {shift} & {mask})" + ".to_bytes(6).hex(':')" * (mask.bit_length() == ADDRESS_BITS)
        whole = f"(whole := number(data[start : start + {self.size}]))"
        fields = ", ".join(f"{key!r}: {terms[name]}" for key, name in wanted.items()).replace("(whole", f"({whole}", 1)
        source = f"lambda data, start=0: {{{fields}}} if len(data) - start >= {self.size} else too_short(data, start)"
        return cast(Reader, eval(source, {"number": int.from_bytes, "too_short": self._too_short}))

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
