"""Finds the losses in a continuous trace, whose bytes carry no count.

A read's lateness is its host time less the time that the bytes so far stand for. A read can be late but never early,
so the least lateness from a read onwards is a floor that moves only with the clocks' drift, and steps up by exactly
what was lost. Bytes are held until enough later reads have shown that floor.
"""

from bisect import bisect
from dataclasses import dataclass
from itertools import accumulate

from gridsniff.hw.bitscope.clock import DRIFT
from gridsniff.hw.bitscope.link import Arrival

_HELD_S = 0.3
_LEAST_LOSS_S = 0.0008  # smaller ones add up until they show
_ONE_STEP_S = 0.012  # of samples; jitter spreads a step over the reads just before it
_FULL_TTY = 4000


@dataclass(frozen=True)
class Run:
    """Bytes with nothing missing between them."""

    codes: bytes
    start_s: float
    lost_s: float  # just before them


class LossFinder:
    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._codes = bytearray()
        self._totals: list[int] = []  # for each read that is held: the bytes so far, and its host time
        self._times_s: list[float] = []
        self._total = self._released = 0
        self._floor_s: float | None = None
        self._lost_s = 0.0
        self.surplus_s = 0.0  # how far the floor has fallen, as with a rate that is too high

    def add(self, codes: bytes, arrivals: list[Arrival]) -> None:
        self._codes += codes
        for count, time_s in arrivals:
            self._total += count
            self._totals.append(self._total)
            self._times_s.append(time_s)

    def _run(self, until: int, floor_s: float) -> list[Run]:
        if (count := until - self._released) <= 0:
            return []
        run = Run(bytes(self._codes[:count]), floor_s + self._released / self._rate_hz, self._lost_s)
        del self._codes[:count]
        self._released, self._lost_s = until, 0.0
        return [run]

    def release(self, everything: bool = False) -> list[Run]:
        totals, times_s, rate_hz = self._totals, self._times_s, self._rate_hz
        if not totals:
            return []
        sure = min(bisect(totals, self._total - _HELD_S * rate_hz), bisect(times_s, times_s[-1] - _HELD_S))
        lates_s = [time_s - total / rate_hz for total, time_s in zip(totals, times_s, strict=True)]
        floors_s = list(accumulate(reversed(lates_s), min))[::-1]
        jitter_s = sorted(late_s - floor_s for late_s, floor_s in zip(lates_s, floors_s, strict=True))[len(totals) // 4]
        least_s = max(_LEAST_LOSS_S, 2 * jitter_s)
        # At the very end nothing follows the last reads, so they are taken on trust.
        judged = max(sure, len(totals) - 16) if everything else sure
        floor_s = floors_s[0] if self._floor_s is None else self._floor_s
        runs, read, total = list[Run](), 0, self._released
        while read < judged:
            if floors_s[read] - floor_s > least_s:
                last = bisect(totals, totals[read] + _ONE_STEP_S * rate_hz + _FULL_TTY) - 1
                step_s = floors_s[last] - floor_s
                first = bisect(floors_s, floor_s + step_s / 2, read, last)
                before = totals[first - 1] if first else self._released
                # A full tty held good bytes and lost those after them; otherwise the bytes never came.
                runs += self._run(totals[first] if totals[first] - before >= _FULL_TTY else before, floor_s)
                floor_s, self._lost_s, read = floors_s[last], self._lost_s + step_s, last
            self.surplus_s += max(0.0, floor_s - floors_s[read])
            floor_s = min(floors_s[read], floor_s + DRIFT * (totals[read] - total) / rate_hz)
            total, read = totals[read], read + 1
        if read or everything:
            self._floor_s = floor_s
            runs += self._run(self._total if everything else total, floor_s)
        del totals[: len(totals) if everything else read], times_s[: len(times_s) if everything else read]
        return runs
