"""The K=7 decoder beside GNU Radio's and libfec's, on the same soft bits. Needs: apt install gnuradio libfec0"""

import ctypes
import tempfile
from pathlib import Path
from statistics import median

import numpy as np

from gridsniff.dsp.coding import convolutional, viterbi
from tests.benchmarks import best_seconds, conclude, gnuradio_seconds, heading, row

FRAMES, FRAME_BITS, EBN0_DB = 2500, 8192, 3.0

random = np.random.default_rng(0)
bits = random.integers(0, 2, (FRAMES, FRAME_BITS), np.uint8)
coded = np.array([convolutional.encode(np.pad(frame, (0, convolutional.MEMORY))) for frame in bits])
heard = 1 - 2 * coded.astype(np.float32) + random.standard_normal(coded.shape, np.float32) * 10 ** (-EBN0_DB / 20)
levels = np.clip(np.rint(32 * heard), -127, 127).astype(np.int8)
offset_binary = (128 - levels.astype(np.int16)).astype(np.uint8)  # as both peers take them


def ours():
    decoded = np.array([viterbi.decode(frame)[:FRAME_BITS] for frame in levels])
    return best_seconds(lambda: [viterbi.decode(frame) for frame in levels]), decoded


def gnuradio():
    with tempfile.TemporaryDirectory() as folder:
        offset_binary.tofile(source := Path(folder, "soft"))
        seconds = gnuradio_seconds("viterbi", source, target := Path(folder, "bits"))
        return seconds, np.fromfile(target, np.uint8).reshape(-1, FRAME_BITS)


def libfec():
    library, packed = ctypes.CDLL("libfec.so.0"), np.empty((FRAMES, FRAME_BITS // 8), np.uint8)
    library.create_viterbi27.restype = ctypes.c_void_p
    decoder = ctypes.c_void_p(library.create_viterbi27(FRAME_BITS))
    library.set_viterbi27_polynomial((ctypes.c_int * 2)(79, 109))

    def work():
        for soft, result in zip(offset_binary, packed, strict=True):
            library.init_viterbi27(decoder, 0)
            library.update_viterbi27_blk(decoder, soft.ctypes, FRAME_BITS + convolutional.MEMORY)
            library.chainback_viterbi27(decoder, result.ctypes, FRAME_BITS, 0)

    return best_seconds(work, 1), np.unpackbits(packed, axis=1)


PEERS = {"gridsniff": ours, "GNU Radio": gnuradio, "libfec": libfec}
rounds, rates = [], {}
for _ in range(5):  # in turns, so that all meet the same swings of the machine
    rounds.append({})
    for name, run in PEERS.items():
        seconds, decoded = run()
        rounds[-1][name], rates[name] = decoded.size / seconds / 1e6, (decoded != bits[: len(decoded)]).mean()
ratios = {name: median(speeds["gridsniff"] / speeds[name] for speeds in rounds) for name in PEERS}
heading("Decoder", "Mbit/s", f"Error rate at Eb/N0 {EBN0_DB:g} dB", "gridsniff's speed over it")
for name in PEERS:
    row(name, f"{median(speeds[name] for speeds in rounds):.0f}", f"{rates[name]:.2e}", f"{ratios[name]:.1f}")
conclude(
    the_peers_decoded=max(rates.values()) < 0.01,
    twice_as_fast_as_gnu_radio=ratios["GNU Radio"] >= 2,
    same_error_rate=rates["gridsniff"] <= 1.05 * min(rates.values()),
)
