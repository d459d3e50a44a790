"""Counts bit errors until there are enough, and says how far the count can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from gridsniff.dsp.coding import convolutional, hamming, viterbi
from gridsniff.dsp.lab.chain import CODE_RATES, Chain
from gridsniff.dsp.lab.waveforms import carry
from gridsniff.dsp.stream import Array

_BLOCK_SYMBOLS = 8192
_GROUP = 512


@dataclass(frozen=True)
class Count:
    errors: int
    trials: int
    clumping: float = 1.0  # errors that come together count for less than errors that come alone

    @property
    def rate(self) -> float:
        return self.errors / self.trials

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Clopper and Pearson's, on the number of independent events."""
        hits, misses, tail = (
            self.errors / self.clumping,
            (self.trials - self.errors) / self.clumping,
            (1 - confidence) / 2,
        )
        low = float(special.betaincinv(hits, misses + 1, tail)) if hits else 0.0
        return low, float(special.betaincinv(hits + 1, misses, 1 - tail)) if misses else 1.0


def _block_symbols(chain: Chain) -> int:
    return (
        chain.ofdm.used * max(2, 2 * _BLOCK_SYMBOLS // (chain.ofdm.size + chain.ofdm.prefix))
        if chain.ofdm
        else _BLOCK_SYMBOLS
    )


def _uncoded(chain: Chain, noise: float, random: np.random.Generator) -> tuple[Array, int]:
    """The errors in each symbol, and the bits sent."""
    points = chain.constellation.points
    labels = random.integers(0, len(points), _block_symbols(chain), np.uint8)
    received, _ = carry(points.take(labels), chain, noise, random)
    return np.bitwise_count(chain.constellation.decide(received) ^ labels), len(labels) * chain.constellation.bits


def _coded(chain: Chain, noise: float, random: np.random.Generator) -> tuple[Array, int]:
    """The errors in each bit, and the bits sent. A random interleaver lies between the code and the mapper."""
    constellation, repeats = chain.constellation, -(-256 // _block_symbols(chain))
    room, is_hamming = repeats * _block_symbols(chain) * constellation.bits, chain.code == "hamming"
    count = room // 7 * 4 if is_hamming else int(room * CODE_RATES[chain.code]) - convolutional.MEMORY
    bits = random.integers(0, 2, count, np.uint8)
    coded = hamming.encode(bits) if is_hamming else convolutional.encode(np.pad(bits, (0, convolutional.MEMORY)))
    places, sent = random.permutation(room)[: len(coded)], np.zeros(room, np.uint8)
    sent[places] = coded
    labels = sent.reshape(-1, constellation.bits) @ (1 << np.arange(constellation.bits - 1, -1, -1))
    received, gains = carry(constellation.points.take(labels), chain, noise, random)
    soft = constellation.soft_bits(received) * (1 if gains is None else np.abs(gains[:, None]) ** 2)
    soft = (np.sign(soft) if chain.decisions == "hard" else soft).ravel()[places].astype(np.float32)
    return (hamming.decode(soft) if is_hamming else viterbi.decode(soft)[:count]) ^ bits, count


def simulate(
    chain: Chain,
    ebn0_db: float,
    errors: int,
    max_bits: int,
    random: np.random.Generator,
    progress: Callable[[float], None] = lambda done: None,
) -> Count:
    noise, found, bits, squares = chain.noise_power(ebn0_db), 0, 0, 0.0
    group = max(_GROUP, chain.ofdm.used if chain.ofdm else 0)
    while found < errors and bits < max_bits:
        wrong, count = (_uncoded if chain.code == "none" else _coded)(chain, noise, random)
        groups = np.add.reduceat(wrong, np.arange(0, len(wrong), group), dtype=np.int64)
        found, bits = found + int(groups.sum()), bits + count
        squares += float(groups.var()) * len(groups) ** 2 / max(1, len(groups) - 1)
        progress(max(found / errors, bits / max_bits))
    return Count(found, bits, max(1.0, squares / found) if found else 1.0)
