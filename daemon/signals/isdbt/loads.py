"""What `bench` decodes."""

from gridsniff.daemon.signals.parts import Load
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.isdbt import transmitter
from gridsniff.dsp.isdbt.layout import Geometry, Layer

LOADS = (
    Load(
        "One-seg, mode 3, QPSK 2/3",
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
)
