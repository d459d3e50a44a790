"""Designs, measures and plots a Pluto's FIR."""

from pathlib import Path

import numpy as np

from gridsniff.daemon.records.plots import Panel, Series, save_plot
from gridsniff.daemon.records.terminal import progress_bar, stop_event
from gridsniff.dsp.links import filter_design
from gridsniff.dsp.stream import Array
from gridsniff.hw.radios.pluto import Pluto
from gridsniff.hw.radios.pluto_fir import TAP_STEP, Fir, most_taps, wide_taps
from gridsniff.hw.radios.settings import PLUTO_LOWEST_PLAIN_HZ
from gridsniff.hw.radios.sweep import sweep


def design(
    band_hz: tuple[float, float], transition: float | None, ripple: float, attenuation: float, rate: float, into: str
) -> tuple[Fir, filter_design.Design]:
    decimation, counts = 4 if rate < PLUTO_LOWEST_PLAIN_HZ else 2, range(2 * TAP_STEP, most_taps(rate) + 1, TAP_STEP)
    made = filter_design.design(band_hz, transition, ripple, attenuation, rate * decimation, counts)
    wide = wide_taps(decimation, len(made.taps))
    fir = Fir(decimation, wide if into == "rx" else made.taps, wide if into == "tx" else made.taps)
    return fir, made


def _designed_db(fir: Fir, frequencies_hz: Array, rate_hz: float) -> Array:
    return filter_design.response_db(np.convolve(fir.transmit, fir.receive), frequencies_hz, rate_hz * fir.decimation)


def measure(pluto: Pluto, points: int, gain_db: float | None) -> Array:
    stop, measured = stop_event(), []
    pluto.start_receiving()
    pluto.start_sending(gain_db)
    with progress_bar("sweep") as progress:
        for point in sweep(pluto, np.linspace(0, 0.49 * pluto.rate_hz, points).tolist()):
            measured.append(point)
            progress(len(measured), points)
            if stop.is_set():
                break
    return np.array(measured)


def plot(path: Path, fir: Fir, rate_hz: float, measured: Array | None) -> None:
    grid_hz = np.linspace(0, rate_hz / 2, 2000)
    series = [Series(grid_hz / 1e3, _designed_db(fir, grid_hz, rate_hz), "designed")]
    series += [] if measured is None else [Series(measured[:, 0] / 1e3, measured[:, 1], "measured", "o")]
    save_plot(
        path,
        [Panel("Transmit and receive filters together", "Frequency (kHz)", "Gain (dB)", series, y_limits=(-110, 10))],
    )


def level_with_design(fir: Fir, measured: Array, rate: float) -> Array:
    """Shifts `measured` onto the design, which it returns at the same frequencies."""
    designed_db = _designed_db(fir, measured[:, 0], rate)
    top = designed_db > designed_db.max() - 3
    measured[:, 1] -= np.median((measured[:, 1] - designed_db)[top])  # the cable and the gains
    return designed_db
