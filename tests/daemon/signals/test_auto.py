"""Captures and lines whose signal nobody has named."""

import numpy as np
import pytest
from scipy.io import wavfile

from gridsniff.daemon.inspection import inspect_capture
from gridsniff.dsp.g3.other_bands import BandFinder
from gridsniff.dsp.stream import SampleBlock
from tests.support import cli, json_lines, until, validate
from tests.support.node import Node

# Each band's clock and bins.
BANDS = {"CENELEC-B": (400e3, 63, 78), "FCC": (1.2e6, 33, 104), "ARIB": (1.2e6, 33, 86)}


def generated(folder, name, *options):
    """Its samples, and its frames."""
    cli("generate", "--out", folder / f"{name}.f32", "--truth", folder / f"{name}.jsonl", "--snr", 25, *options)
    return np.fromfile(folder / f"{name}.f32", "<f4"), [
        one["mpdu"] for one in json_lines((folder / f"{name}.jsonl").read_text())
    ]


def decoded(path, rate_hz, samples, *options, status=0):
    wavfile.write(path, round(rate_hz), samples)
    done = cli("decode", path, "--json", *options, status=status)
    return list(map(validate, json_lines(done.out))), done.err


def test_prime_on_all_eight_channels_at_once(tmp_path):
    made = [
        generated(tmp_path, f"c{n}", "--channel", n, "--rate", "1M", "--frames", 2, "--length", 30, "--seed", n)
        for n in range(1, 9)
    ]
    samples = np.concatenate([samples for samples, _ in made])
    frames, said = decoded(tmp_path / "a.wav", 1e6, samples)
    assert sorted((one["phy"]["channel"], one["mpdu"]) for one in frames) == sorted(
        (n, pdu) for n, (_, pdus) in enumerate(made, 1) for pdu in pdus
    )
    assert all(f"found PRIME on channel {n}" in said for n in range(1, 9))
    assert (
        "on channel 3; leave --signal" in decoded(tmp_path / "a.wav", 1e6, made[2][0], "--signal", "prime", status=1)[1]
    )


def test_both_standards_on_one_line_in_a_file_and_on_a_sniffer(tmp_path, mosquitto, collector):
    (prime, pdus), (g3, mpdus) = (
        generated(tmp_path, name, "--signal", name, "--frames", 6) for name in ("prime", "g3")
    )
    expected, both = [*(("g3", one) for one in mpdus), *(("prime", one) for one in pdus)], np.concatenate((g3, prime))
    frames, said = decoded(path := tmp_path / "a.wav", 250e3, both)
    assert [(one["signal"], one["mpdu"]) for one in frames] == expected and "found G3" in said and "found PRIME" in said
    assert [one["mpdu"] for one in decoded(path, 250e3, both, "--signal", "prime")[0]] == pdus
    assert inspect_capture(path, signal="auto", frame=1).decoded
    with Node(tmp_path, mosquitto.url, {"driver": "file", "path": path, "signal": "auto"}) as node:
        until(lambda: [(one["signal"], one["mpdu"]) for one in collector.records("frames")] == expected)
        until(lambda: {one["signal"] for one in map(validate, collector.records("metrics"))} == {"prime", "g3"})
        assert validate(node.status())["healthy"] and len(collector.events("signal_found")) == 2


def in_band(band, count=5):
    """Preambles as the standard lays them out, with random symbols after each, at 1.2 MS/s."""
    (clock_hz, first, last), chance = BANDS[band], np.random.default_rng(0)
    size, carriers = round(256 * 1.2e6 / clock_hz), np.arange(last - first + 1)

    def symbol(phases):
        bins = np.zeros(size // 2 + 1, complex)
        bins[first : last + 1] = np.exp(1j * phases)
        return np.fft.irfft(bins) * size / 10 / np.sqrt(2 * len(carriers))

    sync, parts = symbol(-np.pi * carriers**2 / carriers[-1]), []
    for _ in range(count):
        data = [symbol(np.pi * chance.integers(0, 2, len(carriers))) for _ in range(40)]
        parts += [np.zeros(30_000), *[sync] * 8, -sync, -sync[: size // 2], *data]
    return (np.concatenate(parts) + chance.normal(0, 0.02, sum(map(len, parts)))).astype(np.float32)


@pytest.mark.parametrize("band", BANDS)
def test_g3s_other_bands_are_named(tmp_path, band):
    records, said = decoded(tmp_path / "a.wav", 1.2e6, in_band(band), "--metrics", status=1)
    assert f"G3 in the {band} band, which gridsniff does not decode" in said
    assert records[-1]["other_bands"] == {band: 5} and records[-1]["line"] is None


def test_neither_standard_nor_noise_passes_for_another_band(tmp_path):
    for options in (("--signal", "g3"), ("--channel", 3), ("--channel", 2, "--frame-type", "B"), ("--noise", "street")):
        finder = BandFinder()
        samples, _ = generated(tmp_path, "a", "--rate", "1.2M", "--seconds", 1, *options)
        assert finder.feed(SampleBlock(samples, 1.2e6)) + finder.flush() == [] and not finder.preambles
