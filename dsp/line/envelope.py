"""The noise over time: impulses, and whether they and the noise follow the mains.

Time is cut into cells of about half a millisecond. The last few seconds of them are kept in rings.
"""

import math

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load, power, store, total, where_above
from gridsniff.dsp.stream import Array, Fields
from gridsniff.dsp.units import decibels

_IMPULSE = 18.0  # times the noise around it, which noise itself reaches once in 15 minutes
_JOINED_S = 130e-6
_NEVER_QUIET = 1e36
_RING = 1 << 14
_MAINS_HZ, _MAINS_DOUBT = (50, 60), 0.012
_CYCLE_STEPS = 20
_LOCKED_IMPULSES, _LOCKED_NOISE = 11.0, 30.0  # a spectral line's height over what chance gives


@kernel
def _scan(samples: Array, idle: Array, joined: int, floor: float, first: int, rings: Array, sums: Array) -> float:
    """Fills the rings (cell, 2) with power and impulses; -1 is a busy cell. Adds to `sums`, and returns the floor.

    `sums` holds the idle cells, the impulses, their widths in samples, and the logarithms of their peaks.
    """
    size, powers = len(samples) // len(idle), np.zeros(len(idle) + 4, np.float32)
    quiet, count = np.empty(len(idle) + LANES, np.float32), 0
    for cell in range(len(idle)):
        if idle[cell]:
            lanes = filled(0.0)
            for n in range(cell * size, (cell + 1) * size, LANES):
                lanes += power(load(samples, n))
            powers[np.uint64(cell + 2)] = quiet[np.uint64(count)] = total(lanes) * np.float32(1 / size)
            count += 1
    store(quiet, count, filled(_NEVER_QUIET))
    usual, kept = _NEVER_QUIET / 4, 0.0
    for _ in range(4):
        sums_of_quiet = counts = filled(0.0)
        for n in range(0, count, LANES):
            sums_of_quiet += where_above(load(quiet, n), 2 * usual, 0.0, load(quiet, n))
            counts += where_above(load(quiet, n), 2 * usual, 0.0, 1.0)
        kept = total(counts)
        usual = total(sums_of_quiet) / max(kept, 1.0)
    floor = usual if kept >= 8 or not floor else floor
    last, peak = -joined - 1, 0.0
    for cell in range(len(idle)):
        place = np.uint64(first + cell & _RING - 1)
        rings[place, 0], rings[place, 1] = powers[cell + 2] if idle[cell] else -1.0, 0
        limit = _IMPULSE * max(floor, max(powers[cell], powers[cell + 4])) + 1e-30
        if powers[cell + 2] * size <= limit:
            continue
        over = filled(0.0)
        for n in range(cell * size, (cell + 1) * size, LANES):
            over += where_above(power(load(samples, n)), limit, 1.0, 0.0)
        for n in range(cell * size, (cell + 1) * size if total(over) else 0):
            own = samples[n].real ** 2 + samples[n].imag ** 2
            if own > limit:
                if n - last > joined:
                    rings[place, 1] += 1
                    sums[1] += 1
                    sums[3] += math.log(own)
                    last, peak = n - 1, own
                sums[2] += n - last
                sums[3] += math.log(max(own / peak, 1.0))
                last, peak = n, max(peak, own)
    sums[0] += count
    return floor


class Envelope:
    def __init__(self, rate_hz: float, cell: int) -> None:
        """Of a baseband at `rate_hz`, in cells of so many samples, which fill whole lanes."""
        self._rate_hz, self._cell_s = rate_hz, cell / rate_hz
        self._rings = np.zeros((_RING, 2), np.float32)
        self._rings[:, 0] = -1
        self._sums, self._floor, self._end = np.zeros(4), 0.0, 0

    def add(self, start_s: float, samples: Array, idle: Array) -> int:
        """`idle` has a flag for each cell of `samples`. Returns how many impulses they hold."""
        first = round(start_s / self._cell_s)
        if abs(first - self._end) > 1:
            self._rings[np.arange(self._end, self._end + min((first - self._end) % (1 << 40), _RING)) % _RING] = -1, 0
        joined, before = round(_JOINED_S * self._rate_hz), self._sums[1]
        self._floor = _scan(samples, idle, joined, self._floor, first, self._rings, self._sums)
        self._end = first + len(idle)
        return int(self._sums[1] - before)

    def _line(self, values: Array, nominal_hz: float) -> tuple[float, float]:
        """The height of the strongest line at twice or four times the mains, and the mains frequency that it gives."""
        spectrum, bin_hz = np.abs(np.fft.rfft(values, 4 * _RING)) ** 2, 1 / (4 * _RING * self._cell_s)
        found = []
        for multiple in (2, 4):
            low, high = (round(multiple * nominal_hz * (1 + side * _MAINS_DOUBT) / bin_hz) for side in (-1, 1))
            chance = max(float(values @ values), float(np.median(spectrum[low - 600 : high + 600]))) + 1e-30
            peak = low + int(spectrum[low:high].argmax())
            found.append((float(spectrum[peak]) / chance, peak * bin_hz / multiple))
        return max(found)

    def _mains(self, values: Array, idle: Array, least: float) -> tuple[int, float] | None:
        """The nominal and the true frequency."""
        values = np.where(idle, values - values[idle].mean(), 0).astype(float)
        (height, true_hz), nominal_hz = max((self._line(values, nominal_hz), nominal_hz) for nominal_hz in _MAINS_HZ)
        return (nominal_hz, true_hz) if height > least else None

    def take(self) -> Fields:
        (cells, count, widths, logs), self._sums = self._sums.tolist(), np.zeros(4)
        powers, hits = np.roll(self._rings, -self._end % _RING, axis=0).T
        idle, cycle = powers >= 0, None
        locked = self._mains(hits, idle, _LOCKED_IMPULSES) if hits.sum() >= _LOCKED_IMPULSES else None
        swells = np.log(np.maximum(powers, 1e-30))
        if mains := locked or (self._mains(swells, idle, _LOCKED_NOISE) if idle.sum() > 200 else None):
            steps = (np.flatnonzero(idle) * self._cell_s * mains[1] % 1 * _CYCLE_STEPS).astype(int)
            means = np.bincount(steps, powers[idle], _CYCLE_STEPS) / np.maximum(
                np.bincount(steps, None, _CYCLE_STEPS), 1
            )
            levels = [decibels(float(mean)) for mean in np.roll(means, -means.argmax())]
            cycle = {"mains_hz": mains[0], "levels_db": levels}
        impulses = {
            "rate_per_s": round(count / (cells * self._cell_s), 2) if cells else None,
            "width_us": round(widths / count / self._rate_hz * 1e6) if count else None,
            "level_db": decibels(float(np.exp(logs / count))) if count else None,
            "mains_hz": locked[0] if locked and count else None,
        }
        return {"impulses": impulses, "cycle": cycle}
