"""The SNR at which a tenth of 100-byte frames is lost, on several lines, with real synchronisation."""

from dataclasses import replace

import numpy as np

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.phy.params import ALL_SCHEMES
from gridsniff.dsp.sim.prime_trials import measure
from tests.benchmarks import KNOWN_CHANNEL_DB, conclude, false_frames, heading, row
from tests.support import lines

FRAMES = 600
WHITE = Impairments(clock_ppm=60)
TURNS = (0, 9 / 16, 0.25, 0.5, 0.81)
tally = {"frames": 0, "wrong but ok": 0, "false": 0}


def direct(line, **options):
    return lambda scheme, snr: measure(scheme, replace(line, snr_db=snr), FRAMES, **options)


def relayed(scheme, snr):
    sent = lines.frames(FRAMES, [scheme], 100, start_s=1.0)
    return lines.through_relay(sent, lines.units(4), replace(WHITE, snr_db=snr))[0]


def loss(trial, scheme, snr):
    result = trial(scheme, snr)
    tally["frames"] += result.sent
    tally["wrong but ok"] += result.wrong_but_ok
    tally["false"] += false_frames(result)
    return result.loss


def median_loss(scheme, snr, turns):
    return np.median([loss(direct(WHITE, seed=seed, turn=turn), scheme, snr) for seed, turn in enumerate(turns, 1)])


def threshold(trial, scheme, start):
    """Steps until 10 % is bracketed, then interpolates the logarithm of the loss."""
    snr, step, before = start, 0.5, loss(trial, scheme, start)
    direction = 1 if before > 0.1 else -1
    while snr < 36:
        step = 2.0 if before > 0.8 or snr > start + 6 else 0.5
        after = loss(trial, scheme, snr + direction * step)
        if (after > 0.1) != (before > 0.1):
            return snr + direction * step * np.log(0.1 / max(before, 1e-3)) / np.log(
                max(after, 1e-3) / max(before, 1e-3)
            )
        snr, before = snr + direction * step, after
    return np.inf


def show(name, values, phy_type=".1f"):
    row(name, *(format(value, phy_type) if value < np.inf else "over 36" for value in values))
    return np.array(values)


def thresholds(name, trial, starts):
    return show(
        name, [threshold(trial, scheme, start) for scheme, start in zip(lines.ALL_SCHEMES, starts, strict=True)]
    )


heading("SNR for 10 % loss, dB", *(scheme.name for scheme in lines.ALL_SCHEMES))
textbook = show("Textbook receiver, perfect timing", [scheme.textbook_snr_db for scheme in lines.ALL_SCHEMES])
known = show("Known channel, perfect timing", KNOWN_CHANNEL_DB)
cheap = thresholds("gridsniff, `effort = 0`", direct(WHITE, effort=0), textbook)
full = thresholds("gridsniff", direct(WHITE), known)
relay = thresholds("gridsniff, four 8-bit scopes in relay", relayed, known)
at_target = show(
    "Loss at the known channel's + 0.3 dB, with a steady turn",
    [median_loss(s, k + 0.3, TURNS) for s, k in zip(lines.ALL_SCHEMES, known, strict=True)],
    ".1%",
)
any_phase = thresholds("A random common phase", direct(WHITE, turn=None), known + 0.5)
for name, line in (
    ("Echo of -6 dB at 40 µs", replace(WHITE, echoes=((40e-6, -6),))),
    ("Tones of -6 dB at 59.3 and 80.1 kHz", replace(WHITE, tones=((59.3e3, -6), (80.1e3, -6)))),
    ("Impulses of +20 dB every 10 ms", replace(WHITE, impulse_db=20)),
):
    thresholds(f"{name}, `effort = 0`", direct(line, effort=0), textbook + 1)
    thresholds(name, direct(line), known + 1)
heading("Type B, SNR for 10 % loss, dB", *ALL_SCHEMES)
for name, effort in (("`effort = 0`", 0), ("gridsniff", 4)):
    trial = direct(WHITE, frame_type="B", effort=effort)
    show(name, [threshold(trial, scheme, scheme.textbook_snr_db - effort / 3) for scheme in ALL_SCHEMES.values()])
robust = median_loss(ALL_SCHEMES["dbpsk_robust"], -2.5, TURNS)
print(f"\nRobust DBPSK loses {robust:.1%} at -2.5 dB\n{tally}")

heading("True SNR, dB", "Mean error", "Worst error")
worst = 0
for snr in range(5, 31, 5):
    found = [
        frame
        for scheme in lines.ALL_SCHEMES
        for turn in (9 / 16, None)
        for frame in measure(scheme, Impairments(snr, clock_ppm=100), 25, turn=turn).frames
    ]
    errors = np.array([frame["quality"]["snr_db"] - snr for frame in found])
    worst = max(worst, np.abs(errors).max())
    row(snr, f"{errors.mean():+.2f}", f"{np.abs(errors).max():.1f}")
conclude(
    cheap_pass_within_1_db_of_the_textbook=(cheap - textbook).max() <= 1,
    at_most_a_tenth_lost_near_the_known_channel=at_target.max() <= 0.1,
    a_random_phase_is_no_worse_than_the_textbook=(any_phase <= textbook).all(),
    robust_dbpsk_works_at_minus_2_5_db=robust <= 0.1,
    relay_costs_under_half_a_db=(relay - full).max() < 0.5,
    no_wrong_frame_marked_ok=not tally["wrong but ok"],
    snr_within_1_db=worst <= 1 + 1e-9,
)
