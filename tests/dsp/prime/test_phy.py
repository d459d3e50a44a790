import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from gridsniff.dsp.blocks.impairments import Impairments, Interference, gaussian
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.line import trellis
from gridsniff.dsp.line.dpsk import EIGHTHS
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.prime.phy import demod, estimation
from gridsniff.dsp.prime.phy.ofdm import blanked_carriers
from gridsniff.dsp.prime.phy.params import BAND_HZ, SCHEMES
from gridsniff.dsp.sim.prime_line import line_samples
from gridsniff.dsp.sim.prime_traffic import Transmission
from gridsniff.dsp.sim.prime_trials import decode_frames, measure, score
from gridsniff.dsp.stream import SampleBlock
from tests.support import lines

SENT = lines.frames(12)
KNOWN_CHANNEL_DB = dict(zip(SCHEMES, (8.3, 11.2, 16.4, 1.7, 3.8, 6.9), strict=True))


def symbol_labels(bits):
    """Row m holds the Gray-coded bits of the m-th differential symbol."""
    steps = np.arange(1 << bits)
    return (steps ^ steps >> 1)[:, None] >> np.arange(bits - 1, -1, -1) & 1


def symbol_points(bits):
    return EIGHTHS[:: 8 >> bits]


def loss(blocks, sent=SENT, **options):
    result = score(sent, decode_frames(blocks, **options))
    assert result.repeated == result.wrong_but_ok == 0
    return result.loss


@pytest.mark.parametrize(
    ("rate", "center", "number", "ppm"),
    [
        (192e3, None, 1, 100),
        (180e3, None, 1, 0),
        (2e6, None, 1, -100),
        (1e6, None, 8, 100),
        (1e6, None, 4, -100),
        (56e3, 65e3, 1, 50),
        (333_333, 200e3, 2, 0),
    ],
)
def test_any_rate_channel_and_clock(rate, center, number, ppm):
    blocks = lines.blocks(SENT, rate, center, Impairments(30, clock_ppm=ppm), channel=number)
    assert loss(blocks, channels=[number]) == 0


def test_one_wide_capture_feeds_several_channels():
    both = lines.samples(SENT, 1e6, channel=2) + lines.samples(SENT, 1e6, channel=3, seed=1)
    found = decode_frames([SampleBlock(both, 1e6)], channels="all")
    assert sorted(f["phy"]["channel"] for f in found if f["integrity"] == "ok") == [2] * 12 + [3] * 12


@pytest.mark.parametrize("scale", [1e-6, -1.0, 3e4])
def test_level_and_polarity_do_not_matter(scale):
    found = decode_frames([SampleBlock(lines.samples(SENT) * np.float32(scale), 250e3, unit="V")])
    assert score(SENT, found).loss == 0
    assert found[3]["quality"]["level_db"] == pytest.approx(20 * np.log10(0.1 * abs(scale)), abs=0.3)


def test_shortest_and_longest_frames():
    for scheme in SCHEMES.values():
        for size in (7, 8, scheme.max_pdu_bytes):
            sent = [Transmission(0.0, bytes([1, *np.random.default_rng(size).bytes(size - 1)]), scheme)]
            assert loss(lines.blocks(sent), sent) == 0


def test_frames_back_to_back_and_a_frame_at_the_very_end():
    sent = lines.frames(30, length=40, gap_s=0)
    assert loss([SampleBlock(lines.samples(sent)[: round(sent[-1].end_s * 250e3)], 250e3)], sent) == 0


def test_the_simulated_snr_is_what_a_spectrum_shows():
    frequencies, density = signal.welch(next(line_samples([], impairments=Impairments(10), rms=1.0)), 250e3)
    assert density[(frequencies > 42e3) & (frequencies < 89e3)].mean() * 47.4e3 == pytest.approx(0.1, rel=0.06)
    assert np.mean(lines.samples(SENT[:1], impairments=Impairments(), rms=1.0)[6000:20000] ** 2) == pytest.approx(
        1, rel=0.03
    )


@pytest.mark.parametrize("snr", [5, 15, 30])
@pytest.mark.parametrize(("name", "turn"), [("dbpsk_cc", 0.0), ("d8psk", 0.3), ("dqpsk_cc", None)])
def test_reported_snr_is_within_1_db(name, turn, snr):
    found = measure(SCHEMES[name], Impairments(snr, clock_ppm=100), 20, length=200, turn=turn).frames
    assert [f["quality"]["snr_db"] for f in found] == pytest.approx([snr] * 20, abs=1)


