"""What `bench` decodes."""

from itertools import count

from gridsniff.daemon.signals.links.loads import as_received
from gridsniff.daemon.signals.parts import Load
from gridsniff.dsp.links import bpsk

LOADS = (
    Load(
        "BPSK packets, 1 MS/s",
        1e6,
        lambda: as_received(bpsk.modulate(bpsk.packet_symbols(bpsk.pattern(1000), True) for _ in count()), 1e6),
        3,
    ),
)
