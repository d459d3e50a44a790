"""Which PRIME channels a stream covers. `center_hz` is None for real samples."""

from collections.abc import Sequence

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.units import format_hz

CHANNELS = range(1, 9)
_SPACING_HZ = 250e3 / 512
_HALF_BAND_HZ = 48.5 * _SPACING_HZ


def center_bin(channel: int) -> int:
    return 134 + 112 * (channel - 1)


def channel_hz(channel: int) -> float:
    return center_bin(channel) * _SPACING_HZ


def margin_hz(channel: int, rate_hz: float, center_hz: float | None) -> float:
    """From the channel's edge to the edge of what is sampled; negative if it does not fit."""
    return rate_hz / 2 - abs(channel_hz(channel) - (center_hz or 0)) - _HALF_BAND_HZ


def covered(rate_hz: float, center_hz: float | None) -> list[int]:
    return [channel for channel in CHANNELS if margin_hz(channel, rate_hz, center_hz) >= 0]


def require_cover(channels: Sequence[int], rate_hz: float, center_hz: float | None) -> None:
    for channel in channels:
        if channel not in CHANNELS:
            raise InputError(f"PRIME has channels 1 to 8, not {channel}")
        if (margin := margin_hz(channel, rate_hz, center_hz)) >= 0:
            continue
        low, high = (format_hz(round(channel_hz(channel) + side * _HALF_BAND_HZ, -2)) for side in (-1, 1))
        problem = (
            f"the sample rate, {format_hz(rate_hz, 'S/s')}, is too low for PRIME channel {channel} ({low} to {high})"
        )
        needed = format_hz(-((2 * margin - rate_hz) // 1000) * 1000, "S/s")
        if center_hz is None:
            raise InputError(f"{problem}: sample at {needed} or more, or correct --rate")
        raise InputError(
            f"{problem} about a centre of {format_hz(center_hz)}: that takes {needed}. "
            "If the centre is wrong, give the line frequency at the middle of the capture with --center. "
            "If it is not PRIME, name it with --signal"
        )


def choose(channels: Sequence[int] | str | None, rate_hz: float, center_hz: float | None) -> list[int]:
    """`"all"` or `"auto"` is every covered channel. None is channel 1 if it is covered, and otherwise all."""
    if channels is None or isinstance(channels, str):
        found = covered(rate_hz, center_hz)
        channels = [1] if not found or (channels is None and 1 in found) else found
    require_cover(channels, rate_hz, center_hz)
    return sorted(set(channels))
