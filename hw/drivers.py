"""The table of drivers. A driver's module is imported only when it is opened."""

from dataclasses import dataclass
from pkgutil import resolve_name

from gridsniff.hw import settings
from gridsniff.hw.source import Report, Source


@dataclass(frozen=True)
class Driver:
    settings: type[settings.DriverSettings]
    source: str
    reset_usb: str | None = None


DRIVERS = {
    "bitscope": Driver(
        settings.BitScopeSettings,
        "gridsniff.hw.bitscope.source:open_bitscope",
        "gridsniff.hw.bitscope.source:reset_usb",
    ),
    "file": Driver(settings.FileSettings, "gridsniff.hw.captures.playback:Playback"),
}


def reset_device(driver: str, chosen: settings.DriverSettings) -> bool:
    """False if there is no USB device that is surely this source's."""
    reset = DRIVERS[driver].reset_usb
    return bool(reset and resolve_name(reset)(chosen))


def open_source(driver: str, chosen: settings.DriverSettings, report: Report) -> Source:
    source: Source = resolve_name(DRIVERS[driver].source)(chosen, report)
    return source
