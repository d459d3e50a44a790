"""The table of drivers. A driver's module is imported only when it is opened."""

from dataclasses import dataclass
from functools import partial
from pkgutil import resolve_name

from gridsniff.hw import settings
from gridsniff.hw.radios.radio import Radio, RadioSource
from gridsniff.hw.radios.settings import BladeRfSettings, PlutoSettings, RadioSettings, UsrpSettings
from gridsniff.hw.source import Assembler, RawSource, Report, Source


@dataclass(frozen=True)
class Driver:
    settings: type[settings.DriverSettings]
    opener: str  # makes a Source or, for a radio, a Radio
    reset_usb: str | None = None
    halves: tuple[str, str] | None = None  # make a RawSource and its Assembler, where the service parts them


DRIVERS = {
    "bitscope": Driver(
        settings.BitScopeSettings,
        "gridsniff.hw.bitscope.source:BitScopeSource",
        "gridsniff.hw.bitscope.source:reset_usb",
        ("gridsniff.hw.bitscope.source:RawScopes", "gridsniff.hw.bitscope.assembler:Assembler"),
    ),
    "pluto": Driver(PlutoSettings, "gridsniff.hw.radios.pluto:Pluto", "gridsniff.hw.radios.pluto:reset_usb"),
    "usrp": Driver(UsrpSettings, "gridsniff.hw.radios.usrp:Usrp"),
    "bladerf": Driver(BladeRfSettings, "gridsniff.hw.radios.bladerf:BladeRf", "gridsniff.hw.radios.bladerf:reset_usb"),
    "alsa": Driver(settings.AlsaSettings, "gridsniff.hw.streams.alsa:SoundCard"),
    "command": Driver(settings.CommandSettings, "gridsniff.hw.streams.command:Program"),
    "file": Driver(settings.FileSettings, "gridsniff.hw.captures.playback:Playback"),
}


def reset_device(driver: str, chosen: settings.DriverSettings) -> bool:
    """False if there is no USB device that is surely this source's."""
    reset = DRIVERS[driver].reset_usb
    return bool(reset and resolve_name(reset)(chosen))


def open_radio(driver: str, chosen: RadioSettings) -> Radio:
    radio: Radio = resolve_name(DRIVERS[driver].opener)(chosen)
    return radio


def open_source(driver: str, chosen: settings.DriverSettings, report: Report) -> Source:
    if isinstance(chosen, RadioSettings):
        return RadioSource(partial(open_radio, driver, chosen), chosen, report)
    source: Source = resolve_name(DRIVERS[driver].opener)(chosen, report)
    return source


def open_raw_source(driver: str, chosen: settings.DriverSettings, report: Report) -> RawSource | None:
    halves = DRIVERS[driver].halves
    return resolve_name(halves[0])(chosen, report) if halves else None


def make_assembler(driver: str, chosen: settings.DriverSettings) -> Assembler | None:
    halves = DRIVERS[driver].halves
    return resolve_name(halves[1])(chosen) if halves else None
