"""`gridsniff scan`."""

import json
import sys
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon.cli.common import SECONDS, json_option
from gridsniff.daemon.cli.devices import choose_radio, device_options
from gridsniff.daemon.records.terminal import progress_bar, report, tell
from gridsniff.daemon.signals.isdbt import SIGNAL, scanning
from gridsniff.dsp.isdbt.tuning import UHF_CHANNELS
from gridsniff.hw.drivers import open_source


@click.command()
@click.option(
    "--region",
    type=click.Choice(list(UHF_CHANNELS)),
    default="americas",
    show_default=True,
    help="Whose channel numbers.",
)
@click.option("--from", "first", type=int, help="The first UHF channel. [default: the region's]")
@click.option("--to", "last", type=int, help="The last.")
@click.option("--seconds", type=SECONDS, default=4, show_default=True, help="How long to wait for a broadcast's name.")
@json_option
@device_options
def command(
    region: str,
    first: int | None,
    last: int | None,
    seconds: float,
    as_json: bool,
    config_path: Path | None,
    name: str | None,
    **device: Any,
) -> None:
    """List the ISDB-T broadcasts that a radio hears on the UHF channels."""
    channels, found = range(first or UHF_CHANNELS[region][0], (last or UHF_CHANNELS[region][-1]) + 1), 0
    tunings = {
        channel: choose_radio(config_path, name, device | {"uhf_channel": channel, "region": region}, "isdbt")
        for channel in channels
    }
    SIGNAL.compile()
    with progress_bar("UHF") as progress:
        for channel, (driver, settings) in tunings.items():
            progress(channel - channels[0], len(channels))
            if metrics := scanning.listen(open_source(driver, settings, report), seconds):
                found += 1
                row = {"uhf_channel": channel, "frequency_hz": round(settings.center_hz), **metrics}
                print(json.dumps(row) if as_json else scanning.row_words(row), flush=True)
    tell(f"{found} broadcasts on {len(channels)} channels")
    sys.exit(0 if found else 1)
