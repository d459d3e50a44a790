"""What `bench` decodes."""

import numpy as np

from gridsniff.daemon.signals.links.loads import as_received
from gridsniff.daemon.signals.parts import Load
from gridsniff.dsp.links import qpsk_image

LOADS = (
    Load(
        "QPSK images, 2 MS/s",
        2e6,
        lambda: as_received(qpsk_image.modulate(np.zeros((1024, 1024, 3), np.uint8)), 2e6),
        3,
    ),
)
