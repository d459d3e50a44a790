"""Keeps bytes from the line, and other people's words, as plain text."""


def printable(content: bytes | str) -> str:
    """Control characters, and bytes that are not UTF-8, become dots."""
    text = content.decode("utf-8", "surrogateescape") if isinstance(content, bytes) else content
    return text if text.isprintable() else "".join(char if char.isprintable() else "." for char in text)
