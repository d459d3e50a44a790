"""Finds where two scopes' windows show the same moment."""

from dataclasses import dataclass

from gridsniff.dsp.blocks.lag import FADED, find_lag, likeness
from gridsniff.dsp.stream import Array

_LONGEST_S = 0.008  # of the overlap; more adds little
_MAIN_LOBE_S = 100e-6
_LIKENESS = 0.5  # the least correlation coefficient; one frame's tail can resemble the next one's head


@dataclass(frozen=True)
class Match:
    earlier_at: float  # this sample of the earlier window ...
    later_at: float  # ... is this sample of the later one
    gain: float  # earlier over later


def align(earlier: Array, later: Array, guess: float, doubt: int, rate_hz: float) -> Match | None:
    """`guess` is the sample of `earlier` at which `later` starts, give or take `doubt`."""
    start = round(guess)
    # Work on the middle of a long overlap, where the seam will be.
    skip = max(0, -start, (len(earlier) - start - round(_LONGEST_S * rate_hz)) // 2)
    length = min(len(earlier) - start - skip + doubt, round(_LONGEST_S * rate_hz))
    begin = max(0, start + skip - doubt)
    # Differences have no offset and little hum.
    first, second = earlier[begin : start + skip + length + doubt], later[skip : skip + max(length, 0)]
    first, second = first[1:] - first[:-1], second[1:] - second[:-1]
    # At either end of the range the two cuts coincide, and the cut ends of a tone would match.
    lobe = round(_MAIN_LOBE_S * rate_hz)
    middle, reach = start + skip - begin, doubt - 2 * lobe
    lowest, highest = middle - reach, min(middle + reach, len(first) - FADED)
    if min(len(first), len(second), highest - lowest) < FADED:
        return None
    if (lag := find_lag(first, second, lowest, highest, lobe)) is None:
        return None
    # The clocks differ, so the lag holds only where the signal that gave it was.
    count, coefficient, centre, gain = likeness(first, second, lag)
    return Match(begin + lag + centre, skip + centre, gain) if count >= FADED and coefficient > _LIKENESS else None
