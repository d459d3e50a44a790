"""Finds which phase of the mains each station is on, with no connection to the mains.

A header's PDC is the time since its sender's last zero crossing, in 256ths of a period. So for a frame at time t,

    f t - PDC / 256   (in cycles)

is the same in all frames of one sender, and the difference between two senders is the angle between their phases. The mains
frequency f is the one that makes each sender's frames agree, over a few seconds. This rests on one source, Atmel's driver.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.g3.mac.frames import COORDINATOR
from gridsniff.dsp.stream import Array

STEP_DEG, STEPS = 60, 6
_BLOCK_S, _MOST_FRAMES = 4.0, 128
_FREQUENCIES_HZ = np.concatenate([nominal_hz + np.arange(-0.6, 0.601, 0.005) for nominal_hz in (50, 60)])
_IS_SIXTY = _FREQUENCIES_HZ > 55
_AS_LIKELY = 0.05  # in frames that agree; a frequency that scores within this of the best may be the true one
_SURE_NOMINAL = 3.0
_TOLERANCE = 0.3  # of a step
_FEWEST_VOTES, _MAJORITY, _MOST_VOTES = 3, 0.8, 60


class Timing(NamedTuple):
    time_s: float
    sender: str
    pdc: int


def phase_deg(votes: list[float]) -> int | None:
    """`votes` has one for each step, and a last for frames that fitted none."""
    most = max(votes[:STEPS])
    return STEP_DEG * votes.index(most) if most >= max(_FEWEST_VOTES, _MAJORITY * sum(votes)) else None


class PhaseFinder:
    """For one PAN."""

    def __init__(self) -> None:
        self._block: list[Timing] = []
        self._sixty = 0.0  # the evidence for 60 Hz over 50 Hz
        self.votes: dict[str, list[float]] = {}

    def phase_of(self, address: str) -> int | None:
        if address == COORDINATOR:
            return 0 if self.votes else None
        return phase_deg(self.votes[address]) if address in self.votes else None

    def add(self, timing: Timing) -> list[str]:
        """Returns the stations whose phase has become sure, or has changed."""
        changed = self.settle(timing.time_s)
        self._block.append(timing)
        return changed

    def settle(self, now_s: float) -> list[str]:
        """Works out the frames that have gathered, if they are old enough or many."""
        if not self._block or (0 <= now_s - self._block[0].time_s < _BLOCK_S and len(self._block) < _MOST_FRAMES):
            return []
        block, self._block, rows = self._block, [], defaultdict[str, list[int]](list)
        for row, timing in enumerate(block):
            rows[timing.sender].append(row)
        times_s, pdcs = np.array([one.time_s - block[0].time_s for one in block]), np.array([one.pdc for one in block])
        if len(rows) < 2 or not np.ptp(pdcs):  # a modem with no zero-crossing detector sends one value
            return []
        crossings = np.exp(
            2j * np.pi * (times_s[:, None] * _FREQUENCIES_HZ - pdcs[:, None] / 256)
        )  # (frame, frequency)
        scores = np.sum([np.abs(crossings[own].sum(axis=0)) for own in rows.values()], axis=0)
        self._sixty = min(max(self._sixty + scores[_IS_SIXTY].max() - scores[~_IS_SIXTY].max(), -50), 50)
        if abs(self._sixty) < _SURE_NOMINAL:
            return []
        scores[(self._sixty > 0) != _IS_SIXTY] = 0
        before = {address: self.phase_of(address) for address in rows}
        self._vote(crossings[:, scores >= scores.max() - _AS_LIKELY], rows, before)
        return [
            address
            for address in rows
            if address != COORDINATOR and self.phase_of(address) not in (None, before[address])
        ]

    def _vote(self, crossings: Array, rows: dict[str, list[int]], known: dict[str, int | None]) -> None:
        """Against the coordinator; or where it is not heard, against the busiest station whose phase is known."""
        anchors = [one for one in rows if one == COORDINATOR] or [one for one in rows if known[one] is not None]
        if not anchors:
            return
        anchor = max(anchors, key=lambda address: len(rows[address]))
        reference = crossings[rows[anchor]].mean(axis=0)
        if np.abs(reference).max() < 0.9:
            return
        steps = np.angle(crossings * reference.conj()) * (STEPS / (2 * np.pi)) + (known[anchor] or 0) / STEP_DEG
        nearest = np.rint(steps)
        for address, row in ((one, row) for one in rows.keys() - {anchor, COORDINATOR} for row in rows[one]):
            if not np.ptp(nearest[row] % STEPS):  # whichever of the likely frequencies is true
                votes = self.votes.setdefault(address, [0.0] * (STEPS + 1))
                fits = np.median(np.abs(steps[row] - nearest[row])) < _TOLERANCE
                votes[int(nearest[row, 0]) % STEPS if fits else STEPS] += 1
                if sum(votes) > _MOST_VOTES:  # so that a meter which is rewired is noticed
                    votes[:] = [count / 2 for count in votes]
