from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.coding import reed_solomon
from gridsniff.dsp.g3.conventions import CHOICES, Conventions
from gridsniff.dsp.g3.decoder import G3Decoder
from gridsniff.dsp.g3.phy.params import NOTCHED, SCHEMES
from gridsniff.dsp.line.scoring import frames_of
from gridsniff.dsp.sim import g3_traffic as traffic
from gridsniff.dsp.sim import prime_trials as prime
from gridsniff.dsp.sim.g3_trials import decode_frames, measure
from gridsniff.hw.captures.reader import open_capture
from tests.support import VECTORS, g3, json_lines, lines, needs_vectors

SENT = g3.frames(16)


def is_whole(found, sent=SENT):
    return [(frame["mpdu"], frame["integrity"]) for frame in found] == [(one.mpdu.hex(), "ok") for one in sent]


@needs_vectors
@pytest.mark.parametrize("name", ["schemes_250k", "other_250k"])
def test_the_outside_captures_wherever_blocks_are_cut(name):
    expected, results = json_lines((VECTORS / f"g3/{name}.expected.jsonl").read_text()), []
    for size in (1 << 22, 997):
        with open_capture(VECTORS / f"g3/{name}.sigmf-meta") as capture:
            results.append(decode_frames(capture.blocks(size)))
    assert results[0] == results[1]
    assert [(f["mpdu"], f["phy"]["scheme"] or f["mac"]["type"]) for f in results[0]] == [
        (f["mpdu"], f["scheme"]) for f in expected
    ]
    assert [f["offset_s"] for f in results[0]] == pytest.approx([f["offset_s"] for f in expected], abs=5e-5)


@pytest.mark.parametrize(
    ("rate", "center", "line"),
    [
        (192e3, None, Impairments(25, clock_ppm=100)),
        (400e3, None, Impairments(25, clock_ppm=-100)),
        (100e3, 60e3, Impairments(25, offset_hz=25)),
        (250e3, None, Impairments(22, ((20e-6, -6),), ((50.3e3, 5),), 20)),
    ],
)
@pytest.mark.parametrize("coherent", [False, True])
def test_any_rate_clock_and_line(rate, center, line, coherent):
    sent = g3.frames(16, mode=traffic.Mode(coherent=coherent))
    assert is_whole(decode_frames(g3.blocks(sent, rate, center, line)), sent)


@pytest.mark.parametrize("carriers", [NOTCHED, (*range(3, 20), *range(22, 36))])
@pytest.mark.parametrize("coherent", [False, True])
def test_tone_masks_and_maps(carriers, coherent):
    sent = g3.frames(8, 40, traffic.Mode(0b101111, coherent, carriers))
    found = decode_frames(g3.blocks(sent, impairments=Impairments(14)))
    assert is_whole(found, sent) and {frame["phy"]["masked_carriers"] for frame in found} == {36 - len(carriers)}


def test_every_set_of_conventions_finds_itself():
    for values in product(*CHOICES.values()):
        chosen, decoder = dict(zip(CHOICES, values, strict=True)), G3Decoder()
        assert is_whole(frames_of(decoder, g3.blocks(SENT, conventions=Conventions(**chosen))))
        assert {
            name: value for one in decoder.conventions.describe() for name, value in one["values"].items()
        } == chosen


def test_robust_mode_in_white_and_in_swelling_noise():
    white = measure(SCHEMES["robust"], Impairments(-2.5, clock_ppm=100), 30)
    assert white.loss <= 0.1 and not white.wrong_but_ok
    assert np.mean([frame["quality"]["snr_db"] for frame in white.frames]) == pytest.approx(-2.5, abs=0.3)
    assert measure(SCHEMES["robust"], Impairments(-1.2, swell_db=20), 30).loss <= 0.1
    assert measure(SCHEMES["robust"], Impairments(-2.5), 30, effort=0).loss > white.loss


def test_the_error_rate_matches_dbpsk_theory():
    found = measure(SCHEMES["dbpsk"], Impairments(5), 20).frames
    assert np.mean([f["quality"]["pre_fec_ber"] for f in found]) == pytest.approx(0.5 * np.exp(-(10**0.5)), rel=0.2)


def test_neither_noise_nor_the_other_standard_gives_a_frame():
    rough = Impairments(0, tones=((62.5e3, 10),), impulse_db=25, swell_db=10)
    assert not decode_frames(blocks_until(traffic.line_samples([], impairments=rough), 60, 250e3))
    assert not decode_frames(lines.blocks(lines.frames(300, length=40)))
    assert not prime.decode_frames(g3.blocks(g3.frames(300)))


def test_a_gap_cuts_one_frame():
    whole = g3.blocks(SENT)
    samples, cut, decoder = (
        np.concatenate([block.samples for block in whole]),
        round(250e3 * (SENT[2].start_s + 0.02)),
        G3Decoder(),
    )
    blocks = [
        replace(whole[0], samples=samples[:cut]),
        replace(whole[0], samples=samples[cut + 99 :], index=cut + 99, lost=99),
    ]
    assert is_whole(frames_of(decoder, blocks), SENT[:2] + SENT[3:]) and decoder.take_metrics()["failures"] == {
        "cut": 1
    }


@pytest.mark.parametrize(("length", "parity"), [(30, 8), (255, 16)])
def test_reed_solomon_words_vanish_at_their_roots_and_are_mended(length, parity):
    chance = np.random.default_rng(0)
    word = reed_solomon.encode(chance.integers(0, 256, (1, length - parity), np.uint8), parity, 1)[0]
    for root in range(1, parity + 1):
        value = 0
        for byte in word.tolist():
            for _ in range(root):
                value = value << 1 ^ (0x11D if value & 0x80 else 0)
            value ^= byte
        assert not value
    spoilt = word.copy()
    spoilt[chance.choice(length, parity // 2, replace=False)] ^= 0x51
    assert reed_solomon.correct_word(spoilt, parity, 1) == 3 * parity // 2 and (spoilt == word).all()
