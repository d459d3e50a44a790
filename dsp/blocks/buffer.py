"""The recent part of a stream, addressed by position in the whole stream."""

from collections import deque

import numpy as np
from numpy.typing import DTypeLike

from gridsniff.dsp.stream import Array


class SampleBuffer:
    def __init__(self, dtype: DTypeLike = np.complex64, lead_in: int = 0) -> None:
        """`lead_in` zeros stand before position 0."""
        self.data: Array = np.zeros(lead_in, dtype)
        self.start = -lead_in
        self._room, self._used = self.data, lead_in  # `data` is the end of the part that is used

    @property
    def end(self) -> int:
        return self.start + len(self.data)

    def spare(self, count: int) -> Array:
        """Room past the end, to be filled and then claimed. Nothing that was ever in the buffer is written over."""
        if self._used + count > len(self._room):
            self._room, self._used = np.empty(2 * (len(self.data) + count), self.data.dtype), len(self.data)
            self._room[: self._used] = self.data
        return self._room[self._used : self._used + count]

    def claim(self, count: int) -> None:
        self.data = self._room[self._used - len(self.data) : self._used + count]
        self._used += count

    def append(self, values: Array) -> None:
        self.spare(len(values))[:] = values
        self.claim(len(values))

    def read(self, start: int, count: int) -> Array:
        """A view; shorter than `count` if the buffer ends first."""
        if start < self.start:
            raise IndexError(f"position {start} was dropped; the buffer starts at {self.start}")
        return self.data[start - self.start : start - self.start + count]

    def drop_before(self, position: int) -> None:
        if position > self.start:
            count = min(position - self.start, len(self.data))
            self.data, self.start = self.data[count:], self.start + count

    def take(self, count: int) -> Array:
        """Remove and return the oldest samples."""
        taken = self.data[:count]
        self.drop_before(self.start + count)
        return taken


class Pieces:
    """A buffer that is written often and seldom read, so it joins nothing until then."""

    def __init__(self) -> None:
        self._pieces: deque[Array] = deque()
        self._start = self._end = 0

    def append(self, values: Array, keep: int) -> None:
        """At least `keep` values before these stay."""
        while self._pieces and self._end - self._start - len(self._pieces[0]) >= keep:
            self._start += len(self._pieces.popleft())
        self._pieces.append(values if values.flags.owndata else values.copy())
        self._end += len(values)

    def read(self, start: int, count: int) -> Array:
        """Empty if its start was dropped."""
        if self._pieces and (place := start - self._end + len(self._pieces[-1])) >= 0:
            return self._pieces[-1][place : place + count]
        parts, position = [], self._start
        for piece in self._pieces if start >= self._start else ():
            end = position + len(piece)
            if position < start + count and start < end:
                parts.append(piece[max(0, start - position) : start + count - position])
            position = end
        return parts[0] if len(parts) == 1 else np.concatenate(parts) if parts else np.zeros(0, np.float32)
