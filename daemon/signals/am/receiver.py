"""Making the decoder, and warming it up."""

import numpy as np

from gridsniff.daemon.signals.options import SignalOptions
from gridsniff.daemon.signals.warming import run_briefly
from gridsniff.dsp.links.am import AmDecoder, modulate
from gridsniff.dsp.stream import Decoder, Tap


def make_decoder(options: SignalOptions, live: bool, tap: Tap | None) -> Decoder:
    return AmDecoder(tap=tap)


def warm_up() -> None:
    run_briefly(AmDecoder(), modulate([np.zeros(800)], 8e3, 1e6), 1e6, 1)
