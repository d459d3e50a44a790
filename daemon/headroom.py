"""How many times faster than real time each decoder runs on this machine, on one core."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from gridsniff.daemon.signals import SIGNALS
from gridsniff.dsp.blocks.impairments import Impairments, over_the_air
from gridsniff.dsp.isdbt import transmitter
from gridsniff.dsp.isdbt.layout import Geometry, Layer
from gridsniff.dsp.lab.frame_loss import blocks_until
from gridsniff.dsp.links import am, bpsk, qpsk_image
from gridsniff.dsp.prime import traffic
from gridsniff.dsp.prime.line import line_samples
from gridsniff.dsp.prime.mac.simulation import SimulatedSubnet
from gridsniff.dsp.prime.phy.layout import SCHEMES
from gridsniff.dsp.stream import Array, SampleBlock


@dataclass(frozen=True)
class Load:
    name: str
    signal: str
    rate_hz: float
    samples: Callable[[], Iterator[Array]]
    seconds: float


def _prime(sent: Iterator[traffic.Transmission], snr_db: float) -> Iterator[Array]:
    return line_samples(sent, impairments=Impairments(snr_db, clock_ppm=40))


def _over_the_air(chunks: Iterator[Array], rate_hz: float) -> Iterator[Array]:
    return over_the_air(
        chunks, rate_hz, rate_hz, rate_hz / 8, Impairments(20, clock_ppm=20, offset_hz=3e3), 0, 0.7 * rate_hz
    )


LOADS = (
    Load(
        "PRIME, busy with frames of all lengths",
        "prime",
        250e3,
        lambda: _prime(traffic.spaced(traffic.random_frames(list(SCHEMES.values())), 0.005), 28),
        8,
    ),
    Load(
        "PRIME, busy with a subnet's short frames",
        "prime",
        250e3,
        lambda: _prime(traffic.subnet_traffic(SimulatedSubnet(50, 3), 0.005), 28),
        8,
    ),
    Load(
        "PRIME, busy, every frame at the limit",
        "prime",
        250e3,
        lambda: _prime(traffic.spaced(traffic.random_frames([SCHEMES["d8psk_cc"]], 100), 0.005), 7.5),
        4,
    ),
    Load(
        "PRIME, quiet",
        "prime",
        250e3,
        lambda: _prime(traffic.spaced([(traffic.TEST_SNA * 2, SCHEMES["dbpsk"])]), 28),
        8,
    ),
    Load(
        "One-seg, mode 3, QPSK 2/3",
        "isdbt",
        1e8 / 99,
        lambda: transmitter.broadcast(
            transmitter.filler_packets(),
            Geometry(3, 8),
            Layer("qpsk", "2/3", 4),
            1e8 / 99,
            Impairments(12, clock_ppm=20, offset_hz=3e3),
        ),
        5,
    ),
    Load(
        "QPSK images, 2 MS/s",
        "qpsk-image",
        2e6,
        lambda: _over_the_air(qpsk_image.modulate(np.zeros((1024, 1024, 3), np.uint8)), 2e6),
        3,
    ),
    Load(
        "BPSK packets, 1 MS/s",
        "bpsk",
        1e6,
        lambda: _over_the_air(bpsk.modulate(bpsk.packet_symbols(bpsk.pattern(1000), True) for _ in count()), 1e6),
        3,
    ),
    Load(
        "AM, 1 MS/s",
        "am",
        1e6,
        lambda: _over_the_air(am.modulate((np.sin(np.arange(4800) * np.pi / 24) for _ in count()), 48e3, 1e6), 1e6),
        3,
    ),
)


def decode_seconds(signal: str, blocks: list[SampleBlock]) -> float:
    """CPU time. A run that decodes nothing would be quick for the wrong reason, so it is refused."""
    chosen = SIGNALS[signal]
    decoder, start_s = chosen.make_decoder(chosen.options()), time.process_time()
    products = sum(record.kind == chosen.product for block in blocks for record in decoder.feed(block))
    products += sum(record.kind == chosen.product for record in decoder.flush())
    if not products:
        raise RuntimeError(f"the {signal} decoder decoded nothing")
    return time.process_time() - start_s


def speeds(load: Load, for_s: float) -> list[float]:
    """Of three runs, and of as many more as fit in `for_s`."""
    SIGNALS[load.signal].compile()
    blocks, times_s = list(blocks_until(load.samples(), load.seconds, load.rate_hz)), list[float]()
    while len(times_s) < 3 or sum(times_s) < for_s:
        times_s.append(decode_seconds(load.signal, blocks))
    return [load.seconds / time_s for time_s in times_s]
