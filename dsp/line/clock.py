"""A line decoder's place in its stream."""

from gridsniff.dsp.stream import SampleBlock

_OUTAGE_S = 10.0  # a longer gap is the sniffer's silence, not the meters'


class StreamClock:
    def __init__(self) -> None:
        self.start_s = self.now_s = self._outage_s = 0.0
        self._rate_hz = 1.0

    def begin(self, first: SampleBlock) -> None:
        """A stretch starts with this block."""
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
