"""Making the decoder, and warming it up."""

import numpy as np

from gridsniff.daemon.signals.isdbt.options import Options
from gridsniff.daemon.signals.warming import run_briefly
from gridsniff.dsp.coding import reed_solomon
from gridsniff.dsp.isdbt import transmitter
from gridsniff.dsp.isdbt.decoder import IsdbtDecoder
from gridsniff.dsp.isdbt.layout import Geometry, Layer
from gridsniff.dsp.stream import Decoder, Tap


def make_decoder(options: Options, live: bool, tap: Tap | None) -> Decoder:
    return IsdbtDecoder(tap=tap)


def warm_up() -> None:
    on_air = transmitter.broadcast(transmitter.filler_packets(), Geometry(1, 8), Layer("qpsk", "1/2", 0), 1e6)
    run_briefly(IsdbtDecoder(), on_air, 1e6, 0.2)
    reed_solomon.correct(np.eye(1, reed_solomon.LENGTH, dtype=np.uint8))  # a clean broadcast has nothing to mend
