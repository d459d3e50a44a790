"""16-QAM through root-raised-cosine filters and white noise: the error-rate lab beside scikit-commpy."""

import numpy as np
from commpy.channels import awgn
from commpy.filters import rrcosfilter
from commpy.modulation import QAMModem

from gridsniff.dsp.blocks.constellations import constellation
from gridsniff.dsp.blocks.pulses import SPAN
from gridsniff.dsp.lab import theory
from gridsniff.dsp.lab.chain import Chain
from gridsniff.dsp.lab.simulation import simulate
from gridsniff.dsp.lab.waveforms import SAMPLES_PER_SYMBOL
from tests.benchmarks import best_seconds, conclude, heading, row

EBN0_DB = 8.0
chain = Chain(constellation("16qam"))
results = {}


def ours():
    count = simulate(chain, EBN0_DB, 10**9, 20_000_000, np.random.default_rng(0))
    results["gridsniff"] = count.trials, count.rate


def commpy(count=1_000_000):
    modem, bits = QAMModem(16), np.random.default_rng(0).integers(0, 2, count)
    taps = rrcosfilter(SPAN * SAMPLES_PER_SYMBOL, chain.rolloff, 1, SAMPLES_PER_SYMBOL)[1]
    pulses = np.zeros(count // 4 * SAMPLES_PER_SYMBOL, complex)
    pulses[::SAMPLES_PER_SYMBOL] = modem.modulate(bits)
    heard = awgn(np.convolve(pulses, taps), EBN0_DB + 10 * np.log10(4 / SAMPLES_PER_SYMBOL))
    symbols = np.convolve(heard, taps / (taps @ taps))[len(taps) :: SAMPLES_PER_SYMBOL][: count // 4]
    results["scikit-commpy"] = count, (modem.demodulate(symbols, "hard") != bits).mean()


np.random.seed(0)
heading("Simulator", "Mbit/s", f"Error rate at {EBN0_DB:g} dB")
speeds, exact = {}, theory.exact_ber(chain, EBN0_DB)
for name, work in (("gridsniff", ours), ("scikit-commpy", commpy)):
    seconds = best_seconds(work, 3)
    speeds[name] = results[name][0] / seconds / 1e6
    row(name, f"{speeds[name]:.2f}", f"{results[name][1]:.2e}")
row("Theory", "", f"{exact:.2e}")
print(f"\nRatio: {speeds['gridsniff'] / speeds['scikit-commpy']:.0f}")
conclude(
    both_agree_with_theory=all(abs(rate / exact - 1) < 0.05 for _, rate in results.values()),
    twenty_times_as_fast=speeds["gridsniff"] >= 20 * speeds["scikit-commpy"],
)
