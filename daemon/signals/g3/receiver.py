"""Making the decoder, and warming it up."""

from itertools import islice

from gridsniff.daemon.signals.g3.options import Options
from gridsniff.daemon.signals.warming import UNSTEADY, look_for_others, run_briefly
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.g3.decoder import G3Decoder
from gridsniff.dsp.g3.phy.params import SCHEMES
from gridsniff.dsp.sim import g3_traffic as traffic
from gridsniff.dsp.stream import Decoder, Tap


def make_decoder(options: Options, live: bool, tap: Tap | None) -> Decoder:
    return G3Decoder(**options.model_dump(), tap=tap)


def make_searcher(options: Options, live: bool) -> Decoder:
    return make_decoder(options, live, None)


def warm_up() -> None:
    # Noisy enough to call for the coherent detector.
    sent = traffic.spaced(islice(traffic.random_frames([SCHEMES["d8psk"]], 100), 2))
    run_briefly(G3Decoder(), traffic.line_samples(sent, impairments=Impairments(6.0)), 250e3, 0.2)
    run_briefly(G3Decoder(), traffic.line_samples([], impairments=UNSTEADY), 250e3, 0.6)
    look_for_others("g3")
