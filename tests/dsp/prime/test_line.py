"""The line's condition, and collisions."""

import json
from dataclasses import replace

import numpy as np
import pytest

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.sim import prime_traffic as traffic
from gridsniff.dsp.sim.prime_subnet import SimulatedSubnet
from gridsniff.dsp.sim.prime_trials import decode_frames, score
from gridsniff.dsp.stream import SampleBlock
from tests.support import lines
from tests.support.collisions import both_decoded, collisions

BUSY = lines.frames(90, gap_s=0.005)


def heard(blocks):
    decoder = PrimeDecoder()
    records = [record for block in blocks for record in decoder.feed(block)] + decoder.flush()
    return decoder.take_metrics(), [r for r in records if "loss_db" in r.fields], decoder


@pytest.mark.parametrize(("rate", "center"), [(250e3, None), (192e3, None), (200e3, 60e3)])
def test_tones_are_named_on_a_busy_line(rate, center):
    tones = (
        (50_290.0, -29.9),
        (63_200.0, 0.0),
        (81_111.0, -20.0),
        (30_000.0, -25.0),
    )  # the first is 10 dB over its carrier's floor
    line = heard(lines.blocks(BUSY, rate, center, Impairments(20, tones=tones)))[0]["line"]
    found = sorted((tone["frequency_hz"], tone["level_db"]) for tone in line["tones"])
    assert np.array(found) == pytest.approx(np.array(sorted(tones)) - [0, 20], abs=100)
    assert [level for _, level in found] == pytest.approx([level - 20 for _, level in sorted(tones)], abs=1.5)
    assert np.median(line["spectrum"]["levels_db"]) == pytest.approx(-40 + 10 * np.log10(2 / 47.4), abs=0.7)
    assert line["impulses"]["mains_hz"] is None is line["cycle"] and len(json.dumps(line)) < 1200


@pytest.mark.parametrize("mains_hz", [49.9, 60.05])
def test_impulses_and_swells_follow_the_mains(mains_hz):
    line = heard(lines.blocks(BUSY, impairments=Impairments(25, impulse_db=15, mains_hz=mains_hz)))[0]["line"]
    assert line["impulses"]["mains_hz"] == round(mains_hz) and 16 <= line["impulses"]["width_us"] < 150
    assert line["impulses"]["rate_per_s"] == pytest.approx(2 * mains_hz, rel=0.25)
    swelling = Impairments(35, swell_db=12, mains_hz=mains_hz)
    cycle = heard(lines.blocks(lines.frames(30, length=30, gap_s=0.1), impairments=swelling))[0]["line"]["cycle"]
    assert cycle["mains_hz"] == round(mains_hz) and np.ptp(cycle["levels_db"]) == pytest.approx(12, abs=1.5)


def test_impulses_at_random_follow_no_mains():
    samples, chance = np.random.default_rng(0).normal(0, 0.01, 1_500_000).astype(np.float32), np.random.default_rng(1)
    samples[chance.choice(len(samples), 300)] += 2
    impulses = heard([SampleBlock(samples, 250e3)])[0]["line"]["impulses"]
    assert (impulses["rate_per_s"], impulses["mains_hz"]) == (pytest.approx(50, rel=0.1), None)


def test_a_tone_that_comes_and_goes_and_a_floor_that_moves():
    stream = traffic.subnet_traffic(SimulatedSubnet(6, 1), 0.05)
    samples = lines.samples([next(stream) for _ in range(1100)], impairments=Impairments(28))
    times = np.arange(len(samples)) / 250e3
    samples += (0.1 * 2**0.5 * 10 ** (-19.6 / 20) * np.cos(2 * np.pi * 63.2e3 * times) * (abs(times - 17) < 7)).astype(
        np.float32
    )
    samples += np.random.default_rng(0).normal(0, 0.017, len(samples)).astype(np.float32) * (
        (times > 36) | (abs(times - 30) < 2)
    )
    _, (came, went, moved), decoder = heard([SampleBlock(samples, 250e3)])
    assert [event.fields["event"] for event in (came, went, moved)] == [
        "interferer_came",
        "interferer_went",
        "noise_floor_moved",
    ]
    assert [event.offset_s for event in (came, went, moved)] == pytest.approx([10, 24, 36], abs=3)
    assert (came.fields["frequency_hz"], came.fields["loss_db"]) == (
        pytest.approx(63.2e3, abs=50),
        pytest.approx(9, abs=1),
    )
    assert came.fields["stations"] >= 5 and moved.fields["loss_db"] == pytest.approx(9, abs=1)
    assert all(node["margin_db"] is not None for node in decoder.topology.describe()["subnets"][0]["nodes"])


def test_traffic_in_white_noise_names_nothing():
    metrics, events, _ = heard(lines.blocks(lines.frames(900, gap_s=0.01), impairments=Impairments(12)))
    assert (metrics["line"]["tones"], events, metrics["collisions"]["total"]) == ([], [], 0)
    assert metrics["line"]["impulses"]["rate_per_s"] < 1


def test_a_stations_shape_and_margin():
    decoder = heard(
        lines.blocks(lines.frames(8, lines.ALL_SCHEMES[3:4], 40), impairments=Impairments(20, ((12e-6, -3),)))
    )[2]
    base = decoder.topology.describe()["subnets"][0]["nodes"][0]
    powers = np.abs(1 + 10 ** (-3 / 20) * np.exp(-2j * np.pi * 12e-6 * 488.28 * np.arange(86, 182))) ** 2
    assert base["shape_db"] == pytest.approx(10 * np.log10(powers.reshape(6, -1).mean(axis=1) / powers.mean()), abs=0.7)
    assert base["margin_db"] == pytest.approx(base["snr_db"] - 3.1, abs=0.2)


@pytest.mark.parametrize("options", [{}, {"turn": None, "weak_scheme": "dqpsk_cc"}, {"frame_types": "A B BC"}])
def test_both_frames_of_a_collision_are_decoded(options):
    weak, strong, blocks = collisions(40, **options)
    found, sent = decode_frames(blocks), sorted(weak + strong, key=lambda one: one.start_s)
    result, offsets = score(sent, found), [frame["offset_s"] for frame in found]
    assert both_decoded(weak, strong, found) >= 0.9 and not result.repeated and not result.wrong_but_ok
    assert offsets == sorted(offsets)
    assert not {frame["mpdu"] for frame in found if frame["phy"].get("recovered")} & {one.pdu.hex() for one in strong}
    assert both_decoded(weak, strong, decode_frames(blocks, effort=0)) < 0.3


def test_collisions_are_counted_by_station_wherever_blocks_are_cut():
    _, _, (block,) = collisions(10)
    pieces = [replace(block, samples=block.samples[n : n + 9973], index=n) for n in range(0, len(block.samples), 9973)]
    counted = heard(pieces)[0]["collisions"]
    assert (counted["total"], counted["recovered"], counted["by_station"][0]["count"]) == (10, 10, 10)
    assert decode_frames(pieces) == decode_frames([block])
