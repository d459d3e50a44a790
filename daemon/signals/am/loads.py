"""What `bench` decodes."""

from itertools import count

import numpy as np

from gridsniff.daemon.signals.links.loads import as_received
from gridsniff.daemon.signals.parts import Load
from gridsniff.dsp.links import am

LOADS = (
    Load(
        "AM, 1 MS/s",
        1e6,
        lambda: as_received(am.modulate((np.sin(np.arange(4800) * np.pi / 24) for _ in count()), 48e3, 1e6), 1e6),
        3,
    ),
)
