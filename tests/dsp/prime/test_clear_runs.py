"""A decoder with a tap reads every frame in steps, so it is the twin of one that reads clear frames in runs."""

from dataclasses import replace
from itertools import islice

import pytest

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime import traffic
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.prime.mac.simulation import SimulatedSubnet
from gridsniff.dsp.prime.phy import clear_run
from gridsniff.dsp.prime.phy.clear_run import ClearReader, load_now
from gridsniff.dsp.stream import SampleBlock
from tests.support import lines


@pytest.fixture
def in_runs(monkeypatch):
    """The number of frames in each run."""
    load_now()
    counts, read = [], ClearReader.read

    def counted(*arguments):
        if run := read(*arguments):
            counts.append(len(run.pdus))
        return run

    monkeypatch.setattr(ClearReader, "read", counted)
    return counts


def assert_alike(blocks):
    """Returns the frames."""
    results = []
    for tap in (None, lambda name, stages: None):
        decoder = PrimeDecoder(tap=tap)
        records = [record for block in blocks for record in decoder.feed(block)] + decoder.flush()
        metrics = decoder.take_metrics()
        nodes = [node for subnet in decoder.topology.describe()["subnets"] for node in subnet["nodes"]]
        shapes = [part for node in nodes for part in node.pop("shape_db") or ()]
        results.append(((records, metrics, nodes), shapes))
    assert results[0][0] == results[1][0] and results[0][1] == pytest.approx(results[1][1], abs=0.11)
    return [record for record in records if record.kind == "frame"]


def subnet(count, gap_s):
    return list(islice(traffic.subnet_traffic(SimulatedSubnet(30, 3), gap_s), count))


@pytest.mark.parametrize(
    "line", [Impairments(28), Impairments(42, clock_ppm=120), Impairments(24, echoes=((40e-6, -6),))]
)
def test_a_subnet(in_runs, line):
    assert len(assert_alike(lines.blocks(subnet(200, 0.004), impairments=line))) == 200
    assert sum(in_runs) > 100 and max(in_runs) > 8


@pytest.mark.parametrize("header_crc", ["lsb_first", "from_ones", "inverted"])
def test_every_scheme_with_other_conventions(in_runs, header_crc):
    other = Conventions(chirp="down", header_crc=header_crc, interleaver="reversed", pilot_pn="restarting")
    sent = [replace(one, conventions=other) for one in lines.frames(60, length=60)]
    assert [frame.fields["mpdu"] for frame in assert_alike(lines.blocks(sent))] == [one.pdu.hex() for one in sent]
    assert sum(in_runs) > 20


def test_weak_damaged_and_hidden_frames_end_a_run(in_runs):
    sent = lines.frames(90, lines.ALL_SCHEMES[3:4], 40, gap_s=0.03)
    sent[30] = replace(sent[30], gain_db=-27)
    sent[50] = replace(sent[50], pdu=sent[50].pdu[:-1] + b"?")
    sent.insert(71, replace(sent[5], start_s=sent[70].start_s + 0.008, gain_db=-12))
    frames = assert_alike(lines.blocks(sent))
    assert [frame.fields["integrity"] for frame in frames] == ["ok"] * 50 + ["bad"] + ["ok"] * 40
    assert frames[71].fields["phy"]["recovered"] and sum(in_runs) > 50


def test_a_frame_whose_symbols_resemble_a_chirp_stays_in_a_run(in_runs, monkeypatch):
    retries, try_again = [], ClearReader.try_again
    monkeypatch.setattr(ClearReader, "try_again", lambda reader: retries.append(try_again(reader)))
    assert len(assert_alike(lines.blocks(lines.frames(150, length=280)))) == 150
    assert len(retries) > 1 and sum(in_runs) > 140


def test_frames_with_no_check_stay_in_a_run_and_a_neighbour_is_learnt_from_them(in_runs):
    sent = lines.frames(120, lines.ALL_SCHEMES[3:4], 20)
    neighbours = islice(traffic.random_frames(lines.ALL_SCHEMES[3:4], 20, sna=bytes(range(6))), 3)
    for place, pdu in zip((60, 62, 64, 66), (b"+ a tester's message", *(pdu for pdu, _ in neighbours)), strict=True):
        sent[place] = replace(sent[place], pdu=pdu)
    decoder = PrimeDecoder()
    records = [record for block in lines.blocks(sent) for record in decoder.feed(block)] + decoder.flush()
    results = [record.fields["integrity"] for record in records if record.kind == "frame"]
    assert results == ["ok"] * 60 + ["unchecked"] + ["ok"] * 59 and sum(in_runs) > 90 and len(in_runs) < 12


def test_a_run_may_start_inside_its_first_chirp(in_runs):
    sent = lines.frames(80, length=40)
    heard, cut = lines.samples(sent), round((sent[60].start_s + 0.0001) * 250e3)
    frames = assert_alike(
        [SampleBlock(heard[: cut - 200], 250e3), SampleBlock(heard[cut:], 250e3, index=cut, lost=200)]
    )
    assert len(frames) == 80 and frames[60].offset_s == pytest.approx(cut / 250e3, abs=1e-6) and sum(in_runs) > 25


def test_a_process_that_has_not_loaded_the_kernel_does_so_only_for_a_long_capture(in_runs, monkeypatch):
    monkeypatch.setattr(clear_run, "_is_loaded", lambda: False)
    monkeypatch.setattr(clear_run, "_WORTH_LOADING", 70)
    assert len(assert_alike(lines.blocks(lines.frames(100, length=30)))) == 100 and 20 < sum(in_runs) <= 30
