"""The SNR at which a tenth of 100-byte frames is lost, on several lines, with real synchronisation."""

from dataclasses import replace

import numpy as np

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.frame_loss import measure
from tests.benchmarks import KNOWN_CHANNEL_DB, conclude, false_frames, heading, row
from tests.support import lines

FRAMES = 600
WHITE = Impairments(clock_ppm=60)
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


def show(name, values, form=".1f"):
    row(name, *(format(value, form) if value < np.inf else "over 36" for value in values))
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
    "Loss at the known channel's + 0.7 dB",
    [loss(direct(WHITE, seed=1), s, k + 0.7) for s, k in zip(lines.ALL_SCHEMES, known, strict=True)],
    ".1%",
)
for name, line in (
    ("Echo of -6 dB at 40 µs", replace(WHITE, echoes=((40e-6, -6),))),
    ("Tones of -6 dB at 59.3 and 80.1 kHz", replace(WHITE, tones=((59.3e3, -6), (80.1e3, -6)))),
    ("Impulses of +20 dB every 10 ms", replace(WHITE, impulse_db=20)),
):
    thresholds(f"{name}, `effort = 0`", direct(line, effort=0), textbook + 1)
    thresholds(name, direct(line), known + 1)
print(f"\n{tally}")

heading("True SNR, dB", "Mean error", "Worst error")
worst = 0
for snr in range(5, 31, 5):
    found = [
        frame for scheme in lines.ALL_SCHEMES for frame in measure(scheme, Impairments(snr, clock_ppm=100), 50).frames
    ]
    errors = np.array([frame["quality"]["snr_db"] - snr for frame in found])
    worst = max(worst, np.abs(errors).max())
    row(snr, f"{errors.mean():+.2f}", f"{np.abs(errors).max():.1f}")
conclude(
    cheap_pass_within_1_db_of_the_textbook=(cheap - textbook).max() <= 1,
    at_most_a_tenth_lost_near_the_known_channel=at_target.max() <= 0.1,
    relay_costs_under_half_a_db=(relay - full).max() < 0.5,
    no_wrong_frame_marked_ok=not tally["wrong but ok"],
    snr_within_1_db=worst <= 1 + 1e-9,
)
