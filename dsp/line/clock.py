"""A line decoder's place in its stream."""

from gridsniff.dsp.stream import SampleBlock

_OUTAGE_S = 10.0  # a longer gap is the sniffer's silence, not the meters'
_BLIND_S, _FRAMES_TO_JUDGE, _FORGETS_S = 30.0, 20, 6 * 3600.0


class StreamClock:
    def __init__(self) -> None:
        self.start_s = self.now_s = self._outage_s = 0.0
        self._rate_hz = 1.0

    def begin(self, first: SampleBlock) -> None:
        """A segment starts with this block."""
        if not 0 <= first.offset_s - self.now_s <= _OUTAGE_S:
            self._outage_s += first.offset_s - self.now_s
        self.start_s = self.now_s = first.offset_s
        self._rate_hz = first.rate_hz

    def advance(self, samples: int) -> float:
        """Returns how long they last."""
        self.now_s += samples / self._rate_hz
        return samples / self._rate_hz

    def listened_s(self, offset_s: float) -> float:
        """An offset, less the time that the source was down."""
        return offset_s - self._outage_s


class BlindSpells:
    """Tells a pause that is far longer than the line's own. Nothing can be held against a meter for such a time."""

    def __init__(self) -> None:
        self._heard_s: float | None = None
        self._frames, self._longest_s = 0, 0.0

    def is_blind(self, clock_s: float) -> bool:
        if self._heard_s is None or self._frames < _FRAMES_TO_JUDGE:
            return False
        return clock_s - self._heard_s > max(_BLIND_S, 3 * self._longest_s)

    def hear(self, clock_s: float) -> float:
        """Takes a frame. Returns how long the blind spell was that it ends, or 0."""
        pause_s = clock_s - self._heard_s if self._heard_s is not None else 0.0
        was_blind = pause_s > _BLIND_S and self.is_blind(clock_s)
        self._heard_s, self._frames = clock_s, self._frames + 1
        if pause_s > self._longest_s:  # pauses that keep coming are the line's habit, and are soon learnt
            self._longest_s = max(_BLIND_S / 3, 2 * self._longest_s) if was_blind else pause_s
        elif pause_s > 0:
            self._longest_s *= 1 - pause_s / (self._longest_s + _FORGETS_S)
        return pause_s if was_blind else 0.0
