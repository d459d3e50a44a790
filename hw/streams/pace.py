"""Notices that samples come at another rate than the stated one.

Buffers and a busy host only ever make samples late. So each second's earliest arrival shows the true clock.
"""

from collections import deque
from itertools import pairwise

from gridsniff.dsp.units import format_hz

_WINDOW_S = 1.0
VERDICT_S = 4.6  # it takes so long to tell
_TOLERANCE = 0.02


class Pace:
    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._marks: deque[tuple[float, int]] = deque(maxlen=4)  # a time, and the samples by then
        self._best: tuple[float, int] | None = None
        self._window_end_s = 0.0
        self.measured_hz: float | None = None
        self.is_off = False

    def note(self, now_s: float, samples: int) -> None:
        """`samples` have come, or been lost, by now."""
        if self._best and now_s >= self._window_end_s:
            self._marks.append(self._best)
            self._best = None
            self._judge()
        if self._best is None:
            self._window_end_s = now_s + _WINDOW_S
        if self._best is None or now_s - samples / self._rate_hz < self._best[0] - self._best[1] / self._rate_hz:
            self._best = now_s, samples

    def _judge(self) -> None:
        if len(self._marks) < 4:
            return
        shares = [(new[1] - old[1]) / max(new[0] - old[0], 1e-9) / self._rate_hz for old, new in pairwise(self._marks)]
        (first_s, first), (last_s, last) = self._marks[0], self._marks[-1]
        self.measured_hz = float(f"{(last - first) / (last_s - first_s):.3g}")
        self.is_off = max(shares) < 1 - _TOLERANCE or min(shares) > 1 + _TOLERANCE

    @property
    def words(self) -> str:
        return (
            f"samples come at {format_hz(self.measured_hz or 0, 'S/s')}, and rate is {format_hz(self._rate_hz, 'S/s')}"
        )
