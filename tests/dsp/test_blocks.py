import numpy as np
import pytest

from gridsniff.dsp.blocks import correlator, fft
from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.dc import less_mean
from gridsniff.dsp.blocks.decimator import RealDecimator
from gridsniff.dsp.blocks.impairments import gaussian
from gridsniff.dsp.blocks.impulses import blanked
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.blocks.retime import retime
from gridsniff.dsp.blocks.tones import HOP, ToneRemover
from gridsniff.dsp.blocks.upsampler import upsampled
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.line.condition import idle_cells
from gridsniff.dsp.text import printable
from gridsniff.dsp.units import parse_hz


def tone(cycles, count):
    return np.exp(2j * np.pi * cycles * np.arange(count)).astype(np.complex64)


def in_pieces(block, samples, size):
    return np.concatenate([block.process(samples[start : start + size]) for start in range(0, len(samples), size)])


def test_mixer_equals_an_exact_oscillator():
    assert (
        np.abs(in_pieces(Mixer(-12345.6, 250e3), np.ones(9000, np.float32), 777) - tone(-12345.6 / 250e3, 9000)).max()
        < 1e-3
    )


@pytest.mark.parametrize("rate", [55e3, 192e3, 250e3, 10e6])
def test_resampler_keeps_the_band_with_no_delay(rate):
    result = in_pieces(Resampler(rate, 62.5e3, 24e3), tone(23e3 / rate, int(rate / 20)), 1001)
    assert np.abs(result - tone(23e3 / 62.5e3, len(result)))[100:].max() < 5e-3


@pytest.mark.parametrize("rate", [1e8 / 99, 0.9e6, 40e6])
@pytest.mark.parametrize("size", [1, 7, 50])
def test_resampler_gives_the_same_however_its_input_is_cut(rate, size):
    noise = gaussian(np.random.default_rng(0), 1500, True)
    whole = Resampler(rate, 64e6 / 63, 240e3).process(noise)
    assert len(whole) > 30
    np.testing.assert_allclose(in_pieces(Resampler(rate, 64e6 / 63, 240e3), noise, size), whole, atol=1e-5)


@pytest.mark.parametrize("rate", [0.96e6, 1e6, 1e8 / 99, 1.032e6])
def test_the_short_filter_keeps_the_band_with_no_delay(rate):
    result = in_pieces(Resampler(rate, 64e6 / 63, 240e3), tone(214e3 / rate, 5003), 1001)
    assert np.abs(result - tone(214e3 * 63 / 64e6, len(result)))[10:-10].max() < 5e-3


def test_a_buffer_never_writes_over_what_it_has_handed_out():
    buffer, taken = SampleBuffer(np.int64), []
    for start in range(0, 700, 7):
        buffer.spare(9)[:] = np.arange(start, start + 9)
        buffer.claim(7)
        taken.append(buffer.take(5))
    assert np.concatenate((*taken, buffer.data)).tolist() == list(range(700)) and buffer.end == 700


def test_idle_cells_equal_their_twin():
    busy, starts = [(-90, -40), (-5, 30), (140, 141), (300, 420), (900, 950)], 3 + 16 * np.arange(25)
    twin = [not any(start + 16 > first - 4 and start <= last + 4 for first, last in busy) for start in starts]
    assert idle_cells(3, 25, 16, busy, 4).tolist() == twin


def test_resampler_rejects_what_would_alias():
    assert np.abs(Resampler(250e3, 62.5e3, 24e3).process(tone(45 / 250, 9000))[50:]).max() < 1e-3


@pytest.mark.parametrize(("inputs", "count"), [(4, 12256), (8, 12256), (8, 1025), (4, 256)])
def test_upsampling_is_accurate_near_nyquist(inputs, count):
    def wave(times):
        return np.cos(0.9 * np.pi * times + 1) + np.sin(0.13 * times)

    result = upsampled(wave(np.arange(count)).astype(np.float32), inputs)
    times = np.arange(len(result)) * inputs / (inputs + 1)
    assert count - 2 < times[-1] <= count - 1
    assert np.abs(result - wave(times))[30:-30].max() < 2e-3
    assert upsampled(np.ones(1, np.float32), inputs) == pytest.approx([1], abs=1e-3)


def test_the_running_mean_equals_its_twin():
    samples, result = gaussian(np.random.default_rng(1), 37, True) + np.complex64(2j), np.empty(37, np.complex64)
    mean = less_mean(samples, 1 + 0j, 0.25, result)
    assert mean == pytest.approx(0.75 + 0.25 * samples.mean()) and result == pytest.approx(samples - mean, abs=1e-6)


