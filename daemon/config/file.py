"""Finds and parses the configuration file. Light enough for `status`."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures.encoding import decode_text, without_guesses

DEFAULT_PATH = Path("/etc/gridsniff/gridsniff.toml")
DEFAULT_STATE_DIR = "/var/lib/gridsniff"
_MAX_BYTES = 1 << 20


def _hint(text: str, fault: str) -> str:
    """Text that was copied from a page or a word processor has characters that only look right."""
    lines, place = text.splitlines() or [""], re.search(r"at line (\d+)", fault)
    line = lines[min(int(place[1]) if place else len(lines), len(lines)) - 1]
    if set(line) & set("\u201c\u201d\u201e\u2018\u2019"):
        return "replace the curly quotes with straight ones"
    if odd := next((one for one in line if one != " " and unicodedata.category(one) in ("Zs", "Cf")), None):
        return f"that line has a {unicodedata.name(odd).lower()} (U+{ord(odd):04X}); type a plain space in its place"
    return 'text needs "quotes" around it'


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as fault:
        raise InputError(f"{path}: {fault.strerror}; name a readable configuration with --config") from fault
    if len(content) > _MAX_BYTES:
        raise InputError(f"{path} is over 1 MB, so it is no configuration file")
    text = decode_text(content)
    try:
        return tomllib.loads("\n".join(text.splitlines()))
    except (tomllib.TOMLDecodeError, RecursionError) as fault:
        raise InputError(f"{path} is not valid TOML: {fault}; {_hint(text, str(fault))}") from None


def _guessed_keys(value: object, key: str) -> Iterator[str]:
    if isinstance(value, dict | list):
        for name, inner in value.items() if isinstance(value, dict) else ((key, inner) for inner in value):
            yield from _guessed_keys(inner, name)
    elif isinstance(value, str) and "\ufffd" in value:
        yield key


def encoding_doubt(path: Path, is_toml: bool = True) -> str | None:
    """A byte that is no UTF-8 means something else in each code page. In a comment it does no harm."""
    with suppress(OSError, tomllib.TOMLDecodeError):
        text = without_guesses(path.read_bytes())
        for key in _guessed_keys(tomllib.loads("\n".join(text.splitlines())) if is_toml else text, ""):
            where = f"the value of {key} in {path}" if is_toml else path
            return f"{where} is not UTF-8, and was read as Windows-1252; save the file as UTF-8"
    return None


def find_state_dir(path: Path | None) -> Path:
    if path is None and not os.access(DEFAULT_PATH, os.R_OK):
        return Path(DEFAULT_STATE_DIR)
    path = path or DEFAULT_PATH
    return path.absolute().parent / Path(str(read_toml(path).get("state_dir", DEFAULT_STATE_DIR))).expanduser()
