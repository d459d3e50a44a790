"""Where a tracker's results gather: counts by interval, and episodes."""

import math
from collections import defaultdict
from collections.abc import Sequence

from gridsniff.daemon.history.model import Count, Episode, LineInterval

LINE_STEP_S = 300.0  # at most
_COUNTS = len(Count)


class Intervals:
    """Steps of one length from the epoch, cut again at a few given times."""

    def __init__(self, step_s: float, cuts_s: Sequence[float] = ()) -> None:
        self.step_s, self._cuts_s = step_s, sorted(cuts_s)

    def around(self, time_s: float) -> tuple[float, float]:
        start_s = math.floor(time_s / self.step_s) * self.step_s
        end_s = start_s + self.step_s
        for cut_s in self._cuts_s:
            if start_s < cut_s <= time_s:
                start_s = cut_s
            elif time_s < cut_s < end_s:
                end_s = cut_s
        return start_s, end_s

    def edges(self, since_s: float, until_s: float) -> list[float]:
        edges = list(self.around(since_s))
        while edges[-1] < until_s:
            edges.append(self.around(edges[-1])[1])
        return edges


class Ledger:
    def __init__(self, step_s: float, cuts_s: Sequence[float] = (), origin_s: float = -math.inf) -> None:
        """What belongs before `origin_s`, where the stored intervals end, is counted there."""
        self._steps, self._line_steps = Intervals(step_s, cuts_s), Intervals(min(step_s, LINE_STEP_S), cuts_s)
        self._origin_s = origin_s
        self.meters: defaultdict[float, dict[int, list[float]]] = defaultdict(dict)  # by start, then by registration
        self.line: defaultdict[float, LineInterval] = defaultdict(LineInterval)
        self.episodes: list[Episode] = []
        self._start_s = self._end_s = self._line_start_s = self._line_end_s = -math.inf
        self._present: dict[int, list[float]] = {}
        self._present_line = LineInterval()

    def counts(self, registration: int, time_s: float) -> list[float]:
        """Indexed by `Count`."""
        if not self._start_s <= time_s < self._end_s:
            self._start_s, self._end_s = self._steps.around(max(time_s, self._origin_s))
            self._present = self.meters[self._start_s]
        if (counts := self._present.get(registration)) is None:
            counts = self._present[registration] = [0.0] * _COUNTS
        return counts

    def line_at(self, time_s: float) -> LineInterval:
        if not self._line_start_s <= time_s < self._line_end_s:
            self._line_start_s, self._line_end_s = self._line_steps.around(max(time_s, self._origin_s))
            self._present_line = self.line[self._line_start_s]
        return self._present_line
