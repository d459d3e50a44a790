"""Whether a stream covers the CENELEC-A band's 36 carriers."""

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.units import format_hz

EDGES_HZ = 22.5 * 1562.5, 58.5 * 1562.5


def room_hz(rate_hz: float, center_hz: float | None) -> float:
    """From the band's edge to the edge of what is sampled. `center_hz` is None for real samples."""
    room = rate_hz / 2 - max(abs(edge_hz - (center_hz or 0)) for edge_hz in EDGES_HZ)
    if room < 0:
        about = "" if center_hz is None else f" about a centre of {format_hz(center_hz)}"
        raise InputError(
            f"the sample rate, {format_hz(rate_hz, 'S/s')}, is too low for G3 (35 to 91 kHz){about}: "
            f"it takes {format_hz(round(rate_hz - 2 * room + 500, -3), 'S/s')}; correct --rate or --center"
        )
    return room