def test_retime_is_accurate_near_nyquist():
    wave = lambda at: np.cos(2 * np.pi * 0.44 * at)  # noqa: E731
    result = retime(wave(np.arange(12288)).astype(np.float32), 0.37, 1.0001, 12000)
    assert np.abs(result - wave(0.37 + 1.0001 * np.arange(12000)))[64:].max() < 0.02


def without_tones(samples, size=2 * HOP):
    remover, buffer = ToneRemover(), SampleBuffer()
    assert (
        sum(remover.onto(buffer, samples[start : start + size]) for start in range(0, len(samples), size)) == buffer.end
    )
    return buffer.data


def test_tone_remover_takes_the_tone_and_only_the_tone():
    noise = gaussian(np.random.default_rng(0), 16 * HOP, True)
    assert (without_tones(noise, 1500) == noise[:-HOP]).all()
    cleaned = without_tones(noise + 10 * tone(0.1234, len(noise)))
    assert np.mean(np.abs(cleaned - noise[:-HOP])[2 * HOP :] ** 2) < 0.01


def test_a_tone_that_swells_with_the_mains_goes_with_its_sidebands():
    noise = gaussian(np.random.default_rng(0), 16 * HOP, True)
    swelling = 0.4 * tone(0.1234, len(noise)) * (1 + 0.6 * tone(100 / 62_500, len(noise)).real)
    cleaned = without_tones((noise + swelling).astype(np.complex64))
    assert np.mean(np.abs(cleaned - noise[:-HOP])[2 * HOP :] ** 2) < 0.01  # the sidebands alone have 0.029


def test_impulses_are_found_and_noise_is_spared():
    samples = gaussian(np.random.default_rng(0), 5120, True)
    samples[1000] = 30
    assert np.flatnonzero(blanked(samples.reshape(-1, 128), 7.0).ravel() != samples).tolist() == [999, 1000, 1001]


@pytest.mark.parametrize("size", [64, 128, 256, 512, 1024, 2048, 4096, 8192])
def test_the_transform_equals_numpys(size):
    rows, window = gaussian(np.random.default_rng(0), 2 * size, True).reshape(2, size), np.hanning(size).astype("f4")
    assert fft.transform(rows, window) == pytest.approx(np.fft.fft(rows * window), abs=1e-4 * size**0.5)
    assert fft.transform(rows, fft.flat(size, 1 / size), inverse=True) == pytest.approx(np.fft.ifft(rows), abs=1e-6)


def test_frequencies_as_people_write_them():
    assert [parse_hz(text) for text in ("250000", "250k", "2M", "2.5 MHz", "5e5", "500 kS/s")] == [
        25e4,
        25e4,
        2e6,
        25e5,
        5e5,
        5e5,
    ]
    for text in ("", "fast", "2m", "nan", "1e999"):
        with pytest.raises(InputError, match="250k"):
            parse_hz(text)


def test_text_from_the_line_is_inert():
    assert printable("Señal\x1b[2J\r\n\u202e\x9b".encode() + b"\xff") == "Señal.[2J....."


def test_the_correlator_equals_a_plain_correlation_of_phases():
    random = np.random.default_rng(5)
    samples = random.normal(size=(2000, 2)).astype(np.float32).view(np.complex64)[:, 0]
    waveforms, held = np.exp(2j * np.pi * random.random((2, 128))), np.ones((2, 7), np.float32)
    powers = correlator.append_phase_powers(held, samples, 4, 384, correlator.matched_spectra(waveforms, 512))
    plain = [np.abs(np.correlate(samples / np.abs(samples), one) / 128)[: 4 * 384] ** 2 for one in waveforms]
    np.testing.assert_allclose(powers, np.hstack((held, plain)), atol=1e-6)


def test_the_decimator_equals_a_mixer_and_a_resampler():
    samples = np.random.default_rng(6).normal(size=9001).astype(np.float32)
    decimator = RealDecimator(250e3, 65e3, 24e3, 2.0)
    quick = np.concatenate(
        [decimator.process(part) for part in np.split(samples, [3, 300, 700, 4000])] + [decimator.flush()]
    )
    resampler = Resampler(250e3, 62.5e3, 24e3)
    plain = 2 * np.concatenate((resampler.process(Mixer(-65e3, 250e3).process(samples)), resampler.flush()))
    assert abs(len(quick) - len(plain)) <= 1
    np.testing.assert_allclose(quick[:2200], plain[:2200], atol=1e-4)


def test_the_decimator_refuses_a_filter_that_its_rows_cannot_hold():
    with pytest.raises(ValueError, match="too wide"):
        RealDecimator(250e3, 65e3, 31e3, 1.0)
