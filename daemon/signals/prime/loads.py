"""What `bench` decodes."""

from collections.abc import Iterator

from gridsniff.daemon.signals.parts import Load
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.phy.params import SCHEMES
from gridsniff.dsp.sim import prime_traffic as traffic
from gridsniff.dsp.sim.prime_line import line_samples
from gridsniff.dsp.sim.prime_subnet import SimulatedSubnet
from gridsniff.dsp.stream import Array


def _prime(sent: Iterator[traffic.Transmission], snr_db: float) -> Iterator[Array]:
    return line_samples(sent, impairments=Impairments(snr_db, clock_ppm=40))


LOADS = (
    Load(
        "PRIME, busy with frames of all lengths",
        250e3,
        lambda: _prime(traffic.spaced(traffic.random_frames(list(SCHEMES.values())), 0.005), 28),
        8,
    ),
    Load(
        "PRIME, busy with a subnet's short frames",
        250e3,
        lambda: _prime(traffic.subnet_traffic(SimulatedSubnet(50, 3), 0.005), 28),
        8,
    ),
    Load(
        "PRIME, busy, every frame at the limit",
        250e3,
        lambda: _prime(traffic.spaced(traffic.random_frames([SCHEMES["d8psk_cc"]], 100), 0.005), 7.5),
        4,
    ),
    Load(
        "PRIME, quiet",
        250e3,
        lambda: _prime(traffic.spaced([(traffic.TEST_SNA * 2, SCHEMES["dbpsk"])]), 28),
        8,
    ),
)
