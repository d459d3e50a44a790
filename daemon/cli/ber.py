"""`gridsniff ber`."""

import csv
import json
import math
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon import curves
from gridsniff.daemon.cli.common import PATH, json_option, number_type, progress_bar
from gridsniff.daemon.extras import require_extra
from gridsniff.daemon.reports.exports import check_output
from gridsniff.daemon.reports.frames import figure
from gridsniff.daemon.reports.plots import save_plot
from gridsniff.dsp.blocks.constellations import constellation
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.lab.chain import CHANNELS, CODE_RATES, Chain, Ofdm
from gridsniff.dsp.prime.phy.layout import SCHEMES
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


def _ofdm(text: str) -> Ofdm:
    parts = text.split(":")
    if len(parts) not in (2, 3) or not all(part.isdecimal() for part in parts):
        raise InputError("--ofdm takes NFFT:USED:CP, like 64:48:16")
    return Ofdm(*map(int, parts))


def _curves(name: str, points_db: list[float], effort: curves.Effort, chosen: dict[str, Any]) -> list[Iterator[Fields]]:
    """One for each combination of the repeated options."""
    if name in SCHEMES:
        if "rayleigh" in chosen["channel"] or chosen["ofdm"] or chosen["code"] != ("none",):
            raise InputError(
                "a PRIME scheme has its own waveform and code, and a line does not fade: drop --ofdm, --code and rayleigh"
            )
        variants = product(chosen["detector"], chosen["prime_equaliser"], chosen["channel"])
        return [
            curves.prime_curve(SCHEMES[name], detector, equaliser, channel, points_db, effort)
            for detector, equaliser, channel in variants
        ]
    waveforms = [{"rolloff": rolloff} for rolloff in chosen["rolloff"] or [0.35] * (not chosen["ofdm"])] + [
        {"ofdm": _ofdm(text)} for text in chosen["ofdm"]
    ]
    combinations = product(waveforms, chosen["code"], chosen["decisions"], chosen["channel"], chosen["equaliser"])
    chains = [
        Chain(constellation(name), code, decisions, channel, equaliser, **waveform)
        for waveform, code, decisions, channel, equaliser in combinations
    ]
    return [
        curves.textbook_curve(chain, points_db, effort) for chain in {chain.label: chain for chain in chains}.values()
    ]


def _words(row: Fields) -> str:
    words = (
        f"{row['ebn0_db']:>6.2f} dB  BER {figure(row['ber'], '.3e')} ({figure(row['ber_low'], '.2e')} to "
        f"{figure(row['ber_high'], '.2e')})"
    )
    if "frames" in row:
        return f"{words}  SNR {row['snr_db']:.1f} dB  {row['frames_lost']} of {row['frames']} frames lost"
    return f"{words}  theory {figure(row['theory'], '.3e')}  {row['errors']} errors in {row['bits']} bits"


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
    help="bpsk, qpsk, 8psk to 64psk, 4qam to 64qam, 2pam to 8pam; or a PRIME scheme, like dbpsk_cc.",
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
@_several("--code", tuple(CODE_RATES))
@_several("--decisions", ("soft", "hard"), "What the code's decoder gets.")
@_several("--detector", ("coherent", "soft", "hard"), "PRIME: iterative, or differential with soft or hard decisions.")
@_several("--prime-equaliser", ("channel", "slope"), "PRIME: correct each carrier, or only the delay.")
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
    "--max-frames", type=click.IntRange(1), default=1000, show_default=True, help="PRIME: or at this many frames."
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
        effort = curves.Effort(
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
            for curve in _curves(name, points_db, effort, chosen)
        ]
        for row in (row for curve in wanted for row in curve):
            if not as_json and (not rows or rows[-1]["curve"] != row["curve"]):
                print(row["curve"])
            print(json.dumps(row) if as_json else _words(row), flush=True)
            rows.append(row)
    if csv_path:
        with csv_path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
            writer.writeheader()
            writer.writerows(rows)
    if plot:
        save_plot(plot, [curves.curves_panel(rows)])
