"""Lines with the noise of real ones, and what the decoders make of them."""

from itertools import islice, takewhile

from gridsniff.dsp.blocks.impairments import Impairments, NoiseSource
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.g3.decoder import G3Decoder
from gridsniff.dsp.g3.phy import params as g3
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.prime.phy import params as prime
from gridsniff.dsp.sim import g3_traffic, prime_line, prime_traffic
from gridsniff.dsp.sim.noise import LineNoise

KINDS = ("tone", "comb", "swept", "wandering", "cyclic", "bursts")
BANDS = {"prime": (tuning.channel_hz(1), prime.BAND_HZ), "g3": (g3.CENTER_HZ, g3.BAND_HZ)}


def line(kind, snr_db, mains_hz=50.1, **when):
    """The mains is 0.1 Hz off, and drifts. A street has a notch too."""
    echoes = ((40e-6, -4.0),) * (kind == "street")
    sources = (NoiseSource(kind, **when),) if kind else ()
    return Impairments(snr_db, echoes, clock_ppm=30, mains_hz=mains_hz, sources=sources, mains_drift_hz=0.1)


def traffic(signal, seed, gap_s=0.01, scheme=None):
    """Frames of 100 bytes, without end."""
    if signal == "g3":
        return g3_traffic.spaced(g3_traffic.random_frames([g3.SCHEMES[scheme or "dbpsk"]], 100, seed), gap_s, seed)
    frames = prime_traffic.random_frames([prime.SCHEMES[scheme or "dbpsk_cc"]], 100, seed)
    return prime_traffic.spaced(frames, gap_s=gap_s, seed=seed)


def run(signal, sent, impairments, seconds, seed=0, **options):
    """The decoder, and its records."""
    samples = (g3_traffic if signal == "g3" else prime_line).line_samples(sent, impairments=impairments, seed=seed)
    decoder = G3Decoder(**options) if signal == "g3" else PrimeDecoder(sna=[prime_traffic.TEST_SNA.hex()], **options)
    records = [record for block in blocks_until(samples, seconds, 250e3) for record in decoder.feed(block)]
    return decoder, records + decoder.flush()


def delivered(signal, impairments, count, seed=0, scheme=None):
    """The share of frames that arrive intact, on a line that is busy from its first moment."""
    sent = list(islice(traffic(signal, seed, scheme=scheme), count))
    records = run(signal, sent, impairments, sent[-1].end_s + 0.02, seed)[1]
    return sum(record.kind == "frame" and record.fields["integrity"] == "ok" for record in records) / count


def named(signal, kind, seed, seconds=10, gap_s=0.1):
    """Whether just this kind is named, with its frequencies within 5 %; and what was named."""
    impairments = line(kind, 10 + seed % 25, (50.1, 59.9)[seed % 2])
    sent = takewhile(lambda one: one.end_s < seconds, traffic(signal, seed, gap_s))
    decoder, records = run(signal, sent, impairments, seconds, seed)
    sources = decoder.take_metrics()["line"]["sources"]
    events = [record.fields["interferer"]["kind"] for record in records if "interferer" in record.fields]
    (truth,) = LineNoise(impairments, 250e3, None, BANDS[signal], seed).figures
    is_near = all(abs(one[key] / truth[key] - 1) < 0.05 for one in sources for key in one.keys() & truth.keys())
    return [one["kind"] for one in sources] == events == [kind] and is_near, (sources, events)
