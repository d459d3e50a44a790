"""The table of drivers. A driver's module is imported only when it is opened."""

from dataclasses import dataclass
from pkgutil import resolve_name

from gridsniff.hw import settings
from gridsniff.hw.source import Report, Source


@dataclass(frozen=True)
class Driver:
    settings: type[settings.DriverSettings]
    source: str


DRIVERS = {
    "bitscope": Driver(settings.BitScopeSettings, "gridsniff.hw.bitscope.source:BitScopeSource"),
    "file": Driver(settings.FileSettings, "gridsniff.hw.captures.playback:Playback"),
}


def open_source(driver: str, chosen: settings.DriverSettings, report: Report) -> Source:
    source: Source = resolve_name(DRIVERS[driver].source)(chosen, report)
    return source
