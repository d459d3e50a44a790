"""What 1 to 8 emulated scopes catch when their link is too slow to stream, on a simulated clock."""

from tests.benchmarks import heading, row
from tests.support import lines

RATES = (200e3, 250e3, 500e3)
busy = lines.frames(300, start_s=1.5)
sparse = lines.frames(300, lines.ALL_SCHEMES[3:4], 18, gap_s=0.25, start_s=1.5)

heading("Scopes", *(f"{rate / 1e3:.0f} kS/s" for rate in RATES))
for count in range(1, 9):
    cells = []
    for rate in RATES:
        (long, _, relay), (short, _, _) = (
            lines.through_relay(sent, lines.units(count, stream_bytes_per_s=100e3), rate=rate)
            for sent in (busy, sparse)
        )
        mode = relay.relay.plan.mode
        cells.append(f"{mode}: {1 - long.loss:.0%} / {1 - short.loss:.0%}")
    row(count, *cells)

heading("Five scopes, one falls silent at", "Cover lost, s")
for at_s in (2.0, 2.04, 2.08, 2.12, 2.16):

    def fail(relay, at_s=at_s):
        relay.loop.call_at(at_s, relay.set_fault, 2, "silent")

    blocks = lines.through_relay(busy[:80], lines.units(5), prepare=fail)[1]
    row(f"{at_s} s", f"{sum(block.lost for block in blocks) / 250e3:.3f}")
