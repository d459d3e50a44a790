"""Finds the samples that an impulse has hit."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array


@kernel
def impulse_weights(samples: Array, threshold: float) -> Array:
    """1 for a sound sample. Where three neighbours average `threshold` times the usual power: usual over local."""
    power = np.zeros(len(samples) + 2, np.float32)
    for n in range(len(samples)):
        power[n + 1] = samples[n].real ** 2 + samples[n].imag ** 2
    usual = np.float32(np.inf)
    for _ in range(4):
        total = count = np.float32(0)
        limit = np.float32(5) * usual
        for n in range(len(power)):
            total += power[n] if power[n] <= limit else np.float32(0)
            count += np.float32(power[n] <= limit)
        usual = total / count
    weights = np.empty(len(samples), np.float32)
    limit = np.float32(threshold) * usual
    for n in range(len(samples)):
        local = (power[n] + power[n + 1] + power[n + 2]) / np.float32(3)
        weights[n] = usual / local if local > limit else np.float32(1)
    return weights


@kernel
def phase_only(samples: Array) -> Array:
    """Each sample at unit size, so that an impulse counts for no more than any other."""
    result = np.empty(len(samples), np.complex64)
    for n in range(len(samples)):
        scale = np.float32(1) / np.sqrt(samples[n].real ** 2 + samples[n].imag ** 2 + np.float32(1e-36))
        result[n] = complex(samples[n].real * scale, samples[n].imag * scale)
    return result
