"""What SDR programs say in a file's name."""

import re
from contextlib import suppress
from typing import NamedTuple

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.units import parse_hz

_NUMBER = r"\d+(?:\.\d+)?"
_START, _END = r"(?<![^\W_])(?<!\.)", r"(?![^\W_])"
# The first that matches gives each figure.
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"gqrx_\d+_\d+_(?P<center>\d+)_(?P<rate>\d+)_fc",
        rf"{_START}(?P<center>{_NUMBER}[kMG]?)Hz{_END}",  # SDR#, SDR++, HDSDR, SatDump
        rf"{_START}(?P<rate>{_NUMBER}[kM]?)sps{_END}",
        rf"{_START}(?P<center>{_NUMBER}M)_(?P<rate>{_NUMBER}k)(?:sps)?{_END}",  # rtl_433
        rf"{_START}(?P<rate>{_NUMBER}k)_(?P<center>{_NUMBER}M){_END}",
        rf"{_START}(?P<rate>{_NUMBER}k){_END}",
    )
]
_SATDUMP = re.compile(r"\dSPS_\d+Hz\.([su]8|s16|f32)$", re.IGNORECASE)
_GQRX = re.compile(r"gqrx_.*_fc\.raw$", re.IGNORECASE)


class Named(NamedTuple):
    format: str | None = None  # where the extension alone would mislead
    rate: float | None = None
    center: float | None = None


def read_name(name: str) -> Named:
    figures: dict[str, float] = {}
    for match in filter(None, (pattern.search(name) for pattern in _PATTERNS)):
        for key, text in match.groupdict().items():
            with suppress(InputError):
                figures.setdefault(key, parse_hz(text.upper()))
    old_satdump = _SATDUMP.search(name)
    format = f"c{old_satdump[1].lower()}" if old_satdump else "cf32" if _GQRX.search(name) else None
    return Named(format, figures.get("rate"), figures.get("center"))
