"""The sound card through the real ALSA library, and other programs as sources."""

import errno
import os
import random
import signal
import sys
from contextlib import closing
from itertools import islice

import numpy as np
import psutil
import pytest
from pydantic import ValidationError
from scipy import signal as filters
from scipy.io import wavfile

from gridsniff.daemon.node.doctor.listening import band_edge
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.hw import clibrary
from gridsniff.hw.captures.reader import open_capture
from gridsniff.hw.drivers import DRIVERS, open_source
from gridsniff.hw.source import DeviceError
from gridsniff.hw.streams import command
from gridsniff.hw.streams.pace import Pace
from tests.support import cli, json_lines, lines, until, validate
from tests.support.node import Node
from tests.support.streams import card, far_and_near, needs_alsa, program

NOISE = np.random.default_rng(0).normal(0, 0.05, 192_000 * 6)


def source(driver, events=None, **keys):
    return open_source(driver, DRIVERS[driver].settings(**keys), lambda *event: events.append(event))


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    return tmp_path


def delivered(collector):
    return [frame["mpdu"] for frame in collector.records("frames") if frame["integrity"] == "ok"]


@needs_alsa
def test_the_service_hears_far_meters_beside_near_ones_and_outlasts_unplugging(home, mosquitto, collector):
    sent, samples = far_and_near(60)
    keys = card(home, samples)
    (home / "line.raw").rename(home / "unplugged")
    with Node(home, mosquitto.url, keys) as node:
        assert "arecord -L" in node.until(lambda status: status["sources"][0]["error"])["sources"][0]["error"]
        (home / "unplugged").rename(home / "line.raw")
        until(lambda: len(delivered(collector)) >= len(sent) and collector.events("source_recovered"))
        assert validate(node.status())["sources"][0]["device"]["format"] == "S24_3LE"
    assert delivered(collector) == [one.pdu.hex() for one in sent]


@needs_alsa
@pytest.mark.parametrize("bits", [16, 32])
def test_recording_one_of_two_channels(home, bits):
    card(home, np.column_stack((NOISE, -NOISE)), bits)
    cli(
        "record",
        "--device",
        "line",
        f"--set=format=s{bits}",
        "--set=column=2",
        "--seconds",
        0.2,
        "--out",
        home / "a.wav",
    )
    with open_capture(home / "a.wav") as capture:
        assert next(capture.blocks()).samples == pytest.approx(-NOISE[:38400], abs=1e-4)


@needs_alsa
def test_tune(home):
    sent, samples = far_and_near(8, 0.1)
    card(home, samples, 32)
    assert len(json_lines(cli("tune", "--device", "line", "--seconds", sent[-1].end_s + 0.01, "--json").out)) == 8


@needs_alsa
def test_overruns_refusals_and_unplugging(monkeypatch):
    """On ALSA's null device, with the answers that only a real card gives put in."""
    load, answers, events = clibrary.load, {"snd_pcm_readi": [None, -errno.EPIPE, None, None, -errno.ENODEV]}, []

    def loaded(*arguments):
        calls = load(*arguments)
        for name, listed in answers.items():
            calls[name] = lambda *given, real=calls[name], listed=listed: listed.pop(0) or real(*given)
        return calls

    monkeypatch.setattr(clibrary, "load", loaded)
    blocks = (device := source("alsa", events, device="null")).blocks()
    first, second, third = islice(blocks, 3)
    assert (first.lost, third.lost, second.index) == (0, 0, len(first.samples) + second.lost) and second.lost > 0
    assert (device.health()["overflows"], device.health()["format"], events[0][0]) == (1, "S32_LE", "overflow")
    with pytest.raises(DeviceError, match=r"No such device.*cable"):
        next(blocks)
    answers["snd_pcm_hw_params_set_rate"], answers["snd_pcm_hw_params_set_rate_min"] = [-errno.EINVAL], [-errno.EINVAL]
    with pytest.raises(DeviceError, match="cannot run at 192 kS/s"):
        next(source("alsa", device="null").blocks())


@needs_alsa
@pytest.mark.parametrize(
    ("true_rate_hz", "words"), [(192e3, "filters or resamples the band away"), (96e3, "cannot really run")]
)
def test_doctor_sees_through_a_card(home, mosquitto, true_rate_hz, words):
    keys = card(home, filters.lfilter(filters.firwin(101, 22e3, fs=192e3), 1, NOISE), 16, true_rate_hz)
    assert words in cli("doctor", "--config", Node(home, mosquitto.url, keys).config, status=None).out


def test_a_busy_or_sloping_line_is_not_taken_for_a_filter():
    assert band_edge(lines.samples(lines.frames(20), 192e3, None, Impairments(60))) is None
    assert band_edge(filters.lfilter([1], [1, -0.99], NOISE)) is None
    assert band_edge(filters.resample_poly(NOISE[:96_000], 2, 1, window=("kaiser", 9))) == pytest.approx(0.55, abs=0.07)


@pytest.mark.parametrize(("share", "off"), [(1, False), (1.001, False), (0.5, True), (1.04, True)])
def test_pace_through_bursts_and_stalls(share, off):
    pace, chance, verdicts, now_s = Pace(1e6), random.Random(0), [], 0.0
    for burst in range(1, 500):
        now_s = max(now_s, burst * 0.13 / share + chance.expovariate(300) + 0.6 * (burst % 50 == 0))
        pace.note(now_s, burst * 130_000)
        verdicts.append(pace.is_off)
    assert np.mean(verdicts) > 0.7 if off else not any(verdicts)


