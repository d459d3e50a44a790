import csv

import numpy as np
import pytest
from PIL import Image
from scipy import optimize, special

from gridsniff.dsp.blocks.constellations import NAMES, constellation
from gridsniff.dsp.blocks.impairments import gaussian
from gridsniff.dsp.lab.chain import Chain, Ofdm
from gridsniff.dsp.lab.simulation import simulate
from gridsniff.dsp.lab.theory import exact_ber
from tests.support import cli, json_lines

PUBLISHED_DB = {
    "qpsk": 10.53,
    "8psk": 13.95,
    "16psk": 18.44,
    "32psk": 23.36,
    "64psk": 28.51,
    "16qam": 14.40,
    "64qam": 18.78,
}


def ebn0_for(chain, ber):
    return optimize.brentq(lambda ebn0: np.log(exact_ber(chain, ebn0) + 1e-300) - np.log(ber), -5, 45, xtol=1e-3)


def run(chain, ebn0, errors=4000, seed=0):
    return simulate(chain, ebn0, errors, 10**7, np.random.default_rng(seed))


def agrees(chain, ber=3e-3):
    low, high = run(chain, ebn0 := ebn0_for(chain, ber)).interval(0.999)
    return low < exact_ber(chain, ebn0) < high < 1.6 * low


@pytest.mark.parametrize("name", PUBLISHED_DB)
def test_theory_gives_the_published_table(name):
    assert ebn0_for(Chain(constellation(name)), 1e-6) == pytest.approx(PUBLISHED_DB[name], abs=0.006)


def test_theory_equals_closed_forms():
    bpsk = constellation("bpsk")
    assert exact_ber(Chain(bpsk), 6) == pytest.approx(0.5 * special.erfc(10**0.3), rel=1e-6)
    assert exact_ber(Chain(bpsk, channel="rayleigh"), 20) == pytest.approx(0.5 * (1 - (100 / 101) ** 0.5), rel=1e-4)
    assert exact_ber(Chain(bpsk, ofdm=Ofdm(64, 48, 16)), 6 + 10 * np.log10(1.25)) == pytest.approx(
        exact_ber(Chain(bpsk), 6)
    )


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("waveform", [{"rolloff": 0.22}, {"ofdm": Ofdm(64, 48, 16)}], ids=["rrc", "ofdm"])
def test_simulation_agrees_with_theory(name, waveform):
    chain = Chain(constellation(name), **waveform)
    assert agrees(chain) and agrees(chain, 0.12)


@pytest.mark.parametrize(
    "waveform",
    [
        {"rolloff": 0},
        {"rolloff": 1},
        {"ofdm": Ofdm(1024, 980, 8)},
        {"ofdm": Ofdm(128, 108, 2)},
        {"ofdm": Ofdm(5, 5, 3)},
    ],
)
@pytest.mark.parametrize("channel", ["awgn", "multipath", "rayleigh", "impulses"])
def test_each_channel_agrees_with_theory(waveform, channel):
    assert agrees(Chain(constellation("16qam"), channel=channel, **waveform))


def test_the_intervals_cover_as_often_as_they_claim():
    chain = Chain(constellation("16psk"), channel="impulses")
    intervals, exact = [run(chain, 18, 100, seed).interval() for seed in range(200)], exact_ber(chain, 18)
    assert 0.9 <= np.mean([low < exact < high for low, high in intervals]) <= 0.99


def test_codes_and_equalisers_rank_as_they_should():
    qpsk = constellation("qpsk")
    assert agrees(Chain(qpsk, "hamming", "hard"))
    chains = [Chain(qpsk), Chain(qpsk, "hamming"), Chain(qpsk, "convolutional", "hard"), Chain(qpsk, "convolutional")]
    rates = [run(chain, 5, 100).rate for chain in chains]
    assert rates == sorted(rates, reverse=True) and rates[2] == pytest.approx(5.5e-4, rel=0.6)
    rates = [
        run(Chain(qpsk, channel="multipath", equaliser=equaliser), 4, 5000).rate for equaliser in ("none", "zf", "mmse")
    ]
    assert rates == sorted(rates, reverse=True)


@pytest.mark.parametrize("name", NAMES)
def test_decisions_equal_their_twin(name):
    chosen, received = constellation(name), gaussian(np.random.default_rng(0), 500, True)
    assert (chosen.decide(received) == np.abs(received[:, None] - chosen.points).argmin(axis=1)).all()
    assert ((chosen.soft_bits(received) < 0) == chosen.label_bits[chosen.decide(received)]).all()


def test_the_command_gives_several_curves_in_every_form(tmp_path):
    options = (
        "ber",
        "--modulation",
        "qpsk,16QAM",
        "--ofdm",
        "64:48:0",
        "--rolloff",
        0.5,
        "--ebn0",
        "0:6:3",
        "--errors",
        50,
        "--json",
    )
    rows = json_lines(cli(*options, "--csv", tmp_path / "a.csv", "--plot", tmp_path / "a.png").out)
    assert [row["ebn0_db"] for row in rows] == [0, 3, 6] * 4 and all(
        row["ber"] == row["errors"] / row["bits"] and row["errors"] >= 50 for row in rows
    )
    assert json_lines(cli(*options).out) == rows != json_lines(cli(*options, "--seed", 1).out)
    assert [float(row["theory"]) for row in csv.DictReader((tmp_path / "a.csv").read_text().splitlines())] == [
        row["theory"] for row in rows
    ]
    assert Image.open(tmp_path / "a.png").width == 1000


def test_prime_detectors_are_compared(tmp_path):
    detectors = [f"--detector={name}" for name in ("hard", "soft", "coherent")]
    rows = json_lines(
        cli(
            "ber",
            "--modulation",
            "dqpsk_cc",
            "--ebn0",
            5.5,
            "--max-frames",
            100,
            "--json",
            *detectors,
            "--plot",
            tmp_path / "a.png",
        ).out
    )
    assert rows[0]["frame_loss"] > rows[1]["frame_loss"] > rows[2]["frame_loss"] and rows[0]["ber"] > rows[1]["ber"]


@pytest.mark.parametrize(
    "options",
    ["--modulation 5psk --ebn0 3", "--modulation qpsk --ebn0 9:1:1", "--modulation qpsk --ebn0 3 --ofdm 64:99:0"],
)
def test_mistakes(options):
    assert cli("ber", *options.split(), status=2).err.count("\n") == 1
