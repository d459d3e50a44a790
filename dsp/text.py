"""Keeps bytes from the line, and other people's words, as plain text."""

import re

from gridsniff.dsp.errors import InputError


def printable(content: bytes | str) -> str:
    """Control characters, and bytes that are not UTF-8, become dots."""
    text = content.decode("utf-8", "surrogateescape") if isinstance(content, bytes) else content
    return text if text.isprintable() else "".join(char if char.isprintable() else "." for char in text)


def parse_address(text: str) -> bytes:
    digits = re.sub(r"[\s:.-]", "", text)
    if not re.fullmatch(r"[0-9a-fA-F]{12}", digits):
        raise InputError(f"{text!r} is not a subnet address; write six bytes in hex, like 00:80:e1:36:d8:60")
    return bytes.fromhex(digits)


def counted(count: float, thing: str, things: str | None = None) -> str:
    """Like "1 meter" and "1,500 meters"."""
    return f"{count:,.0f} {thing if round(count) == 1 else things or thing + 's'}"


def duration(seconds: float) -> str:
    for unit, unit_s, least in (("day", 86400, 2), ("hour", 3600, 2), ("minute", 60, 2)):
        if seconds >= least * unit_s:
            return counted(seconds / unit_s, unit)
    return counted(seconds, "second")
