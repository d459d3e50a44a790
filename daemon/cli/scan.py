"""`gridsniff scan`."""

import json
import sys
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon.cli.common import SECONDS, json_option, progress_bar, tell
from gridsniff.daemon.cli.devices import choose_radio, device_options, report
from gridsniff.daemon.reports.frames import figure
from gridsniff.daemon.reports.lines import tmcc_words
from gridsniff.dsp import warm_up
from gridsniff.dsp.isdbt.decoder import IsdbtDecoder
from gridsniff.dsp.isdbt.tuning import UHF_CHANNELS, uhf_hz
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable
from gridsniff.hw.drivers import open_source
from gridsniff.hw.source import Source

_LOOK_S = 0.25


def _listen(source: Source, seconds: float) -> Fields | None:
    decoder = IsdbtDecoder()
    with closing(source.blocks()) as blocks:
        for block in blocks:
            decoder.feed(block)
            if block.offset_s > seconds or decoder.has_names or (block.offset_s > _LOOK_S and not decoder.has_signal):
                break
    metrics = decoder.take_metrics()
    return metrics if metrics["locked"] else None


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
    warm_up.isdbt()
    with progress_bar("UHF") as progress:
        for channel, (driver, settings) in tunings.items():
            progress(channel - channels[0], len(channels))
            if metrics := _listen(open_source(driver, settings, report), seconds):
                found += 1
                frequency_hz, names = (
                    round(uhf_hz(channel, region)),
                    ", ".join(service["name"] for service in metrics["services"]),
                )
                words = f"{channel:>3} {frequency_hz / 1e6:.3f} MHz  MER {figure(metrics['mer_db']):>4} dB  "
                words += f"{names or '-'}  ({tmcc_words(metrics['tmcc'])})"
                print(
                    json.dumps({"uhf_channel": channel, "frequency_hz": frequency_hz, **metrics})
                    if as_json
                    else printable(words),
                    flush=True,
                )
    tell(f"{found} broadcasts on {len(channels)} channels")
    sys.exit(0 if found else 1)
