"""One-seg in white noise, mode 3, QPSK 2/3, with offsets: packets delivered, and the MER against the truth."""

import numpy as np

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.isdbt.layout import RATE_HZ, Geometry, Layer
from tests.benchmarks import conclude, heading, row
from tests.support import broadcasts

SECONDS = 100
PILOTS_DB = 0.36  # they are boosted, so a data carrier has this much less than the mean
FRAME_S, FRAME_PACKETS = 0.231336, 64
FRAMES_HELD = 4  # the interleavers' delay, and the two that it may take to find a whole TMCC
known = {broadcasts.SENT[start : start + 188] for start in range(0, len(broadcasts.SENT), 188)}

heading("C/N, dB", "Packets", "Delivered", "MER less the truth, dB")
delivered, misses_db = {}, []
for cn_db in (3.5, 4.0, 4.5, 5.0, 5.8, 10, 20, 30):
    line, seconds = Impairments(cn_db, clock_ppm=30, offset_hz=-12e3), SECONDS if cn_db < 6 else 10
    on_air = broadcasts.on_air(Geometry(3, 8), Layer("qpsk", "2/3", 4), impairments=line)
    stream, _, metrics = broadcasts.receive(blocks_until(on_air, seconds, RATE_HZ))
    packets = np.frombuffer(broadcasts.without_pat(stream), np.uint8).reshape(-1, 188)
    # A late or a lost lock is a loss too.
    due = max(len(packets), round((seconds / FRAME_S - FRAMES_HELD) * FRAME_PACKETS))
    delivered[cn_db] = sum(packet.tobytes() in known for packet in packets) / due
    misses_db.append(metrics["mer_db"] - (cn_db - PILOTS_DB))
    row(cn_db, due, f"{delivered[cn_db]:.2%}", f"{misses_db[-1]:+.1f}")
conclude(delivers_999_in_1000_at_5_8_db=delivered[5.8] >= 0.999, mer_within_1_db=max(map(abs, misses_db[4:])) <= 1)
