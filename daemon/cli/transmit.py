"""`gridsniff transmit`."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon.bench.transmitting import again_and_again, transmit
from gridsniff.daemon.cli.devices import choose_radio, device_options
from gridsniff.daemon.cli.recipes import recipe_options, take_recipe
from gridsniff.daemon.records.terminal import stop_event
from gridsniff.daemon.signals.generators import generate
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import SampleBlock
from gridsniff.dsp.units import parse_hz
from gridsniff.hw.captures.reader import open_capture


@click.command()
@click.argument("file", required=False)
@click.option("--format", "chosen_format", metavar="F", help="FILE's format, if its extension does not say.")
@click.option("--cyclic", is_flag=True, help="Repeat until Ctrl-C.")
@device_options
@recipe_options
def command(
    file: str | None,
    chosen_format: str | None,
    cyclic: bool,
    signal: str,
    config_path: Path | None,
    name: str | None,
    **given: Any,
) -> None:
    """Send FILE, or else a synthetic --signal, through a radio. Use a cable or a band that you may use.

    It needs --frequency, sends at the lowest power unless --gain says otherwise, and turns the transmitter off on exit.
    """
    if given["frequency"] is None and given["uhf_channel"] is None:
        raise InputError("say where to transmit with --frequency; it is never taken from a file or a configuration")
    if file == "-" and cyclic:
        raise InputError("standard input cannot be repeated; save it to a file first")
    rate_hz, gain_db = given["rate"] and parse_hz(given["rate"]), given["gain_db"]
    recipe = replace(take_recipe(given, rate_hz, None), for_radio=True)

    def make() -> Iterator[SampleBlock]:
        if file is None:
            yield from generate(signal, recipe).blocks
            return
        with open_capture(file, rate_hz=rate_hz, format=chosen_format) as capture:
            yield from capture.blocks()

    blocks = again_and_again(make) if cyclic else make()
    if not (first := list(islice(blocks, 1))):
        raise InputError("there is nothing to send")
    driver, settings = choose_radio(config_path, name, given | {"rate": first[0].rate_hz, "gain_db": None}, None)
    try:
        gain_db = None if gain_db is None else float(gain_db)
    except ValueError:
        raise InputError("--gain takes a number of decibels") from None
    transmit(driver, settings, gain_db, chain(first, blocks), stop_event())
