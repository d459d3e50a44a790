"""The front of every decoder: regroups blocks into slices of one size, and tells where the stream breaks."""

from abc import ABC, abstractmethod

import numpy as np

from gridsniff.dsp.blocks.streams import as_samples
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array, Record, SampleBlock
from gridsniff.dsp.units import format_hz

MAX_RATE_HZ = 2.5e9
_LONGEST_SLICE = 1 << 20
_LARGEST_SAMPLE = 1e6  # beyond it, float32 powers and their products overflow

# Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise each slice's arrays are mapped and
# faulted in afresh, which takes up to a quarter of the time.
np.empty(8 << 20, np.uint8)


def _check_values(samples: Array, index: int) -> None:
    values = samples.view(np.float32)
    if (
        float(np.vdot(values, values)) <= _LARGEST_SAMPLE * _LARGEST_SAMPLE
        or -_LARGEST_SAMPLE <= values.min() <= values.max() <= _LARGEST_SAMPLE
    ):
        return
    place = int(np.argmin(np.abs(samples) <= _LARGEST_SAMPLE))
    what = "too large to be a signal" if np.isfinite(samples[place]) else "NaN or infinite"
    raise InputError(f"sample {index + place} is {what}: check the sample format, or mend the capture")


class SlicedDecoder(ABC):
    """Subclasses see contiguous segments in fixed slices, so their output cannot depend on the caller's blocks."""

    def __init__(self, slice_s: float) -> None:
        self._slice_s = slice_s
        self._first: SampleBlock | None = None
        self._form: tuple[float, float, object] | None = None  # of the segment's samples
        self._pending: Array = np.empty(0, np.float32)  # the slice that is being filled
        self._pending_count = self._next_index = self._size = 0
        self._epoch_s: float | None = None

    @abstractmethod
    def _begin(self, first: SampleBlock) -> None:
        """A segment starts with this block."""

    @abstractmethod
    def _process(self, samples: Array) -> list[Record]: ...

    @abstractmethod
    def _finish(self) -> list[Record]:
        """The segment has ended."""

    def _time_at(self, offset_s: float) -> float | None:
        return None if self._epoch_s is None else self._epoch_s + offset_s

    def feed(self, block: SampleBlock) -> list[Record]:
        if not 0 < block.rate_hz <= MAX_RATE_HZ:
            raise InputError(f"the sample rate must be above 0 and at most {format_hz(MAX_RATE_HZ, 'S/s')}")
        samples = as_samples(block.samples)
        _check_values(samples, block.index)
        records = []
        form = block.rate_hz, block.center_hz, samples.dtype
        if self._first and (block.lost or block.index not in (0, self._next_index) or form != self._form):
            records = self._end_segment()
        if self._first is None:
            self._begin(block)
            self._first, self._form, self._next_index = block, form, block.index
            self._size = max(1, min(round(self._slice_s * block.rate_hz), _LONGEST_SLICE))
        if block.time_s is not None:
            self._epoch_s = block.time_s - self._next_index / block.rate_hz
        self._next_index += len(samples)
        size = self._size
        if self._pending_count > 0 and (end := self._pending_count + len(samples)) < size:  # as for most blocks
            self._pending[self._pending_count : end], self._pending_count = samples, end
            return records
        while len(samples):
            if not self._pending_count and len(samples) >= size:
                records += self._process(samples[:size])
                samples = samples[size:]
                continue
            self._pending = self._pending if self._pending_count else np.empty(size, samples.dtype)
            count = min(len(samples), size - self._pending_count)
            self._pending[self._pending_count : self._pending_count + count] = samples[:count]
            samples, self._pending_count = samples[count:], (self._pending_count + count) % size
            if not self._pending_count:
                records += self._process(self._pending)
        return records

    def _end_segment(self) -> list[Record]:
        if self._first is None:
            return []
        records = self._process(self._pending[: self._pending_count].copy()) if self._pending_count else []
        self._first, self._pending_count = None, 0
        return records + self._finish()

    def flush(self) -> list[Record]:
        return self._end_segment()
