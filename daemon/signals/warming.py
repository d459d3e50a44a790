"""Running a decoder once over made-up samples."""

from collections.abc import Iterable

from gridsniff.dsp.stream import Array, Decoder, SampleBlock


def run_briefly(decoder: Decoder, chunks: Iterable[Array], rate_hz: float, seconds: float) -> None:
    for chunk in chunks:
        decoder.feed(SampleBlock(chunk, rate_hz))
        if (seconds := seconds - len(chunk) / rate_hz) < 0:
            break
    decoder.flush()
