"""A file as a sound card, through the real ALSA library, and as a program's output."""

import ctypes.util
import sys
from dataclasses import replace

import numpy as np

from gridsniff.dsp.blocks.impairments import Impairments
from tests.support import ROOT, lines, needs

needs_alsa = needs(ctypes.util.find_library("asound"), "libasound2")
PACER = [sys.executable, str(ROOT / "tests/support/pacer.py")]


def far_and_near(count, start_s=1.0):
    """Every fourth frame is 70 dB under its neighbours, and 20 dB over the noise."""
    sent = lines.frames(count, lines.ALL_SCHEMES[3:], 40, start_s=start_s)
    sent = [replace(one, gain_db=-70 * (n % 4 == 2)) for n, one in enumerate(sent)]
    return sent, lines.samples(sent, 192e3, None, Impairments(90, clock_ppm=30), rms=0.15)


def card(folder, samples, bits=24, rate_hz=192e3):
    """Writes the card `line` into folder/.asoundrc. `samples` may have a column for each channel."""
    samples = np.concatenate((samples, np.zeros_like(samples[:20_000])))  # past its end, ALSA repeats the last buffer
    whole = np.rint(samples * 2.0 ** (bits - 1)).astype("<i4")
    (folder / "line.raw").write_bytes(whole.view(np.uint8).reshape(-1, 4)[:, : bits // 8].tobytes())
    pacer = " ".join([*PACER, str(rate_hz * bits // 8 * (samples.size // len(samples)))])
    (folder / ".asoundrc").write_text(
        f'pcm.line {{ type file slave.pcm null file "|{pacer}" infile "{folder}/line.raw" format raw }}\n'
    )
    return {"driver": "alsa", "device": "line", "format": f"s{bits}"}


def program(folder, samples, rate_hz, true_rate_hz=None):
    samples.astype(np.float32).tofile(folder / "line.f32")
    command = [*PACER, str(4 * (true_rate_hz or rate_hz)), str(folder / "line.f32")]
    return {"driver": "command", "command": command, "format": "f32", "rate": rate_hz}
