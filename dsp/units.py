"""Frequencies as people write them, and figures as records carry them."""

import re
from math import inf, isfinite, log10, nan

from gridsniff.dsp.errors import InputError

_FREQUENCY = re.compile(r"\s*([-+]?[\d_]*\.?\d+(?:[eE][-+]?\d+)?)\s*([kKMG]?)(?i:hz|s/s|sps)?\s*")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def parse_hz(text: str) -> float:
    """Read `250000`, `250k` or `2M`."""
    match = _FREQUENCY.fullmatch(text)
    value = float(match[1].replace("_", "")) * _PREFIXES[match[2]] if match else nan
    if not isfinite(value):
        raise InputError(f"{text!r} is not a frequency; write it like 250000, 250k or 2.5M")
    return value


def format_hz(value: float, unit: str = "Hz") -> str:
    for prefix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if abs(value) >= scale:
            return f"{value / scale:.6g} {prefix}{unit}"
    return f"{value:.6g} {unit}"


def decibels(power_ratio: float) -> float | None:
    """A power ratio for a record: None where nothing was measured."""
    return (100.0 * log10(power_ratio) + 0.5) // 1.0 / 10.0 if 0.0 < power_ratio < inf else None


def millionths(value: float) -> float:
    """round(value, 6) at a tenth of its cost."""
    return (value * 1e6 + 0.5) // 1.0 / 1e6


def share(part: float, whole: float) -> float | None:
    """A fraction for a record: None where there was nothing to count."""
    return float(f"{part / whole:.5g}") if whole > 0 else None
