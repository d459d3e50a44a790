"""Error-rate curves as rows, for the textbook chains and for the real PRIME receiver."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridsniff.daemon.reports.plots import Panel, Series
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.lab import frame_loss, theory
from gridsniff.dsp.lab.chain import Chain
from gridsniff.dsp.lab.simulation import Count, simulate
from gridsniff.dsp.prime.phy.layout import BAND_HZ, RATE_HZ, SYMBOL, Scheme
from gridsniff.dsp.stream import Fields

_HOPELESS_BITS = 5_000_000  # spent on a point where no error is to be expected
_FRAME_BYTES, _FRAMES_AT_ONCE = 100, 50
PRIME_LINES: dict[str, Fields] = {
    "awgn": {},
    "multipath": {"echoes": ((40e-6, -3.0),)},
    "impulses": {"impulse_db": 20.0},
}


@dataclass(frozen=True)
class Effort:
    errors: int
    max_bits: int
    max_frames: int
    seed: int
    progress: Callable[[float], None]


def _rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.5g}")


def _row(label: str, ebn0_db: float, count: Count, exact: float | None) -> Fields:
    low, high = count.interval() if count.trials else (None, None)
    figures = {
        "ber": count.rate if count.trials else None,
        "theory": _rounded(exact),
        "ber_low": _rounded(low),
        "ber_high": _rounded(high),
    }
    return {"curve": label, "ebn0_db": round(ebn0_db, 4), **figures, "bits": count.trials, "errors": count.errors}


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
        yield _row(chain.label, ebn0_db, count, exact)


def snr_less_ebn0_db(scheme: Scheme) -> float:
    return 10 * math.log10(8 * scheme.symbol_bytes * RATE_HZ / SYMBOL / BAND_HZ)


def prime_curve(
    scheme: Scheme, detector: str, equaliser: str, channel: str, points_db: Sequence[float], effort: Effort
) -> Iterator[Fields]:
    """Stops at `errors` lost frames. Bit errors are counted in the frames whose header was read."""
    label = ", ".join([f"PRIME {scheme.name}", detector, f"{equaliser} equaliser", *[channel] * (channel != "awgn")])
    options = {
        "effort": 4.0 * (detector == "coherent"),
        "hard_decisions": detector == "hard",
        "slope_only": equaliser == "slope",
    }
    for ebn0_db in points_db:
        snr_db, sent, lost, wrong = ebn0_db + snr_less_ebn0_db(scheme), 0, 0, list[int]()
        while lost < effort.errors and sent < effort.max_frames:
            count, line = min(_FRAMES_AT_ONCE, effort.max_frames - sent), Impairments(snr_db, **PRIME_LINES[channel])
            result = frame_loss.measure(scheme, line, count, _FRAME_BYTES, effort.seed * 1_000_003 + sent, **options)
            sent, lost, wrong = sent + count, lost + count - result.delivered, wrong + result.bit_errors
            effort.progress(max(lost / effort.errors, sent / effort.max_frames))
        bits = Count(
            sum(wrong),
            8 * _FRAME_BYTES * len(wrong),
            max(1.0, float(np.var(wrong) / np.mean(wrong))) if any(wrong) else 1.0,
        )
        low, high = Count(lost, sent).interval()
        frames = {
            "frames": sent,
            "frames_lost": lost,
            "frame_loss": lost / sent,
            "frame_loss_low": _rounded(low),
            "frame_loss_high": _rounded(high),
        }
        yield _row(label, ebn0_db, bits, None) | {"snr_db": round(snr_db, 2), **frames}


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
