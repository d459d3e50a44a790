"""RS(204,188), shortened from (255,239) over the field 0x11d, with roots alpha^0 to alpha^15."""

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


def encode(messages: Array) -> Array:
    """Rows of 188 bytes to rows of 204."""
    generator = np.ones(1, np.int16)
    for root in _POWERS[:PARITY]:
        generator = np.pad(generator, (0, 1)) ^ np.pad(_TIMES[root, generator], (1, 0))
    words = np.pad(messages, ((0, 0), (0, PARITY)))
    for place in range(LENGTH - PARITY):
        words[:, place + 1 : place + 1 + PARITY] ^= _TIMES[words[:, place, None], generator[1:]].astype(np.uint8)
    words[:, :-PARITY] = messages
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
    locator, former, spare = (
        np.zeros(PARITY + 1, np.int16),
        np.zeros(PARITY + 1, np.int16),
        np.zeros(PARITY + 1, np.int16),
    )
    locator[0] = former[0] = 1
    errors, shift, scale = 0, 1, 1
    for step in range(PARITY):
        miss = 0
        for n in range(errors + 1):
            miss ^= times[locator[n], syndromes[step - n]]
        for n in range(PARITY + 1):
            spare[n] = locator[n]
            if n >= shift:
                locator[n] ^= times[times[miss, scale], former[n - shift]]
        shift += 1
        if miss and 2 * errors <= step:
            errors, shift, scale = step + 1 - errors, 1, inverses[miss]
            former, spare = spare, former
    return locator[: errors + 1]


@kernel
def _correct(word: Array, powers: Array, times: Array, inverses: Array) -> int:
    syndromes = np.zeros(PARITY, np.int16)
    for byte in word:
        for root in range(PARITY):
            syndromes[root] = times[powers[root], syndromes[root]] ^ byte
    locator = _locator(syndromes, times, inverses)
    errors = len(locator) - 1
    if errors == 0 or errors > PARITY // 2:
        return -1 if errors else 0
    places = [place for place in range(LENGTH) if not _evaluate(locator, powers[(place + 52) % 255], times)]
    if len(places) != errors:
        return -1
    evaluator, odd_terms = np.zeros(errors, np.int16), np.zeros(errors + 1, np.int16)
    for n in range(errors):
        odd_terms[n + 1] = locator[n + 1] * (1 - n % 2)
        for m in range(n + 1):
            evaluator[n] ^= times[locator[m], syndromes[n - m]]
    flipped = 0
    for place in places:  # Forney
        point = powers[(place + 52) % 255]
        error = times[_evaluate(evaluator, point, times), inverses[_evaluate(odd_terms, point, times)]]
        word[place] ^= error
        for bit in range(8):
            flipped += error >> bit & 1
    return flipped


def correct(words: Array) -> Array:
    """Mends rows of 204 bytes in place. Returns the bits flipped in each, or -1 where it has too many errors."""
    return np.array([_correct(word, _POWERS, _TIMES, _INVERSES) for word in words], np.int64)
