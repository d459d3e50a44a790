"""The bench links: a large image, the speed beside GNU Radio, and the distance from theory. Needs: apt install gnuradio"""

import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import special

from gridsniff.daemon.bench.headroom import decode_seconds
from gridsniff.dsp.blocks.impairments import Impairments, over_the_air
from gridsniff.dsp.links import bpsk, qpsk_image
from gridsniff.dsp.stream import SampleBlock
from tests.benchmarks import conclude, cost, gnuradio_seconds, heading, row
from tests.support import GRIDSNIFF

EBN0_DB = 8.4  # where theory gives 1e-4
image = np.random.default_rng(0).integers(0, 256, (594, 1287, 3), np.uint8)


def heard(chunks, line, samples_per_symbol=8):
    return (
        SampleBlock(chunk, 2e6) for chunk in over_the_air(chunks, 2e6, 2e6, 2e6 / samples_per_symbol, line, 0, 1.4e6)
    )


def decoded(decoder, blocks):
    return [record for block in blocks for record in decoder.feed(block)] + decoder.flush()


def mer_db(symbols):
    symbols = symbols[len(symbols) // 10 :] / np.abs(symbols).mean()
    nearest = (np.sign(symbols.real) + 1j * np.sign(symbols.imag)) / 2**0.5
    return -10 * np.log10(np.mean(np.abs(symbols - nearest) ** 2))


with tempfile.TemporaryDirectory() as name:
    sent, capture, received = (Path(name, file) for file in ("sent.png", "air.sc16q11", "received.png"))
    Image.fromarray(image).save(sent)
    offsets = ["--snr", 20, "--offset", "15k", "--ppm", 40]
    cost([*GRIDSNIFF, "generate", "--signal", "qpsk-image", "--input", sent, "--out", capture, *offsets])
    command = [*GRIDSNIFF, "decode", capture, "--signal", "qpsk-image", "--out", received]
    seconds, peak_mb = min(cost(command) for _ in range(3))
    speed, exact = capture.stat().st_size / 4 / seconds / 1e6, np.array_equal(np.asarray(Image.open(received)), image)
    heading("`gridsniff decode`, 594 x 1287 x 3 at Es/N0 20 dB, 15 kHz and 40 ppm off", "Result")
    row("Pixels", "exact" if exact else "WRONG")
    row("Speed, with start-up, reading and writing the PNG", f"{speed:.0f} MS/s")
    row("Peak memory", f"{peak_mb:.0f} MB")

    # The peer has no search for the carrier, so the offset is one that its loop can pull in.
    blocks = list(heard(qpsk_image.modulate(image[:200]), Impairments(20, offset_hz=300, clock_ppm=20)))
    samples = np.concatenate([block.samples for block in blocks])
    (samples / samples.std()).tofile(capture)
    ours_s = min(decode_seconds("qpsk-image", blocks) for _ in range(5))
    heading("QPSK receiver", "MS/s", "MER, dB", "gridsniff's speed over it")
    (record,) = decoded(qpsk_image.QpskImageDecoder(), blocks)
    row("gridsniff, from samples to pixels", f"{len(samples) / ours_s / 1e6:.0f}", record.fields["mer_db"], "1.0")
    ratios, mers_db = {}, []
    for chain, label in (
        ("qpsk", "GNU Radio: filter, symbol synchroniser, Costas loop"),
        ("qpsk_polyphase", "GNU Radio: the filter inside the synchroniser, Costas loop"),
    ):
        ratios[chain] = (peer_s := gnuradio_seconds(chain, capture, received)) / ours_s
        mers_db.append(mer_db(np.fromfile(received, np.complex64)))
        row(label, f"{len(samples) / peer_s / 1e6:.0f}", f"{mers_db[-1]:.1f}", f"{ratios[chain]:.1f}")

line = Impairments(EBN0_DB + 3.01, offset_hz=15e3, clock_ppm=40)
(record,) = decoded(qpsk_image.QpskImageDecoder(), heard(qpsk_image.modulate(image), line))
rates = {"QPSK": np.unpackbits(record.data ^ image).mean()}
for period in (8, 16):
    decoder, packets = bpsk.BpskDecoder(), [bpsk.packet_symbols(bpsk.pattern(4000), True)] * 200
    decoded(decoder, heard(bpsk.modulate(packets, period), Impairments(EBN0_DB, offset_hz=15e3, clock_ppm=40), period))
    rates[f"BPSK, {period} samples a symbol"] = decoder.take_metrics()["test_pattern"]["ber"]
heading(f"Eb/N0 {EBN0_DB} dB, 15 kHz and 40 ppm off", "Error rate", "Loss against theory, dB")
losses_db = [EBN0_DB - 20 * np.log10(special.erfcinv(2 * rate)) for rate in rates.values()]
for (label, rate), loss_db in zip(rates.items(), losses_db, strict=True):
    row(label, f"{rate:.2e}", f"{loss_db:.2f}")
conclude(
    the_image_is_exact=exact,
    at_20_million_samples_a_second=speed >= 20,
    under_300_mb=peak_mb < 300,
    the_peer_locked=min(mers_db) > 15,
    twice_as_fast_as_gnu_radio=ratios["qpsk"] >= 2,
    within_half_a_db_of_theory=max(losses_db) <= 0.5,
)
