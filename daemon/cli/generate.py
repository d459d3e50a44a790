"""`gridsniff generate`."""

from itertools import chain, islice
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon.cli.common import HERTZ, PATH, RATE
from gridsniff.daemon.cli.recipes import recipe_options, take_recipe
from gridsniff.daemon.records.terminal import progress_bar, tell
from gridsniff.daemon.signals.generators import generate
from gridsniff.dsp.units import format_hz
from gridsniff.hw.captures.writer import open_writer, output_format


@click.command()
@click.option("--out", type=PATH, required=True, help="By extension: .sigmf-meta .wav .npy .csv .cf32 .sc16q11 ...")
@click.option("--format", "chosen_format", metavar="F", help="In place of the extension; needed with --out -.")
@click.option("--rate", type=RATE, help="[default: the signal's usual one]")
@click.option("--center", type=HERTZ, help="For a power line: write complex samples about this frequency.")
@recipe_options
def command(
    out: Path, chosen_format: str | None, rate: float | None, center: float | None, signal: str, **given: Any
) -> None:
    """Write a synthetic signal to a file."""
    output_format(out, chosen_format)
    generated = generate(signal, take_recipe(given, rate, center))
    first = list(islice(generated.blocks, 1))  # mistakes show here, before the file is touched
    samples = 0
    with open_writer(out, chosen_format, f"Synthetic {signal}") as write, progress_bar(out.name) as progress:
        for block in chain(first, generated.blocks):
            write(block)
            samples += len(block.samples)
            progress(block.offset_s, generated.seconds)
    tell(f"{out}: {samples} samples at {format_hz(first[0].rate_hz if first else 0, 'S/s')}")
