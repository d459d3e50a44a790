"""`gridsniff ber`."""

import csv
import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon.bench import curves
from gridsniff.daemon.cli.common import PATH, json_option, number_type
from gridsniff.daemon.cli.flags import SignalFlags, with_options
from gridsniff.daemon.config.extras import require_extra
from gridsniff.daemon.records.exports import check_output
from gridsniff.daemon.records.files import writing
from gridsniff.daemon.records.plots import save_plot
from gridsniff.daemon.records.terminal import progress_bar
from gridsniff.daemon.signals.lab import Effort
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.lab.chain import CHANNELS, CODE_RATES
from gridsniff.dsp.stream import Fields

_MOST_POINTS = 1000


def _points(text: str) -> list[float]:
    try:
        parts = [float(part) for part in text.split(":")]
        first, last, step = parts * 2 + [1.0] if len(parts) == 1 else [*parts, 1.0] if len(parts) == 2 else parts
        if (
            -50 <= first <= last <= 100
            and step > 0
            and (count := math.floor((last - first) / step + 1e-9) + 1) <= _MOST_POINTS
        ):
            return [first + step * number for number in range(count)]
    except (ValueError, OverflowError):
        pass
    raise InputError(
        f"--ebn0 takes DB or FROM:TO:STEP, like 0:12:2: rising, from -50 to 100 dB, in up to {_MOST_POINTS} points"
    )


def _several(
    name: str, choices: tuple[str, ...], help: str | None = None
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        name, type=click.Choice(choices), multiple=True, default=choices[:1], show_default=True, help=help
    )


@click.command()
@click.option(
    "--modulation",
    "names",
    required=True,
    multiple=True,
    metavar="M",
    help="bpsk, qpsk, 8psk to 64psk, 4qam to 64qam, 2pam to 8pam; or a signal's scheme, like dbpsk_cc.",
)
@click.option("--ebn0", required=True, metavar="DB|FROM:TO:STEP", help="One point or a range, in dB.")
@click.option(
    "--rolloff",
    type=number_type("share", float, 0, 1),
    multiple=True,
    help="Of the root-raised-cosine filters. [default: 0.35]",
)
@click.option("--ofdm", multiple=True, metavar="NFFT:USED:CP", help="OFDM in place of a single carrier.")
@_several("--channel", CHANNELS, "What lies between sender and receiver.")
@_several("--equaliser", ("zf", "mmse", "none"), "For multipath.")
@_several("--code", tuple(CODE_RATES), "The error-correcting code.")
@_several("--decisions", ("soft", "hard"), "What the code's decoder gets.")
@partial(with_options, SignalFlags("LAB").options)
@click.option(
    "--errors",
    type=click.IntRange(1),
    default=200,
    show_default=True,
    help="Stop a point at this many errors, or lost frames.",
)
@click.option(
    "--max-bits", type=number_type("n", float, 1, 1e13), default=2e8, help="Or at this many bits. [default: 2e8]"
)
@click.option(
    "--max-frames",
    type=click.IntRange(1),
    default=1000,
    show_default=True,
    help="For a signal's scheme: or at this many frames.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="The same seed gives the same counts.")
@json_option
@click.option("--csv", "csv_path", type=PATH, help="Also write the rows here.")
@click.option("--plot", type=PATH, metavar="PNG", help="Also draw every curve here.")
def command(
    names: tuple[str, ...],
    ebn0: str,
    errors: int,
    max_bits: float,
    max_frames: int,
    seed: int,
    as_json: bool,
    csv_path: Path | None,
    plot: Path | None,
    **chosen: Any,
) -> None:
    """Simulate error rate against Eb/N0, beside theory. Repeat an option to get a curve for each value."""
    points_db, rows = _points(ebn0), list[Fields]()
    for path, suffix in ((csv_path, ".csv"), (plot, ".png")):
        if path:
            check_output(path, (suffix,))
    if plot:
        require_extra("matplotlib", "plot")
    with progress_bar("simulating") as progress:
        effort = Effort(
            errors,
            int(max_bits),
            max_frames,
            seed,
            lambda done: progress(len(rows) + min(done, 1), len(wanted) * len(points_db)),
        )
        wanted = [
            curve
            for listed in names
            for name in listed.lower().split(",")
            for curve in curves.curves_for(name, points_db, effort, chosen)
        ]
        for row in (row for curve in wanted for row in curve):
            if not as_json and (not rows or rows[-1]["curve"] != row["curve"]):
                print(row["curve"])
            print(json.dumps(row) if as_json else curves.row_words(row), flush=True)
            rows.append(row)
    if csv_path:
        with writing(csv_path), csv_path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
            writer.writeheader()
            writer.writerows(rows)
    if plot:
        save_plot(plot, [curves.curves_panel(rows)])
