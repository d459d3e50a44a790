from dataclasses import replace

import numpy as np
import pytest

from gridsniff.dsp.blocks.impairments import Impairments, gaussian
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.prime.mac import build
from gridsniff.dsp.prime.phy import header, transmitter
from gridsniff.dsp.prime.phy.params import ALL_SCHEMES, BC_LEAD, CHIRP
from gridsniff.dsp.sim import prime_traffic as traffic
from gridsniff.dsp.sim.prime_subnet import SimulatedSubnet
from gridsniff.dsp.sim.prime_trials import decode_frames, measure, score, trial_traffic
from gridsniff.dsp.stream import SampleBlock
from tests.support import lines

ROBUST, CODED = ALL_SCHEMES["dbpsk_robust"], ALL_SCHEMES["dbpsk_cc"]
PDU = build.beacon(traffic.TEST_SNA)


def outcome(*blocks, **options):
    decoder = PrimeDecoder(**options)
    records = [record for block in blocks for record in decoder.feed(block)] + decoder.flush()
    return [r.fields["phy"]["frame_type"] for r in records if r.kind == "frame"], decoder.take_metrics()["failures"]


def at_baseband(samples):
    padded = np.pad(samples, 900).astype(np.complex64)
    return SampleBlock(
        padded + 0.03 * gaussian(np.random.default_rng(0), len(padded), True), 62.5e3, tuning.channel_hz(1)
    )


def longest(scheme, frame_type, start_s=0.02):
    pdu = build.filled(traffic.TEST_SNA, np.random.default_rng(0).bytes(scheme.most_bytes("B")))
    return traffic.Transmission(start_s, pdu, scheme, frame_type=frame_type, turn=9 / 16)


@pytest.mark.parametrize("scheme", ALL_SCHEMES.values(), ids=list(ALL_SCHEMES))
def test_the_shortest_and_longest_frames(scheme):
    sent = [traffic.Transmission(0.0, b"\xc1", scheme, frame_type="B"), longest(scheme, "BC", 0.03)]
    found = decode_frames(lines.blocks(sent, impairments=Impairments(30, clock_ppm=100)))
    assert [(f["mpdu"], f["phy"]["frame_type"]) for f in found] == [(one.pdu.hex(), one.frame_type) for one in sent]
    assert (found[1]["offset_s"], found[1]["phy"]["duration_s"]) == pytest.approx((0.03, 0.58816), abs=3e-5)


def test_582_ms_pass_through_the_relay():
    sent = [longest(ROBUST, "B", 1.0), longest(ALL_SCHEMES["d8psk_cc"], "BC", 1.6)]
    assert lines.through_relay(sent, lines.units(4))[0].loss == 0


def test_robust_dbpsk_at_minus_2_5_db():
    result = measure(ROBUST, Impairments(-2.5, clock_ppm=60), 50, frame_type="BC", turn=9 / 16)
    assert result.loss <= 0.1 and not result.wrong_but_ok
    assert {frame["phy"]["frame_type"] for frame in result.frames} == {"BC"}


def test_spoilt_parts():
    whole = transmitter.modulate(PDU, CODED, frame_type="BC")
    assert outcome(at_baseband(whole[:BC_LEAD])) == ([], {"type_bc": 1})
    for first, last in ((CHIRP, BC_LEAD), *((BC_LEAD + n * CHIRP, BC_LEAD + (n + 1) * CHIRP) for n in (1, 2))):
        spoilt = whole.copy()
        spoilt[first:last] = 0
        assert outcome(at_baseband(spoilt)) == (["BC"], {})


def test_the_header_is_checked_by_its_polynomial():
    bits = header.pack(header.Header.for_pdu(bytes(20), ROBUST, "B"), transmitter.USUAL)
    assert "".join(map(str, bits[:24])) == "1100" + "00010000" + "000000011" + "000"
    remainder = list(bits[:36])
    for place in range(24):
        for tap in (0, 1, 9, 10, 11, 12) if remainder[place] else ():
            remainder[place + tap] ^= 1
    assert not any(remainder) and len(bits) == 42
    with pytest.raises(InputError, match="type B or BC"):
        header.Header.for_pdu(bytes(20), ROBUST)


@pytest.mark.parametrize("channels", [[1], "all"])
def test_a_frame_on_two_channels_is_counted_once_as_such(channels):
    """Each channel has half of the preamble's time, and random steps stand in for a layout that is not known."""
    random, time = np.random.default_rng(0), np.arange(1024) / 1e6
    sweeps = [np.cos(2 * np.pi * (tuning.channel_hz(n) - 23.4e3 + 22.9e6 * time) * time) for n in (1, 2)]
    spectra = np.zeros((8, 1025), complex)
    for low in (86, 198):
        spectra[:, low : low + 97] = random.choice([-1, 1], (8, 97))
    bodies = np.fft.irfft(spectra) * 100
    frame = np.concatenate((*sweeps, np.hstack((bodies[:, -192:], bodies)).ravel()))
    burst = random.normal(0, 1, len(frame))
    line = np.concatenate([np.pad(part, 61_000) for part in (frame, burst, frame)])
    line += random.normal(0, 0.1, len(line))
    assert outcome(SampleBlock(line.astype(np.float32), 1e6), channels=channels) == ([], {"several_channels": 2})


def test_frames_of_all_types_back_to_back():
    sent, start_s = [], 0.01
    for n, one in enumerate(trial_traffic([CODED], 30, 30, 0)):
        sent.append(replace(one, start_s=start_s, frame_type=("A", "B", "BC", "B")[n % 4]))
        start_s = sent[-1].end_s
    assert outcome(*lines.blocks(sent)) == ([one.frame_type for one in sent], {})


def test_a_1_4_subnet_on_the_line():
    stream = traffic.subnet_traffic(SimulatedSubnet(30, 3, version="1.4"), 0.003)
    sent = [next(stream) for _ in range(250)]
    found = decode_frames(lines.blocks(sent))
    assert [(f["mpdu"], f["phy"]["frame_type"], f["integrity"]) for f in found] == [
        (s.pdu.hex(), s.frame_type, "ok") for s in sent
    ]
    assert {one.frame_type for one in sent} == {"A", "B", "BC"} and not score(sent, found).wrong_but_ok
