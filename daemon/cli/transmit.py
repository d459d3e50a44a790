"""`gridsniff transmit`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

import click
import numpy as np

from gridsniff.daemon.cli.common import stop_event, tell
from gridsniff.daemon.cli.devices import choose_radio, device_options
from gridsniff.daemon.cli.recipes import recipe_options, take_recipe
from gridsniff.daemon.generators import GENERATORS
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.prime.tuning import channel_hz
from gridsniff.dsp.stream import SampleBlock
from gridsniff.dsp.units import format_hz, parse_hz
from gridsniff.hw.captures.reader import open_capture
from gridsniff.hw.drivers import open_radio
from gridsniff.hw.radios.radio import Radio

_LOWEST_HZ = 30e6  # below it, a board's output could be wired to the mains
_PIECE = 1 << 15
_KEPT_SAMPLES = 1 << 23


def _again_and_again(make: Callable[[], Iterator[SampleBlock]]) -> Iterator[SampleBlock]:
    """A short signal is kept in memory; a long one is made afresh each time."""
    kept, size = [], 0
    for block in make():
        if (size := size + len(block.samples)) <= _KEPT_SAMPLES:
            kept.append(block)
        yield block
    while size:
        yield from kept if size <= _KEPT_SAMPLES else make()


def _send(radio: Radio, blocks: Iterator[SampleBlock], resampler: Resampler | None, stop: threading.Event) -> None:
    for block in blocks:
        samples = block.samples.astype(np.complex64, copy=False)
        for start in range(0, len(samples), _PIECE):
            if stop.is_set():
                return
            piece = samples[start : start + _PIECE]
            radio.send(resampler.process(piece) if resampler else piece)
    if resampler:
        radio.send(resampler.flush())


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
    recipe = take_recipe(given, rate_hz or (1e6 if signal == "prime" else None), channel_hz(given["channel"]))

    def make() -> Iterator[SampleBlock]:
        if file is None:
            yield from GENERATORS[signal](recipe).blocks
            return
        with open_capture(file, rate_hz=rate_hz, format=chosen_format) as capture:
            yield from capture.blocks()

    blocks = _again_and_again(make) if cyclic else make()
    if not (first := list(islice(blocks, 1))):
        raise InputError("there is nothing to send")
    driver, settings = choose_radio(config_path, name, given | {"rate": first[0].rate_hz, "gain_db": None}, "am")
    if settings.tuned_hz < _LOWEST_HZ:
        raise InputError("gridsniff does not transmit below 30 MHz: on a power line it only listens")
    try:
        gain_db = None if gain_db is None else float(gain_db)
    except ValueError:
        raise InputError("--gain takes a number of decibels") from None
    stop = stop_event()
    with closing(open_radio(driver, settings)) as radio:
        true_hz = radio.start_sending(gain_db)
        power = "its lowest power" if gain_db is None else f"a gain of {gain_db:g} dB"
        tell(f"sending on {format_hz(settings.tuned_hz)} at {format_hz(true_hz, 'S/s')}, with {power}")
        differs = abs(true_hz / settings.rate - 1) > 2e-6
        resampler = Resampler(settings.rate, true_hz, 0.42 * min(settings.rate, true_hz)) if differs else None
        _send(radio, chain(first, blocks), resampler, stop)
    tell("the transmitter is off")