def test_pre_fec_error_rate_matches_dbpsk_theory():
    found = measure(SCHEMES["dbpsk_cc"], Impairments(6), 30).frames
    assert np.mean([f["quality"]["pre_fec_ber"] for f in found]) == pytest.approx(0.5 * np.exp(-(10**0.6)), rel=0.25)


@pytest.mark.parametrize("name", SCHEMES)
def test_sensitivity_of_both_detectors(name):
    scheme = SCHEMES[name]
    assert measure(scheme, Impairments(scheme.textbook_snr_db + 1, clock_ppm=50), 100, effort=0).loss <= 0.1
    weak = Impairments(KNOWN_CHANNEL_DB[name] + 0.7, clock_ppm=-80)
    result = measure(scheme, weak, 150, turn=9 / 16)
    assert result.loss <= 0.1 and not result.wrong_but_ok
    assert measure(scheme, weak, 150, effort=0).loss > result.loss


@pytest.mark.parametrize(
    "line",
    [
        Impairments(15, echoes=((40e-6, -4),)),
        Impairments(15, tones=((60.1e3, 15), (77e3, 5))),
        Impairments(15, impulse_db=30),
    ],
)
def test_rough_lines(line):
    assert measure(SCHEMES["dqpsk_cc"], line, 40).loss <= 0.05


@pytest.mark.parametrize("name", ["d8psk", "d8psk_cc", "dbpsk_cc"])
def test_a_random_common_phase_still_beats_the_textbook(name):
    assert measure(SCHEMES[name], Impairments(SCHEMES[name].textbook_snr_db), 100, turn=None).loss <= 0.07


@pytest.mark.parametrize("turn", [0.0, 0.4, None])
def test_a_frequency_error_is_told_from_a_turn(turn):
    sent = [replace(one, turn=turn) for one in SENT]
    found = decode_frames(lines.blocks(sent, 100e3, 65e3, Impairments(30, offset_hz=-90)))
    assert score(sent, found).loss == 0
    assert [f["quality"]["snr_db"] for f in found] == pytest.approx([30] * len(sent), abs=1)


def test_the_drift_smoother_equals_least_squares():
    time, random = np.arange(9), np.random.default_rng(0)
    measured, variances = random.normal(0, [0.3, 0.003], (6, 2)), random.uniform(1, 2, (6, 2)) * [1e-2, 1e-6]
    phase, turn, slope, tilt = estimation._AT_FIRST
    steady, wander = np.outer(time, time), estimation._WANDER * np.minimum.outer(time, time)
    prior = np.block(
        [[phase + turn * steady + 134**2 * wander, 134 * wander], [134 * wander, slope + tilt * steady + wander]]
    )
    seen = np.r_[0:6, 9:15]
    twin = prior[:, seen] @ np.linalg.solve(
        prior[np.ix_(seen, seen)] + np.diag(variances.T.ravel()), measured.T.ravel()
    )
    assert estimation._kalman_smoother(measured, variances, 9, 0.0, 134.0, 0.0).T.ravel() == pytest.approx(
        twin, abs=1e-9
    )


def test_noisy_carriers_are_weighted_down():
    sent = lines.frames(30, [SCHEMES["dbpsk_cc"]], 100, gap_s=0.03, start_s=0.2)
    clean = lines.samples(sent, impairments=Impairments(20))
    band = signal.lfilter(
        signal.firwin(301, [42e3, 46e3], fs=250e3, pass_zero=False),
        1,
        np.random.default_rng(0).normal(0, 0.5, len(clean)),
    )
    assert loss([SampleBlock((clean + band).astype(np.float32), 250e3)], sent, effort=0) <= 0.05


def test_ten_minutes_of_noise_tones_and_impulses_give_no_frame():
    line = Interference(Impairments(0, tones=((55e3, 0), (81.3e3, 10)), impulse_db=25), 250e3, None, BAND_HZ, seed=0)
    decoder, nobody = PrimeDecoder(), np.zeros(1 << 14, np.float32)
    blocks = blocks_until((0.1 * line.process(nobody) for _ in itertools.count()), 600, 250e3)
    told = [record.fields for block in blocks for record in decoder.feed(block) if record.kind != "failure"]
    assert sorted((one["event"], round(one["frequency_hz"], -2)) for one in told) == [
        ("interferer_found", 55_000),
        ("interferer_found", 81_300),
    ]
    assert decoder.take_metrics()["conventions"] == []


