"""How many times faster than real time each decoder runs on this machine, on one core."""

import time

from gridsniff.daemon.signals.parts import Load
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.stream import SampleBlock


def loads(signal: str) -> tuple[Load, ...]:
    return tuple(SIGNALS[signal].part("loads", "LOADS"))


def decode_seconds(signal: str, blocks: list[SampleBlock]) -> float:
    """CPU time. A run that decodes nothing would be quick for the wrong reason, so it is refused."""
    chosen = SIGNALS[signal]
    decoder, start_s = chosen.make_decoder(chosen.options()), time.process_time()
    products = sum(record.kind == chosen.product for block in blocks for record in decoder.feed(block))
    products += sum(record.kind == chosen.product for record in decoder.flush())
    if not products:
        raise RuntimeError(f"the {signal} decoder decoded nothing")
    return time.process_time() - start_s


def speeds(signal: str, load: Load, for_s: float) -> list[float]:
    """Of five runs, and of as many more as fit in `for_s`."""
    SIGNALS[signal].compile()
    blocks, times_s = list(blocks_until(load.samples(), load.seconds, load.rate_hz)), list[float]()
    while len(times_s) < 5 or sum(times_s) < for_s:
        times_s.append(decode_seconds(signal, blocks))
    return [load.seconds / time_s for time_s in times_s]
