"""The relay under stalls of the host, two or three a second, with 1 ms of USB jitter and on a simulated clock."""

from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.sim.prime_trials import score
from tests.benchmarks import conclude, heading, row
from tests.support import lines
from tests.support.simulated_relay import SimulatedRelay, Stalls


def run(sent, count, stall_s, seed=0, take=lambda block: None, **settings):
    """Returns the gaps, and the relay's health."""
    gaps = []
    units = lines.units(count, latency_s=0.001)
    relay = SimulatedRelay(
        lines.volts(sent), units, lambda block: (gaps.append(block.lost > 0), take(block)), **settings
    )
    relay.loop.call_at(1.0, setattr, relay.loop, "stalls", Stalls(stall_s, seed, (max(1 / 3, 2 * stall_s), 1 / 2)))
    relay.run(sent[-1].end_s + 0.5)
    return sum(gaps), relay.health


heading("Scopes", "Stall, ms", "Seed", "Delivered", "Gaps", "Armed again")
whole = []
for count, stall_s in ((4, 0.02), (5, 0.06)):
    for seed in range(5):
        sent, decoder, records = lines.frames(10_000, start_s=1.5, seed=seed), PrimeDecoder(**lines.KNOWN), []
        gaps, health = run(sent, count, stall_s, seed, lambda block, d=decoder, r=records: r.extend(d.feed(block)))
        frames = [one.fields | {"offset_s": one.offset_s} for one in records + decoder.flush() if one.kind == "frame"]
        whole.append((delivered := score(sent, frames).delivered) == len(sent))
        row(count, round(1e3 * stall_s), seed, delivered, gaps, health["rearmed"])

heading("Scopes", "Longest stall with no gap in a minute, ms", "What status says")
sent = lines.frames(700, start_s=1.5)
for count in range(4, 9):
    survived_ms, failed_ms = 0, 250
    while failed_ms - survived_ms > 2:
        stall_ms = (survived_ms + failed_ms) // 2
        survived_ms, failed_ms = (
            (survived_ms, stall_ms) if run(sent, count, stall_ms / 1e3, rate=250e3)[0] else (stall_ms, failed_ms)
        )
    row(count, survived_ms, run(sent[:100], count, 0, rate=250e3)[1]["slack_ms"])
conclude(every_frame_in_every_run=all(whole))
