"""Making the decoder, and warming it up."""

import numpy as np

from gridsniff.daemon.signals.qpsk_image.options import Options
from gridsniff.daemon.signals.warming import run_briefly
from gridsniff.dsp.links.qpsk_image import QpskImageDecoder, modulate
from gridsniff.dsp.stream import Decoder, Tap


def make_decoder(options: Options, live: bool, tap: Tap | None) -> Decoder:
    # The largest image that the link allows would not fit twice in a small Pi.
    return QpskImageDecoder(samples_per_symbol=options.samples_per_symbol, max_image_mb=48 if live else 256, tap=tap)


def warm_up() -> None:
    run_briefly(QpskImageDecoder(), modulate(np.zeros((8, 8, 1), np.uint8)), 2e6, 1)