def test_a_damaged_frame_of_an_unknown_subnet_comes_once():
    sent = lines.frames(6, [SCHEMES["dbpsk"]], 100, gap_s=0.05)
    samples = lines.samples(sent)
    for one in sent:
        samples[round(one.end_s * 250e3) - 1500 :][:600] = 0
    assert len(decode_frames([SampleBlock(samples, 250e3)])) == 6


def test_a_frame_comes_out_within_a_second():
    sent, decoder = lines.frames(40, length=50, gap_s=0.05), PrimeDecoder(**lines.KNOWN)
    samples = lines.samples(sent)
    delays_s = [
        (start + 2500) / 250e3 - record.offset_s
        for start in range(0, len(samples), 2500)
        for record in decoder.feed(SampleBlock(samples[start : start + 2500], 250e3, index=start))
        if record.kind == "frame"
    ]
    assert len(delays_s) > 30 and max(delays_s) < 0.7


def test_a_gap_cuts_one_frame_and_keeps_later_offsets():
    whole = lines.samples(SENT)
    cut = round((SENT[4].start_s + 0.008) * 250e3)
    decoder = PrimeDecoder()
    records = decoder.feed(SampleBlock(whole[:cut], 250e3))
    records += decoder.feed(SampleBlock(whole[cut + 100 :], 250e3, index=cut + 100, lost=100)) + decoder.flush()
    starts = [sent.start_s for sent in SENT if sent is not SENT[4]]
    assert [r.offset_s for r in records if r.kind == "frame"] == pytest.approx(starts, abs=2e-5)
    assert decoder.take_metrics()["failures"] == {"cut": 1}


def test_bad_samples_are_named():
    with pytest.raises(InputError, match="sample 1 is NaN"):
        PrimeDecoder().feed(SampleBlock(np.array([0, np.nan]), 250e3))
    with pytest.raises(InputError, match="too low"):
        PrimeDecoder().feed(SampleBlock(np.zeros(9), 100e3))


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_soft_bits_equal_their_twin(bits):
    carriers, flat = gaussian(np.random.default_rng(0), 97, True)[None], np.ones(97, np.complex64)
    steps = carriers[:, 1:] * carriers[:, :-1].conj()
    metrics, labels = (steps[0, :, None] * symbol_points(bits).conj()).real, symbol_labels(bits)
    twin = np.stack([metrics[:, own == 0].max(axis=1) - metrics[:, own == 1].max(axis=1) for own in labels.T], axis=1)
    result = demod.detect_payload(carriers, flat, flat, np.ones(97, np.float32), bits)[1].reshape(96, bits)
    assert result * (twin[0, 0] / result[0, 0]) == pytest.approx(twin, abs=1e-4)


def test_phase_trellis_equals_a_sum_over_all_paths():
    random = np.random.default_rng(0)
    matched, priors = gaussian(random, 4, True)[None], random.normal(0, 1, (1, 3, 2)).astype(np.float32)
    paths = np.array(list(itertools.product(range(4), repeat=4)))
    labels = symbol_labels(2)[np.diff(paths) % 4].astype(float)
    weights = np.exp(
        2 * (matched * symbol_points(2)[paths].conj()).real.sum(axis=1) - (labels * priors).sum(axis=(1, 2))
    )
    extrinsic, points = trellis.detect(matched, priors)
    twin = np.log(np.tensordot(weights, 1 - labels, 1) / np.tensordot(weights, labels, 1)) - priors[0]
    assert extrinsic[0] == pytest.approx(twin, abs=1e-3)
    assert points[0] == pytest.approx(weights @ symbol_points(2)[paths] / weights.sum(), abs=1e-3)


def test_gain_smoothing_keeps_an_echo_and_drops_noise():
    carriers = np.arange(97)
    truth = np.exp(0.3j * carriers) * (1 + 0.5 * np.exp(-0.2j * carriers))
    fitted, terms = estimation.smooth_gain(
        (truth + 0.2 * gaussian(np.random.default_rng(0), 97, True)).astype(np.complex64), 0.04
    )
    assert terms < 20 and np.mean(np.abs(fitted - truth) ** 2) < 0.012


def test_the_symbol_transform_equals_numpys():
    windows = gaussian(np.random.default_rng(0), 3 * 128, True).reshape(3, 128)
    assert blanked_carriers(windows) == pytest.approx(
        np.fft.fftshift(np.fft.fft(windows) / 128, 1)[:, 16:113], abs=1e-6
    )
