"""Keeps a spectrogram of the time between frames while the noise is not plain, and has its sources named."""

import numpy as np

from gridsniff.dsp.line.sources import Analysis, Spectrogram, analyse
from gridsniff.dsp.line.spectrum import Analyser, Tone
from gridsniff.dsp.stream import Array, Fields

WINDOW_S = 0.512e-3
BESIDE_HZ = 60e3
_ALERT_S = 3.0  # after the last sign of unsteady noise
_FEWEST_ROWS, _MOST_ROWS = 1200, 3000
_LONGEST_S = 8.0  # the mains drifts too far in more
_SHOWN_STEPS, _SHOWN_BINS = 25, 2


class NoiseWatch:
    def __init__(self, analyser: Analyser, rate_hz: float) -> None:
        self._analyser, self._row_s = analyser, analyser.size // 2 / rate_hz
        self._rows: list[tuple[Array, Array]] = []  # powers and times
        self._count, self._alert_to_s = 0, -np.inf
        self.latest: Analysis | None = None

    def alert(self, now_s: float) -> None:
        self._alert_to_s = now_s + _ALERT_S

    def is_alert(self, now_s: float) -> bool:
        return now_s <= self._alert_to_s or bool(self.latest and self.latest.sources)

    def room(self, now_s: float) -> int:
        """How many more samples it wants."""
        while self._rows and not 0 <= now_s - self._rows[0][1][0] < _LONGEST_S:
            self._count -= len(self._rows.pop(0)[1])
        if not self.is_alert(now_s):
            self._rows, self._count, self.latest = [], 0, None
            return 0
        return max(0, _MOST_ROWS - self._count) * (self._analyser.size // 2)

    @property
    def is_undecided(self) -> bool:
        """Something is there, and one more reading will tell what."""
        return (
            self.latest is None
            and 0 < self._count < _FEWEST_ROWS
            and np.ptp([self._rows[0][1][0], self._rows[-1][1][0]]) < 5
        )

    def add(self, start_s: float, samples: Array) -> None:
        if len(samples) >= (size := self._analyser.size) and not (self._rows and start_s < self._rows[-1][1][-1]):
            sizes = self._analyser.sizes(np.lib.stride_tricks.sliding_window_view(samples, size)[:: size // 2])
            self._rows.append(((sizes * sizes).astype(np.float32), start_s + self._row_s * np.arange(len(sizes))))
            self._count += len(sizes)

    def read(self, tones: list[Tone]) -> Analysis | None:
        """From what has been added, if that is enough; or else the last."""
        if self._count >= _FEWEST_ROWS:
            powers, times_s = map(np.concatenate, zip(*self._rows, strict=True))
            analyser, self._rows, self._count = self._analyser, [], 0
            self.latest = analyse(
                Spectrogram(powers, times_s, analyser.frequencies_hz, analyser.is_in_band, self._row_s), tones
            )
        return self.latest


def describe_pattern(analysis: Analysis | None) -> Fields | None:
    """The noise by mains phase and frequency, in whole decibels, from the step at which it is loudest."""
    if not analysis or not analysis.mains_hz:
        return None
    count, frequencies_hz = len(analysis.frequencies_hz) // _SHOWN_BINS, analysis.frequencies_hz
    cells = (
        analysis.pattern[:, : count * _SHOWN_BINS]
        .reshape(_SHOWN_STEPS, -1, count, _SHOWN_BINS)
        .sum(axis=3)
        .mean(axis=1)
    )
    return {
        "mains_hz": analysis.mains_hz,
        "first_hz": round(float(frequencies_hz[:_SHOWN_BINS].mean())),
        "step_hz": round(_SHOWN_BINS * float(frequencies_hz[1] - frequencies_hz[0])),
        "levels_db": np.rint(10 * np.log10(np.roll(cells, -cells.sum(axis=1).argmax(), axis=0))).astype(int).tolist(),
    }
