"""Combining within a symbol, against the formula with the true gain and noise in it."""

import numpy as np
import pytest

from gridsniff.dsp.blocks.impairments import gaussian
from gridsniff.dsp.line.combining import combined_residual

SYMBOLS, WIDTH = 200, 128
PLACES = np.arange(WIDTH)
STEADY, QUIET = np.ones(WIDTH), np.full(WIDTH, 0.1)


@pytest.mark.parametrize(
    "gains, variances, loss_db",
    [
        (STEADY, QUIET, 0.2),
        (np.where(PLACES < 44, 1, 0.5 * np.exp(0.7j)), QUIET, 0.3),
        (STEADY, np.where((PLACES > 60) & (PLACES < 90), 10, 0.1), 1.0),
        (STEADY, np.where(PLACES == 30, 100, 0.1), 0.5),
    ],
    ids=["plain", "a switching channel", "a burst", "an impulse"],
)
def test_what_is_left_is_near_the_least_that_can_be(gains, variances, loss_db):
    random = np.random.default_rng(0)
    sent, noise = (gaussian(random, SYMBOLS * WIDTH, True).reshape(SYMBOLS, WIDTH) for _ in range(2))
    received = (gains * sent + noise * np.sqrt(variances)).astype(np.complex64)
    left = combined_residual(received, sent, np.zeros(SYMBOLS, np.float32), WIDTH)
    least = 1 / np.mean(np.abs(gains) ** 2 / variances)
    assert 10 * np.log10(np.mean(np.abs(left) ** 2) / least) == pytest.approx(0, abs=loss_db)
