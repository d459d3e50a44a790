"""The noise of real lines: hearing through it, and naming it."""

from itertools import takewhile

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.signal import correlate

from gridsniff.dsp.blocks.impairments import Impairments, NoiseSource
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.sim import g3_traffic, prime_line
from gridsniff.dsp.stream import SampleBlock
from gridsniff.hw.captures.reader import open_capture
from tests.support import VECTORS, json_lines, needs_vectors, noise


@needs_vectors
@pytest.mark.parametrize(
    ("name", "least", "kinds"), [("swept", 16, {"swept"}), ("street", 16, {"comb", "swept", "cyclic", "bursts"})]
)
def test_the_outside_captures(name, least, kinds):
    decoder = PrimeDecoder()
    with open_capture(VECTORS / f"noise/{name}_250k.sigmf-meta") as capture:
        records = [record for block in capture.blocks() for record in decoder.feed(block)] + decoder.flush()
    found = {one.fields["mpdu"] for one in records if one.kind == "frame" and one.fields["integrity"] == "ok"}
    assert found <= {one["mpdu"] for one in json_lines((VECTORS / f"noise/{name}_250k.expected.jsonl").read_text())}
    assert len(found) >= least and kinds <= {one["kind"] for one in decoder.take_metrics()["line"]["sources"]}


@pytest.mark.parametrize("signal", ["prime", "g3"])
@pytest.mark.parametrize("mains_hz", [50.1, 59.9])
def test_a_swept_interferer_is_removed_on_a_line_that_is_busy_from_the_start(signal, mains_hz):
    assert noise.delivered(signal, noise.line("swept", 5, mains_hz), 50) > 0.6


@pytest.mark.parametrize("mains_hz", [50.1, 59.9])
def test_most_frames_get_through_a_street_at_16_5_db(mains_hz):
    assert noise.delivered("prime", noise.line("street", 16.5, mains_hz), 80) > 0.6


def test_no_source_repeats_the_floors_own_noise():
    """Noise that is drawn from one seed twice would add in amplitude, and be 3 dB too loud."""
    sources = (NoiseSource("cyclic", 0.0),)
    floor, both = (next(prime_line.line_samples([], impairments=Impairments(0, sources=own))) for own in ((), sources))
    is_on = both != floor
    assert is_on.mean() == pytest.approx(0.31, abs=0.05)
    assert abs(correlate(floor[is_on], (both - floor)[is_on])).max() < 0.1 * norm(floor[is_on]) * norm(
        (both - floor)[is_on]
    )


def test_removal_does_not_depend_on_where_blocks_are_cut():
    sent = takewhile(lambda one: one.end_s < 3, noise.traffic("prime", 0))
    samples = np.concatenate(
        [
            one.samples
            for one in blocks_until(prime_line.line_samples(sent, impairments=noise.line("swept", 8)), 3, 250e3)
        ]
    )

    def decoded(size):
        decoder = PrimeDecoder()
        blocks = (SampleBlock(samples[at : at + size], 250e3, index=at) for at in range(0, len(samples), size))
        return [record for block in blocks for record in decoder.feed(block)] + decoder.flush()

    assert (whole := decoded(len(samples))) == decoded(7919) and len(whole) > 20


@pytest.mark.parametrize("kind", noise.KINDS)
@pytest.mark.parametrize(("signal", "seed"), [("prime", 0), ("g3", 1)])
def test_each_kind_is_named(signal, kind, seed):
    is_right, named = noise.named(signal, kind, seed)
    assert is_right, named


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_each_source_of_a_street_is_told_once_and_its_sweep_is_no_tone(seed):
    records = noise.run("prime", [], noise.line("street", 25, (50.1, 59.9)[seed % 2]), 14, seed)[1]
    told = [one.fields["interferer"]["kind"] for one in records if "interferer" in one.fields]
    assert sorted(told) == ["bursts", "comb", "cyclic", "swept"]


def test_a_source_that_comes_and_goes_raises_both_events_at_their_times():
    records = noise.run("prime", [], noise.line("swept", 20, since_s=6.0, until_s=16.0), 26)[1]
    told = [
        (one.fields["event"], one.fields["interferer"]["kind"], one.offset_s) for one in records if one.kind == "event"
    ]
    assert told == [
        ("interferer_came", "swept", pytest.approx(6, abs=2.5)),
        ("interferer_went", "swept", pytest.approx(16, abs=2.5)),
    ]


def test_a_clean_busy_line_names_nothing_and_noise_is_no_frame_on_several_channels():
    assert (
        noise.run("prime", noise.traffic("prime", 0, 0.005), noise.line(None, 25), 20)[0].take_metrics()["line"][
            "sources"
        ]
        == []
    )
    assert (
        not noise.run("prime", [], noise.line("cyclic", 25), 20)[0].take_metrics()["failures"].get("several_channels")
    )


@pytest.mark.parametrize("mains_hz", [49.93, 60.08])
def test_twelve_g3_meters_are_placed_on_their_phases_in_30_seconds(mains_hz):
    line = Impairments(25, clock_ppm=40, mains_hz=mains_hz, mains_drift_hz=0.05)
    decoder, _ = noise.run("g3", g3_traffic.spaced(g3_traffic.pan_traffic(12, 2)), line, 30)
    placed = {node["address"]: node["phase_deg"] for node in decoder.topology.describe()["subnets"][0]["nodes"]}
    assert placed == {f"{number:04x}": 120 * (number % 3) for number in range(13)}
