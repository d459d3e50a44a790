"""Making the decoder, and warming it up."""

from gridsniff.daemon.signals.prime.options import Options
from gridsniff.daemon.signals.warming import UNSTEADY, look_for_others, run_briefly
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.prime.phy.params import SCHEMES
from gridsniff.dsp.sim.prime_line import line_samples
from gridsniff.dsp.sim.prime_traffic import TEST_SNA
from gridsniff.dsp.sim.prime_trials import trial_traffic
from gridsniff.dsp.stream import Decoder, Tap


def make_decoder(options: Options, live: bool, tap: Tap | None) -> Decoder:
    return PrimeDecoder(**options.arguments(live), tap=tap)


def make_searcher(options: Options, live: bool) -> Decoder:
    arguments = options.arguments(live)
    arguments["channels"] = "auto"
    return PrimeDecoder(**arguments)


def warm_up() -> None:
    # Noisy enough to call for the coherent detector in a payload, with its list and its search for tones; and in a header.
    sent = trial_traffic([SCHEMES["d8psk_cc"], SCHEMES["dqpsk"]], 2, 100, seed=0)
    for snr_db in (4.0, -2.0):
        decoder = PrimeDecoder(sna=[TEST_SNA.hex()])
        run_briefly(decoder, line_samples(sent, impairments=Impairments(snr_db, tones=((70e3, -15),))), 250e3, 0.2)
    run_briefly(PrimeDecoder(), line_samples([], 192e3), 192e3, 0.0)  # other rates have a front end of their own
    run_briefly(PrimeDecoder(), line_samples([], impairments=UNSTEADY), 250e3, 0.6)
    look_for_others("prime")
