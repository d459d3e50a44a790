"""Error-rate curves as rows: the textbook chains, and the signals' real receivers."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from gridsniff.daemon.records.plots import Panel, Series
from gridsniff.daemon.records.text import figure
from gridsniff.daemon.signals.lab import Effort, Lab, curve_row
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.dsp.blocks.constellations import constellation
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.lab import theory
from gridsniff.dsp.lab.chain import Chain, Ofdm
from gridsniff.dsp.lab.simulation import simulate
from gridsniff.dsp.stream import Fields

_HOPELESS_BITS = 5_000_000  # spent on a point where no error is to be expected


def textbook_curve(chain: Chain, points_db: Sequence[float], effort: Effort) -> Iterator[Fields]:
    random, clean = np.random.default_rng(effort.seed), False
    for ebn0_db in points_db:
        exact = theory.exact_ber(chain, ebn0_db)
        hopeless = clean if exact is None else exact * effort.max_bits < 0.1
        count = simulate(
            chain,
            ebn0_db,
            effort.errors,
            min(effort.max_bits, _HOPELESS_BITS) if hopeless else effort.max_bits,
            random,
            effort.progress,
        )
        clean = not count.errors
        yield curve_row(chain.label, ebn0_db, count, exact)


def _ofdm(text: str) -> Ofdm:
    parts = text.split(":")
    if len(parts) not in (2, 3) or not all(part.isdecimal() for part in parts):
        raise InputError("--ofdm takes NFFT:USED:CP, like 64:48:16")
    return Ofdm(*map(int, parts))


def curves_for(name: str, points_db: list[float], effort: Effort, chosen: Fields) -> list[Iterator[Fields]]:
    """One for each combination of the repeated options."""
    labs: list[Lab] = [lab for signal in SIGNALS.values() if (lab := signal.part("curves", "LAB"))]
    if lab := next((lab for lab in labs if name in lab.schemes), None):
        return lab.curves(name, points_db, effort, chosen)
    waveforms = [{"rolloff": rolloff} for rolloff in chosen["rolloff"] or [0.35] * (not chosen["ofdm"])] + [
        {"ofdm": _ofdm(text)} for text in chosen["ofdm"]
    ]
    combinations = product(waveforms, chosen["code"], chosen["decisions"], chosen["channel"], chosen["equaliser"])
    chains = [
        Chain(constellation(name), code, decisions, channel, equaliser, **waveform)
        for waveform, code, decisions, channel, equaliser in combinations
    ]
    return [textbook_curve(chain, points_db, effort) for chain in {chain.label: chain for chain in chains}.values()]


def row_words(row: Fields) -> str:
    words = (
        f"{row['ebn0_db']:>6.2f} dB  BER {figure(row['ber'], '.3e')} ({figure(row['ber_low'], '.2e')} to "
        f"{figure(row['ber_high'], '.2e')})"
    )
    if "frames" in row:
        return f"{words}  SNR {row['snr_db']:.1f} dB  {row['frames_lost']} of {row['frames']} frames lost"
    return f"{words}  theory {figure(row['theory'], '.3e')}  {row['errors']} errors in {row['bits']} bits"


def curves_panel(rows: list[Fields]) -> Panel:
    """A point with no errors has no place on a logarithmic axis, and is left out."""
    series, frames_shown = [], {"frame_loss" in row for row in rows}
    for colour, label in enumerate(dict.fromkeys(row["curve"] for row in rows)):
        own = [row for row in rows if row["curve"] == label]
        key = "frame_loss" if "frame_loss" in own[0] else "ber"
        seen = (
            np.array([[row[name] for name in ("ebn0_db", key, f"{key}_low", f"{key}_high")] for row in own if row[key]])
            .reshape(-1, 4)
            .T
        )
        exact = np.array([[row["ebn0_db"], row["theory"]] for row in own if row["theory"]]).reshape(-1, 2).T
        band = np.minimum(seen[2], seen[1]), np.maximum(seen[3], seen[1])
        series.append(Series(seen[0], seen[1], label, "o" if exact.size else "o-", colour, band))
        series += [Series(exact[0], exact[1], None, "-", colour)] * bool(exact.size)
    lowest = min((float(one.y.min()) for one in series if one.band and one.y.size), default=1e-6)
    what = " or ".join("Frame loss" if is_frames else "Bit error rate" for is_frames in sorted(frames_shown))
    title = "Simulated, with 95 % intervals" + "; plain lines are exact theory" * any(row["theory"] for row in rows)
    return Panel(title, "Eb/N0 (dB)", f"{what} (share)", series, y_limits=(lowest / 10, 1.2), logarithmic=True)
