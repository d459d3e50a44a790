"""UHF channels, and the samples that one-seg needs."""

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.units import format_hz

UHF_CHANNELS = {"americas": range(14, 70), "japan": range(13, 63)}
LOWEST_RATE_HZ = 0.9e6


def uhf_hz(channel: int, region: str) -> float:
    channels = UHF_CHANNELS[region]
    if channel not in channels:
        raise InputError(f"the UHF channels of the region {region!r} are {channels[0]} to {channels[-1]}")
    return (473 + 1 / 7 + 6 * (channel - channels[0])) * 1e6


def require_cover(rate_hz: float, center_hz: float | None) -> None:
    if center_hz is None:
        raise InputError("one-seg needs complex samples centred on the channel, and these are real; check --format")
    if rate_hz < LOWEST_RATE_HZ:
        raise InputError(
            f"the sample rate, {format_hz(rate_hz, 'S/s')}, is too low for one-seg: it takes 900 kS/s or more"
        )
