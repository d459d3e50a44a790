"""`gridsniff filter`."""

import json
from contextlib import closing
from pathlib import Path

import click

from gridsniff.daemon.bench import pluto_filter
from gridsniff.daemon.cli.common import DECIBELS, HERTZ, PATH, RATE, json_option, number_type
from gridsniff.daemon.config.extras import require_extra
from gridsniff.daemon.config.validation import checked
from gridsniff.daemon.records.files import writing
from gridsniff.daemon.records.terminal import tell
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.units import format_hz, parse_hz
from gridsniff.hw.radios.pluto import Pluto
from gridsniff.hw.radios.settings import PlutoSettings

_HIGHEST_RATE_HZ = 61.44e6


def _band(text: str, rate_hz: float) -> tuple[float, float]:
    low, _, high = text.rpartition(":")
    band_hz = parse_hz(low or "0"), parse_hz(high)
    if not 0 <= band_hz[0] < band_hz[1] < rate_hz / 2 or rate_hz > _HIGHEST_RATE_HZ:
        raise InputError("--pass must rise and end below half of --rate, which is 61.44M at most")
    return band_hz


@click.command()
@click.option("--rate", type=RATE, default="3M", show_default=True, help="Samples a second.")
@click.option("--pass", "band", required=True, metavar="[LOW:]HIGH", help="The pass band, like 400k or 200k:500k.")
@click.option("--transition", type=RATE, help="From pass band to stop band. [default: the least that the taps allow]")
@click.option(
    "--ripple", type=number_type("db", float, 0.001, 10), default=0.5, show_default=True, help="In the pass band."
)
@click.option(
    "--attenuation", type=number_type("db", float, 10, 85), default=60, show_default=True, help="In the stop band."
)
@click.option(
    "--into",
    type=click.Choice(["rx", "tx", "both"]),
    default="rx",
    show_default=True,
    help="Which side of the Pluto gets it.",
)
@click.option("--out", type=PATH, help="Save the filter, for a source's key fir.")
@click.option("--uri", help="Load the filter into this Pluto.")
@click.option("--measure", is_flag=True, help="Then sweep a tone over a cable from TX to RX; needs --frequency.")
@click.option("--frequency", type=HERTZ, help="Where to tune for --measure.")
@click.option("--gain", type=DECIBELS, help="The transmitter's, like -20. [default: the lowest]")
@click.option("--rx-gain", type=DECIBELS, default=30, show_default=True, help="The receiver's.")
@click.option("--points", type=click.IntRange(2, 2000), default=60, show_default=True, help="Of the sweep.")
@click.option("--plot", type=PATH, metavar="PNG", help="Draw the design, and the measurement over it.")
@json_option
def command(
    rate: float,
    band: str,
    transition: float | None,
    ripple: float,
    attenuation: float,
    into: str,
    out: Path | None,
    uri: str | None,
    measure: bool,
    frequency: float | None,
    gain: float | None,
    rx_gain: float,
    points: int,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Design a FIR of up to 128 taps for the Pluto; optionally load it, measure it and plot both."""
    if measure and not (uri and frequency):
        raise InputError("--measure transmits, so it needs --uri and --frequency")
    if plot:
        require_extra("matplotlib", "plot")
    fir, design = pluto_filter.design(_band(band, rate), transition, ripple, attenuation, rate, into)
    tell(
        f"{len(design.taps)} taps: transition {format_hz(round(design.transition_hz, -3))}, "
        f"ripple {design.ripple_db:.2f} dB, attenuation {design.attenuation_db:.1f} dB"
    )
    if out:
        with writing(out):
            out.write_text(fir.text())
    elif not (uri or plot):
        print(fir.text(), end="")
    measured = None
    if uri:
        keys = {
            "uri": uri,
            "rate": rate,
            "frequency": frequency or 1e9,
            "gain_db": rx_gain,
            "bandwidth": max(5e6, rate),
        }
        with closing(Pluto(checked(PlutoSettings, keys, str), fir.text())) as pluto:
            tell(f"loaded into {uri}")
            measured = pluto_filter.measure(pluto, points, gain) if measure else None
    if measured is not None:
        designed_db = pluto_filter.level_with_design(fir, measured, rate)
        for (hertz, level_db), wanted_db in zip(measured.tolist(), designed_db.tolist(), strict=True):
            row = {"frequency_hz": round(hertz), "measured_db": round(level_db, 2), "designed_db": round(wanted_db, 2)}
            print(
                json.dumps(row)
                if as_json
                else f"{hertz:>10.0f} Hz  measured {level_db:>7.2f} dB  designed {wanted_db:>7.2f} dB"
            )
    if plot:
        pluto_filter.plot(plot, fir, rate, measured)
