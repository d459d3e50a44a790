"""Shortened Reed-Solomon codes over the field 0x11d, whose roots start at alpha^0 or alpha^1.

RS(204,188), with roots from alpha^0, has a quick path of its own for many words at once.
"""

from functools import cache

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

LENGTH, PARITY = 204, 16


def _field() -> tuple[Array, Array]:
    powers = [1]
    for _ in range(254):
        powers.append(powers[-1] << 1 ^ (0x11D if powers[-1] & 0x80 else 0))
    logs = np.zeros(256, np.int64)
    logs[powers] = np.arange(255)
    products = np.array(powers, np.int16)[(logs[:, None] + logs) % 255]
    products[0] = products[:, 0] = 0
    return np.array(powers, np.int16), products


_POWERS, _TIMES = _field()
_INVERSES = (_TIMES == 1).argmax(axis=1)


@cache
def _generator_multiples(parity: int = PARITY, first_root: int = 0) -> Array:
    """Row m holds m times the generator, without its leading term."""
    generator = np.ones(1, np.int16)
    for root in _POWERS[first_root : first_root + parity]:
        generator = np.pad(generator, (0, 1)) ^ np.pad(_TIMES[root, generator], (1, 0))
    return np.ascontiguousarray(_TIMES[:, generator[1:]], np.uint8)


_MULTIPLES = _generator_multiples()
_WIDE_MULTIPLES = _MULTIPLES.view(">u8").astype(np.uint64)


def encode(messages: Array, parity: int = PARITY, first_root: int = 0) -> Array:
    """Appends the parity to each row of bytes."""
    words, multiples = np.pad(messages, ((0, 0), (0, parity))), _generator_multiples(parity, first_root)
    for place in range(messages.shape[1]):
        words[:, place + 1 : place + 1 + parity] ^= multiples[words[:, place]]
    words[:, :-parity] = messages
    return words


@kernel
def _evaluate(polynomial: Array, point: int, times: Array) -> int:
    """Coefficients go from the lowest power up."""
    value = 0
    for power in range(len(polynomial) - 1, -1, -1):
        value = times[point, value] ^ polynomial[power]
    return value


@kernel
def _locator(syndromes: Array, times: Array, inverses: Array) -> Array:
    """Berlekamp-Massey."""
    parity = len(syndromes)
    locator, former, spare = (
        np.zeros(parity + 1, np.int16),
        np.zeros(parity + 1, np.int16),
        np.zeros(parity + 1, np.int16),
    )
    locator[0] = former[0] = 1
    errors, shift, scale = 0, 1, 1
    for step in range(parity):
        miss = 0
        for n in range(errors + 1):
            miss ^= times[locator[n], syndromes[step - n]]
        for n in range(parity + 1):
            spare[n] = locator[n]
            if n >= shift:
                locator[n] ^= times[times[miss, scale], former[n - shift]]
        shift += 1
        if miss and 2 * errors <= step:
            errors, shift, scale = step + 1 - errors, 1, inverses[miss]
            former, spare = spare, former
    return locator[: errors + 1]


@kernel
def _correct(word: Array, parity: int, first_root: int, powers: Array, times: Array, inverses: Array) -> int:
    syndromes = np.zeros(parity, np.int16)
    for byte in word:
        for root in range(parity):
            syndromes[root] = times[powers[first_root + root], syndromes[root]] ^ byte
    locator = _locator(syndromes, times, inverses)
    errors = len(locator) - 1
    if errors == 0 or errors > parity // 2:
        return -1 if errors else 0
    places, found = np.empty(len(word), np.int64), 0
    for place in range(len(word)):  # Chien
        places[found] = place
        found += not _evaluate(locator, powers[(place + 256 - len(word)) % 255], times)
    if found != errors:
        return -1
    evaluator, odd_terms = np.zeros(errors, np.int16), np.zeros(errors + 1, np.int16)
    for n in range(errors):
        odd_terms[n + 1] = locator[n + 1] * (1 - n % 2)
        for m in range(n + 1):
            evaluator[n] ^= times[locator[m], syndromes[n - m]]
    flipped = 0
    for place in places[:found]:  # Forney
        point = powers[(place + 256 - len(word)) % 255]
        error = times[_evaluate(evaluator, point, times), inverses[_evaluate(odd_terms, point, times)]]
        error = times[error, point] if first_root else error
        word[place] ^= error
        for bit in range(8):
            flipped += error >> bit & 1
    return flipped


@kernel
def _damaged(words: Array, multiples: Array) -> Array:
    """Divides by the generator in two 64-bit registers, which is far cheaper than the syndromes."""
    damaged, eight, rest = np.empty(len(words), np.bool_), np.uint64(8), np.uint64(56)
    for row in range(len(words)):
        high = low = np.uint64(0)
        for byte in words[row]:
            top = high >> rest
            high = (high << eight | low >> rest) ^ multiples[top, 0]
            low = (low << eight | np.uint64(byte)) ^ multiples[top, 1]
        damaged[row] = (high | low) != 0
    return damaged


def correct(words: Array) -> Array:
    """Mends rows of 204 bytes in place. Returns the bits flipped in each, or -1 where it has too many errors."""
    flips = np.zeros(len(words), np.int64)
    for row in _damaged(words, _WIDE_MULTIPLES).nonzero()[0].tolist():
        flips[row] = _correct(words[row], PARITY, 0, _POWERS, _TIMES, _INVERSES)
    return flips


def correct_word(word: Array, parity: int, first_root: int) -> int:
    """Like `correct`, for one word of up to 255 bytes."""
    return _correct(word, parity, first_root, _POWERS, _TIMES, _INVERSES)
