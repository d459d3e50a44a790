"""Runs each receiver's kernels once, so that compiling is over before real samples arrive."""

from collections.abc import Iterable

import numpy as np

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.stream import Array, Decoder, SampleBlock

# Each function imports its own receiver: a decoding process should hold no other.


def _run(decoder: Decoder, chunks: Iterable[Array], rate_hz: float, seconds: float) -> None:
    for chunk in chunks:
        decoder.feed(SampleBlock(chunk, rate_hz))
        if (seconds := seconds - len(chunk) / rate_hz) < 0:
            break
    decoder.flush()


def prime() -> None:
    from gridsniff.dsp.lab.frame_loss import trial_traffic
    from gridsniff.dsp.prime.decoder import PrimeDecoder
    from gridsniff.dsp.prime.line import line_samples
    from gridsniff.dsp.prime.phy.layout import SCHEMES

    # Noisy enough to call for the coherent detector.
    sent = trial_traffic([SCHEMES["d8psk_cc"], SCHEMES["dqpsk"]], 2, 100, seed=0)
    _run(PrimeDecoder(), line_samples(sent, impairments=Impairments(7.0)), 250e3, 0.15)


def isdbt() -> None:
    from gridsniff.dsp.coding import reed_solomon
    from gridsniff.dsp.isdbt import transmitter
    from gridsniff.dsp.isdbt.decoder import IsdbtDecoder
    from gridsniff.dsp.isdbt.layout import Geometry, Layer

    _run(
        IsdbtDecoder(),
        transmitter.broadcast(transmitter.filler_packets(), Geometry(1, 8), Layer("qpsk", "1/2", 0), 1e6),
        1e6,
        0.2,
    )
    reed_solomon.correct(np.eye(1, reed_solomon.LENGTH, dtype=np.uint8))  # a clean broadcast has nothing to mend


def qpsk_image() -> None:
    from gridsniff.dsp.links.qpsk_image import QpskImageDecoder, modulate

    _run(QpskImageDecoder(), modulate(np.zeros((8, 8, 1), np.uint8)), 2e6, 1)


def bpsk() -> None:
    from gridsniff.dsp.links.bpsk import BpskDecoder, modulate, packet_symbols

    _run(BpskDecoder(), modulate([packet_symbols(b"warm")]), 1e6, 1)


def am() -> None:
    from gridsniff.dsp.links.am import AmDecoder, modulate

    _run(AmDecoder(), modulate([np.zeros(800)], 8e3, 1e6), 1e6, 1)