def test_the_service_outlasts_a_killed_and_a_silent_program(tmp_path, mosquitto, collector):
    sent = lines.frames(10, length=30, start_s=0.1)
    with Node(tmp_path, mosquitto.url, program(tmp_path, lines.samples(sent), 250e3)) as node:
        pids = []
        for run, (ending, words) in enumerate(
            ((signal.SIGKILL, "killed by signal 9"), (signal.SIGSTOP, "gives no samples"), (None, "")), 1
        ):
            until(lambda run=run: len(delivered(collector)) == 10 * run)
            device = node.until(lambda status: status["sources"][0]["device"].get("pid") not in (None, *pids))[
                "sources"
            ][0]["device"]
            pids.append(device["pid"])
            if ending:
                os.kill(pids[-1], ending)
                until(
                    lambda words=words: any(
                        f"{words}" in event["error"] and "it said: pacing" in event["error"]
                        for event in collector.events("source_failed")
                    )
                )
        assert device["last_lines"] == ["pacing"] and delivered(collector) == [one.pdu.hex() for one in sent] * 3
    until(lambda: not any(psutil.pid_exists(pid) and psutil.Process(pid).status() != "zombie" for pid in pids))


def test_a_wrong_rate_is_noticed(tmp_path, mosquitto, collector):
    with Node(tmp_path, mosquitto.url, program(tmp_path, NOISE, 250e3, 500e3)) as node:
        node.until(lambda status: any("and rate is 250 kS/s" in problem for problem in status["problems"]))
        until(lambda: collector.events("rate_mismatch"))


def test_programs_that_fail(monkeypatch):
    monkeypatch.setattr(command, "_FIRST_SILENCE_S", 0.5)
    for arguments, cause in (
        (["/absent", "secret"], "absent cannot be started"),
        ([sys.executable, "-c", "exit('no \\x1b device')"], r"status 1; it said: no \S+ device"),
        (["sleep", "60"], "gives no samples"),
    ):
        with (
            pytest.raises(DeviceError, match=cause) as caught,
            closing(source("command", command=arguments, format="cu8", rate=1e6).blocks()) as blocks,
        ):
            next(blocks)
        assert "secret" not in str(caught.value) and "\x1b" not in str(caught.value)
    with pytest.raises(ValidationError, match="no shell"):
        source("command", command="rtl_sdr - | cat", format="cu8", rate=1e6)


def first_block(driver, events=None, **keys):
    with closing((device := source(driver, events, **keys)).blocks()) as blocks:
        return next(blocks), device.health()


@needs_alsa
def test_one_input_of_a_stereo_card_is_not_mixed_with_the_other(home):
    """Through ALSA's plug layer, as with plughw."""
    np.rint(np.column_stack((NOISE, -NOISE)) * 2**31).astype("<i4").tofile(home / "line.raw")
    (home / ".asoundrc").write_text(
        f'pcm.card {{ type file slave.pcm null file /dev/null infile "{home}/line.raw" format raw }}\n'
        "pcm.line { type plug slave { pcm card channels 2 format S32_LE } }\n"
    )
    cli("record", "--device", "line", "--seconds", 0.1, "--out", home / "a.sigmf-meta")
    with open_capture(home / "a.sigmf-meta") as capture:
        assert next(capture.blocks()).samples[:5000] == pytest.approx(NOISE[:5000], abs=1e-4)


@needs_alsa
def test_a_card_fixed_at_384_khz_and_one_with_only_floats(monkeypatch):
    """On ALSA's null device, narrowed by the library's own calls."""
    load = clibrary.load

    def loaded(*arguments):
        calls = load(*arguments)

        def narrowed(pcm, params, real=calls["snd_pcm_hw_params_any"]):
            real(pcm, params)
            return calls["snd_pcm_hw_params_set_rate"](pcm, params, 384_000, 0) or calls[
                "snd_pcm_hw_params_set_format"
            ](pcm, params, 14)

        return calls | {"snd_pcm_hw_params_any": narrowed}

    monkeypatch.setattr(clibrary, "load", loaded)
    block, health = first_block("alsa", [], device="null")
    assert (block.rate_hz, health["format"]) == (384e3, "FLOAT_LE")
    with pytest.raises(DeviceError, match="its highest rate is 384 kS/s"):
        first_block("alsa", [], device="null", rate=768e3)


@pytest.mark.parametrize(("name", "scale", "has_header"), [("s32", 2**31, True), ("s24_le", 2**23, False)])
def test_a_program_like_arecord_in_stereo(tmp_path, name, scale, has_header):
    both = np.rint(np.column_stack((NOISE, -NOISE)) * scale).astype("<i4")
    path = tmp_path / "out"
    wavfile.write(path, 192_000, both) if has_header else both.tofile(path)
    block, _ = first_block("command", [], command=["cat", str(path)], format=name, rate=192e3, channels=2, column=2)
    assert block.samples[:5000] == pytest.approx(-NOISE[:5000], abs=1e-6)


def test_a_programs_error_is_not_lost_behind_its_list_of_formats():
    script = "exit('arecord: Sample format non available\\n' + '- S16_LE\\n' * 30)"
    with pytest.raises(DeviceError, match="Sample format non available"):
        first_block("command", [], command=[sys.executable, "-c", script], format="s32", rate=192e3)


@pytest.mark.parametrize("lead", [b"Using device 0 !\n", b"\x01\x02\x03"])
def test_text_ahead_of_the_samples_is_a_problem_and_tune_says_so(tmp_path, lead):
    (path := tmp_path / "out").write_bytes(lead + NOISE.astype("<f4").tobytes())
    assert "text" in first_block("command", [], command=["cat", str(path)], format="cf32", rate=250e3)[1]["problem"]
    keys = {"driver": "command", "command": ["cat", str(path)], "format": "cf32", "rate": 250e3, "center": 60e3}
    assert "text" in cli("tune", "--config", Node(tmp_path, None, keys).config, "--seconds", 0.5, status=None).err
