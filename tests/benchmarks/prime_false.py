"""Whether the coherent detector invents frames: the same lines with it and without it."""

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.prime.phy.params import SCHEMES
from gridsniff.dsp.sim.prime_line import line_samples
from gridsniff.dsp.sim.prime_trials import measure
from tests.benchmarks import KNOWN_CHANNEL_DB, conclude, false_frames, heading, row

FRAMES = 2000
adopted = []


def near(margin_db, effort):
    """The frames delivered, those with a header that was never sent, and the wrong ones marked ok."""
    results = [
        measure(scheme, Impairments(snr_db + margin_db, clock_ppm=60), FRAMES, seed=2, effort=effort)
        for scheme, snr_db in zip(SCHEMES.values(), KNOWN_CHANNEL_DB, strict=True)
    ]
    false = sum(map(false_frames, results))
    return sum(result.delivered for result in results), false, sum(result.wrong_but_ok for result in results)


def silent(effort):
    line = Impairments(0, tones=((55e3, 0), (81.3e3, 10)), impulse_db=25)
    decoder = PrimeDecoder(effort=effort)
    blocks = blocks_until(line_samples([], impairments=line), 3600, 250e3)
    frames = [record.fields for block in blocks for record in decoder.feed(block) if record.kind == "frame"]
    adopted.extend(decoder.conventions.describe())
    return 0, len(frames), sum(frame["integrity"] == "ok" for frame in frames)


heading("Line", "Delivered", "False", "Wrong but `ok`")
counts = []
for name, trial in (
    (f"{6 * FRAMES:,} frames at the known channel's + 0.7 dB", lambda effort: near(0.7, effort)),
    (f"{6 * FRAMES:,} frames at the known channel's - 1 dB", lambda effort: near(-1, effort)),
    ("An hour of noise, tones and impulses", silent),
):
    counts.append((trial(0), trial(4)))
    row(name, *(f"{cheap} / {full}" for cheap, full in zip(*counts[-1], strict=True)))
conclude(
    no_more_false_frames=all(full[1] <= cheap[1] for cheap, full in counts),
    noise_adopts_no_convention=not adopted,
    no_wrong_frame_marked_ok=not any(cheap[2] or full[2] for cheap, full in counts),
)
