"""Whether the meters that fail gather on one phase of the mains."""

from collections import Counter
from math import comb

from gridsniff.daemon.diagnosis.verdicts import MeterVerdict

_CHANCE = 0.02


def conductor_deg(phase_deg: int) -> int:
    """0, 120 or 240. With live and neutral exchanged, a meter's zero crossing is half a cycle off."""
    return (phase_deg + 180 * (phase_deg % 120 != 0)) % 360


def phase_note(meters: list[MeterVerdict]) -> str | None:
    placed = [(conductor_deg(one.phase_deg), bool(one.causes)) for one in meters if one.phase_deg is not None]
    if not placed:
        return None
    everyone, troubled = (
        Counter(phase for phase, _ in placed),
        Counter(phase for phase, has_fault in placed if has_fault),
    )
    shares = ", ".join(f"{everyone[phase]} at {phase}°" for phase in (0, 120, 240))
    words = f"Meters on each mains phase, counted from the coordinator's: {shares}."
    if not troubled:
        return words
    ((phase, count),), total, there = troubled.most_common(1), troubled.total(), everyone[troubled.most_common(1)[0][0]]
    ways = sum(
        comb(there, n) * comb(len(placed) - there, total - n) for n in range(count, total + 1)
    )  # Fisher's exact test
    if 3 * ways >= _CHANCE * comb(len(placed), total):
        return f"{words} The faults do not clearly gather on one."
    return (
        f"{words} The faults gather on the phase at {phase}°: {count} of the {total} meters "
        "with a fault are on it. Look for one cause on that conductor."
    )
