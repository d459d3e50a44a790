"""Tells a text file's encoding from its first bytes. Everything that reads users' text goes through here."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def text_encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    for name, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros.count(0) > 0.9 * len(zeros) and head.count(0) < 0.6 * len(head):
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _as_cp1252(fault: UnicodeError) -> tuple[str, int]:
    assert isinstance(fault, UnicodeDecodeError)
    return fault.object[fault.start : fault.start + 1].decode("cp1252", "replace"), fault.start + 1


codecs.register_error("gridsniff-cp1252", _as_cp1252)


def decode_text(content: bytes) -> str:
    """Only the bytes that are no UTF-8 are taken for cp1252, so one of them does not spoil the rest."""
    encoding = text_encoding(content)
    if encoding in ("cp1252", "utf-8-sig"):
        return content.decode("utf-8-sig", "gridsniff-cp1252")
    return content.decode(encoding, "replace")


def without_guesses(content: bytes) -> str:
    """Like `decode_text`, with U+FFFD wherever that had to guess the code page."""
    encoding = text_encoding(content)
    return content.decode("utf-8-sig" if encoding == "cp1252" else encoding, "replace")


def is_text(head: bytes) -> bool:
    text = decode_text(head)
    return sum(char.isascii() and (char.isprintable() or char.isspace()) for char in text) > 0.9 * len(text)
