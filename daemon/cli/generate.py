"""`gridsniff generate`."""

from itertools import chain, islice
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon.cli.common import HERTZ, PATH, RATE
from gridsniff.daemon.cli.recipes import recipe_options, take_recipe
from gridsniff.daemon.records.exports import Export, check_output
from gridsniff.daemon.records.files import writing
from gridsniff.daemon.records.terminal import progress_bar, tell
from gridsniff.daemon.signals import nights
from gridsniff.daemon.signals.generators import generate
from gridsniff.daemon.signals.recipe import Recipe
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.text import counted
from gridsniff.dsp.units import format_hz
from gridsniff.hw.captures.writer import open_writer, output_format

_FRAMES = (".jsonl", ".pcapng")


def _write_frames(out: Path, signal: str, recipe: Recipe) -> None:
    check_output(out, _FRAMES)
    frames = 0
    with Export(out, text_for) as export, progress_bar(out.name) as progress:
        for record in nights.generate_records(signal, recipe):
            export.write(record)
            frames += record["kind"] == "frame"
            if record["kind"] == "metrics":
                progress(record["offset_s"], recipe.seconds)
    tell(f"{out}: {counted(frames, 'frame')}")


@click.command()
@click.option(
    "--out",
    type=PATH,
    required=True,
    help="By extension: .sigmf-meta .wav .npy .csv .cf32 .sc16q11 ...; or a night of frames, as .jsonl or .pcapng.",
)
@click.option("--format", "chosen_format", metavar="F", help="In place of the extension; needed with --out -.")
@click.option("--rate", type=RATE, help="[default: the signal's usual one]")
@click.option("--center", type=HERTZ, help="For a power line: write complex samples about this frequency.")
@recipe_options
def command(
    out: Path, chosen_format: str | None, rate: float | None, center: float | None, signal: str, **given: Any
) -> None:
    """Write a synthetic signal to a file."""
    if out.suffix.lower() in _FRAMES and not chosen_format:
        _write_frames(out, signal, take_recipe(given, rate, center))
        return
    output_format(out, chosen_format)
    generated = generate(signal, take_recipe(given, rate, center))
    first = list(islice(generated.blocks, 1))  # mistakes show here, before the file is touched
    samples = 0
    with (
        writing(out),
        open_writer(out, chosen_format, f"Synthetic {signal}") as write,
        progress_bar(out.name) as progress,
    ):
        for block in chain(first, generated.blocks):
            write(block)
            samples += len(block.samples)
            progress(block.offset_s, generated.seconds)
    tell(f"{out}: {samples} samples at {format_hz(first[0].rate_hz if first else 0, 'S/s')}")
