"""Exact bit error rates: the chance of each wrong point, weighted by the bits in which its label differs."""

from itertools import product

import numpy as np
from scipy import special, stats

from gridsniff.dsp.blocks.constellations import Constellation
from gridsniff.dsp.coding import hamming
from gridsniff.dsp.lab.chain import IMPULSE_CHANCE, IMPULSE_POWER, PATHS, Chain
from gridsniff.dsp.stream import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(160)


def _psk_chances(count: int, noise: float) -> Array:
    """From each point to the one so many places on, by Craig's integral for the phase passing an angle."""
    angles = np.pi / count * np.arange(1, count, 2)[:, None]
    along = (np.pi - angles) * (_NODES + 1) / 2
    beyond = (
        (np.pi - angles[:, 0]) / (4 * np.pi) * (np.exp(-(np.sin(angles) ** 2) / noise / np.sin(along) ** 2) @ _WEIGHTS)
    )
    one_side = beyond - np.append(beyond[1:], -beyond[-1])
    return np.concatenate(([0], one_side, one_side[-2::-1]))


def _axis_chances(levels: Array, sent: Array, sigma: float) -> Array:
    """(sent, decided level)"""
    edges = (np.concatenate(([-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf])) - sent[:, None]) / sigma
    # Each tail from its own side, or small chances would vanish beside 1.
    chances: Array = np.where(edges[:, :-1] > 0, -np.diff(special.ndtr(-edges)), np.diff(special.ndtr(edges)))
    return chances


def _corner_chance(sent: complex, edge: float, sigma: float) -> float:
    """Of landing where x > y > edge: a cross has no corner point, so the diagonal divides that cell."""
    reach = 8 * sigma + max(0.0, sent.imag - edge)
    ys = edge + reach * (_NODES + 1) / 2
    return float(reach / 2 * (stats.norm.pdf(ys, sent.imag, sigma) * special.ndtr((sent.real - ys) / sigma)) @ _WEIGHTS)


def _grid_chances(points: Array, noise: float) -> Array:
    sigma, points = (noise / 2) ** 0.5, points.astype(complex)
    (xs, columns), (ys, rows) = (np.unique(axis, return_inverse=True) for axis in (points.real, points.imag))
    chances: Array = _axis_chances(xs, points.real, sigma)[:, columns] * _axis_chances(ys, points.imag, sigma)[:, rows]
    if len(xs) * len(ys) > len(points):
        for to in np.flatnonzero(np.isclose(np.abs(points.real) + np.abs(points.imag), xs[-1] + xs[-2])).tolist():
            folded = points.real * np.sign(points[to].real) + 1j * points.imag * np.sign(points[to].imag)
            folded = folded if abs(points[to].real) > abs(points[to].imag) else folded.imag + 1j * folded.real
            chances[:, to] += [_corner_chance(sent, (xs[-1] + xs[-2]) / 2, sigma) for sent in folded]
    return chances


def white_noise_ber(constellation: Constellation, noise: float) -> float:
    count, points = len(constellation.points), constellation.points
    differing = np.bitwise_count(np.arange(count)[:, None] ^ np.arange(count))
    if constellation.name.endswith("psk"):
        places = np.rint(np.angle(points) / (2 * np.pi) * count).astype(int)
        chances = _psk_chances(count, noise)[(places - places[:, None]) % count]
    else:
        chances = _grid_chances(points, noise)
    return float((chances * differing).sum() / (count * constellation.bits))


def _noise_mixture(chain: Chain, noise: float) -> tuple[Array, Array] | None:
    """The noise powers that a symbol may meet, and their chances; None where it is not simply Gaussian noise."""
    ofdm = chain.ofdm
    if chain.channel == "rayleigh":
        logs = np.linspace(-22, 3.5, 103)
        return noise / np.exp(logs), np.exp(logs - np.exp(logs)) * (logs[1] - logs[0])
    if chain.channel == "impulses":
        size = ofdm.size if ofdm else 1
        hits = np.flatnonzero((chances := stats.binom.pmf(np.arange(size + 1), size, IMPULSE_CHANCE)) > 1e-12)
        return noise * (1 + IMPULSE_POWER * hits / size), chances[hits]
    if chain.channel == "awgn":
        return np.array([noise]), np.ones(1)
    if chain.equaliser != "zf" or (ofdm and ofdm.prefix < len(PATHS) - 1):
        return None
    if not ofdm:
        return np.array([noise * np.mean(np.abs(np.fft.fft(PATHS, 4096)) ** -2)]), np.ones(1)
    noises = np.sort(noise / np.abs(np.fft.fft(PATHS, ofdm.size)[ofdm.carriers]) ** 2)
    groups = np.array_split(noises, min(len(noises), 128))
    return np.array([group.mean() for group in groups]), np.array([len(group) / len(noises) for group in groups])


def _hamming_ber(flip: float) -> float:
    patterns = np.array(list(product((0, 1), repeat=7)))
    wrong, flips = hamming.decode(1 - 2.0 * patterns).reshape(-1, 4).mean(axis=1), patterns.sum(axis=1)
    return float(wrong @ (flip**flips * (1 - flip) ** (7 - flips)))


def exact_ber(chain: Chain, ebn0_db: float) -> float | None:
    """None where only bounds are known, as for the convolutional code."""
    mixture = _noise_mixture(chain, chain.noise_power(ebn0_db))
    if mixture is None:
        return None
    ber = float(
        sum(chance * white_noise_ber(chain.constellation, noise) for noise, chance in zip(*mixture, strict=True))
    )
    if chain.code == "none":
        return ber
    independent = chain.channel == "awgn" and chain.constellation.name in ("bpsk", "qpsk", "2pam", "4qam")
    return _hamming_ber(ber) if independent and (chain.code, chain.decisions) == ("hamming", "hard") else None
