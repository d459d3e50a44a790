"""Naming a device on the command line, or taking it from the configuration."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon.config import load_config
from gridsniff.daemon.config_file import DEFAULT_PATH
from gridsniff.daemon.validation import checked, suggest
from gridsniff.dsp.errors import InputError
from gridsniff.hw.drivers import DRIVERS
from gridsniff.hw.settings import DriverSettings

_OPTIONS = (
    click.option(
        "--driver", type=click.Choice(list(DRIVERS)), help="Name the device here, with no configuration file."
    ),
    click.option("--link", "links", multiple=True, help="A BitScope's serial port; repeat for a relay."),
    click.option("--rate", metavar="HZ"),
    click.option("--set", "others", multiple=True, metavar="KEY=VALUE", help="Any other key of the driver."),
)


def device_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def choose_device(config_path: Path | None, name: str | None, given: dict[str, Any]) -> tuple[str, DriverSettings]:
    """Options overrule the configuration's keys."""
    keys = {key: value for key, value in given.items() if value not in (None, ())}
    keys |= {key: value for key, _, value in (pair.partition("=") for pair in keys.pop("others", ()))}
    driver = keys.pop("driver", "bitscope" if "links" in keys else None)
    if driver is None or config_path:
        sources = {source.name: source for source in load_config(config_path or DEFAULT_PATH).sources}
        if name and name not in sources:
            raise InputError(f"the configuration has no source {name!r}; {suggest(name, sources)}")
        source = sources[name or next(iter(sources))]
        driver, keys = source.driver, source.settings.model_dump(exclude_unset=True) | keys
    return driver, checked(DRIVERS[driver].settings, keys, str)
