"""Naming a device on the command line, or taking it from the configuration."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon.cli.common import config_option
from gridsniff.daemon.cli.flags import with_options
from gridsniff.daemon.config.file import DEFAULT_PATH
from gridsniff.daemon.config.validation import checked, suggest
from gridsniff.daemon.node.config import load_config, with_defaults
from gridsniff.dsp.errors import InputError
from gridsniff.hw.drivers import DRIVERS
from gridsniff.hw.radios.settings import RadioSettings
from gridsniff.hw.settings import DriverSettings

_IMPLIED = {"links": "bitscope", "uri": "pluto", "address": "usrp", "device": "alsa"}
_TUNING = {"frequency", "uhf_channel"}
_OPTIONS = (
    config_option,
    click.option("--source", "name", help="Which of the configuration's sources. [default: the first]"),
    click.option(
        "--driver", type=click.Choice(list(DRIVERS)), help="Name the device here, with no configuration file."
    ),
    click.option("--link", "links", multiple=True, help="A BitScope's serial port; repeat for a relay."),
    click.option("--uri", help="A Pluto's, like ip:192.168.2.1."),
    click.option("--address", help="A USRP's, like 192.168.10.2."),
    click.option("--device", help="A sound card's, like hw:CARD=USB."),
    click.option("--rate", metavar="HZ", help="Samples a second. [default: the signal's usual one]"),
    click.option("--frequency", metavar="HZ", help="Where to tune a radio, like 920M."),
    click.option("--uhf-channel", metavar="N", help="In place of --frequency."),
    click.option("--gain", "gain_db", metavar="DB", help="A radio's gain."),
    click.option("--set", "others", multiple=True, metavar="KEY=VALUE", help="Any other key of the driver."),
)


def device_options(command: Callable[..., None]) -> Callable[..., None]:
    return with_options(_OPTIONS, command)


def choose_device(
    config_path: Path | None, name: str | None, given: dict[str, Any], signal: str | None
) -> tuple[str, DriverSettings]:
    """Options overrule the configuration's keys."""
    keys = {key: value for key, value in given.items() if value not in (None, ())}
    keys |= {key: value for key, _, value in (pair.partition("=") for pair in keys.pop("others", ()))}
    driver = keys.pop("driver", next((implied for key, implied in _IMPLIED.items() if key in keys), None))
    if driver is None or config_path:
        sources = {source.name: source for source in load_config(config_path or DEFAULT_PATH).sources}
        if name and name not in sources:
            raise InputError(f"the configuration has no source {name!r}; {suggest(name, sources)}")
        source = sources[name or next(iter(sources))]
        retuned = _TUNING if _TUNING & keys.keys() else None
        driver, keys = source.driver, source.settings.model_dump(exclude_unset=True, exclude=retuned) | keys
    model = DRIVERS[driver].settings
    return driver, checked(model, with_defaults(model, signal, keys), str)


def choose_radio(
    config_path: Path | None, name: str | None, given: dict[str, Any], signal: str | None
) -> tuple[str, RadioSettings]:
    driver, settings = choose_device(config_path, name, given, signal)
    if not isinstance(settings, RadioSettings):
        raise InputError(f"this takes a radio, not {driver}; give --driver pluto, usrp or bladerf")
    return driver, settings
