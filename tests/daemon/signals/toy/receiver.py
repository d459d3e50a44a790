import numpy as np

from gridsniff.dsp.stream import Record


class BurstDecoder:
    def __init__(self, tap):
        self._tap, self._start, self._count = tap, None, 0

    def feed(self, block):
        records, levels = [], np.abs(block.samples)
        for edge in np.flatnonzero(np.diff(levels > 0.25, prepend=self._start is not None)).tolist():
            if self._start is None:
                self._start = block.index + edge
                continue
            offset_s, length_ms = self._start / block.rate_hz, 1e3 * (block.index + edge - self._start) / block.rate_hz
            self._start, self._count = None, self._count + 1
            if self._tap:
                self._tap("frame", {"offset_s": offset_s, "length_ms": length_ms})
            fields = {"payload": f"{round(length_ms):02x}", "integrity": "unchecked", "quality": {}}
            records.append(Record("frame", offset_s, fields))
        return records

    def flush(self):
        return []

    def take_metrics(self):
        count, self._count = self._count, 0
        return {"bursts": count}


def make_decoder(options, live, tap):
    return BurstDecoder(tap)


def warm_up():
    """It has no kernels."""
