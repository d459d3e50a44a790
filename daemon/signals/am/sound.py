"""Sound, out of files."""

from collections.abc import Iterator
from pathlib import Path

from gridsniff.dsp.stream import Array
from gridsniff.hw.captures.reader import open_capture


def read_audio(path: Path) -> tuple[float, float, Iterator[Array]]:
    """A WAV file's rate, its length in seconds, and its sound as mono."""
    with open_capture(path, format="wav") as capture:
        rate_hz, seconds = capture.rate_hz, (capture.available or 0) / capture.datatype.size / capture.rate_hz

    def chunks() -> Iterator[Array]:
        with open_capture(path, format="wav") as capture:
            for block in capture.blocks(2048):
                yield (block.samples.real + block.samples.imag) / 2 if block.is_complex else block.samples

    return rate_hz, seconds, chunks()
