"""Making the decoder, and warming it up."""

from gridsniff.daemon.signals.options import SignalOptions
from gridsniff.daemon.signals.warming import run_briefly
from gridsniff.dsp.links.bpsk import BpskDecoder, modulate, packet_symbols
from gridsniff.dsp.stream import Decoder, Tap


def make_decoder(options: SignalOptions, live: bool, tap: Tap | None) -> Decoder:
    return BpskDecoder(tap=tap)


def warm_up() -> None:
    run_briefly(BpskDecoder(), modulate([packet_symbols(b"warm")]), 1e6, 1)
