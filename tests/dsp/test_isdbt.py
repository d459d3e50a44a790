import json
import shutil
import socket
import subprocess
from itertools import product

import numpy as np
import pytest
from PIL import Image

from gridsniff.dsp.blocks.delays import Delays
from gridsniff.dsp.blocks.impairments import Impairments, gaussian
from gridsniff.dsp.coding import reed_solomon
from gridsniff.dsp.isdbt import tmcc, transmitter, wiener
from gridsniff.dsp.isdbt.demapper import Demapper, data_bits
from gridsniff.dsp.isdbt.equaliser import by_symbol
from gridsniff.dsp.isdbt.layout import GUARDS, MODES, PUNCTURING, RATE_HZ, Geometry, Layer, interleave_lengths
from gridsniff.dsp.isdbt.transport import Programs
from gridsniff.dsp.isdbt.tuning import uhf_hz
from gridsniff.dsp.stream import SampleBlock
from gridsniff.hw.captures.reader import open_capture
from tests.support import VECTORS, broadcasts, cli, json_lines, needs, needs_vectors, validate
from tests.support.broadcasts import SENT, receive, samples, without_pat

needs_ffmpeg = needs(shutil.which("ffmpeg"), "ffmpeg")
CAPTURES = {"mode3_usrp": (20, 3700, 8), "mode2_echo": (14, -11200, -35), "mode1_16qam": (24, 400, 0)}


def probe(path):
    command = ["ffprobe", "-v", "quiet", "-show_programs", "-of", "json", path]
    return json.loads(subprocess.check_output(command))["programs"]


@needs_vectors
@pytest.mark.parametrize("name", CAPTURES)
def test_outside_captures_give_an_unbroken_stretch_promptly(name):
    results = []
    for size in (1 << 22, 9973):
        with open_capture(VECTORS / "isdbt" / name) as capture:
            results.append(receive(blocks := list(capture.blocks(size))))
    stream, _, metrics = results[0]
    assert results[1] == results[0] and stream in (VECTORS / "isdbt/sent.ts").read_bytes()
    geometry, layer = (
        Geometry(metrics["tmcc"]["mode"], int(metrics["tmcc"]["guard"][2:])),
        Layer(**metrics["tmcc"]["layers"]["A"]),
    )
    frames = sum(block.duration_s for block in blocks) * RATE_HZ / geometry.symbol / 204
    assert frames - len(stream) / 188 / layer.frame_packets(geometry) < 95 * layer.interleave / 204 + 1
    assert (metrics["snr_db"], metrics["freq_offset_hz"], metrics["clock_ppm"]) == pytest.approx(CAPTURES[name], abs=1)
    assert metrics["services"] == [{"id": 1, "name": "Test card"}]


@needs_vectors
@needs_ffmpeg
@pytest.mark.parametrize("name", CAPTURES)
def test_ffmpeg_plays_the_outside_captures(tmp_path, name):
    cli("decode", VECTORS / "isdbt" / name, "--signal", "isdbt", "--out", tmp_path / "a.ts")
    assert {stream["codec_name"] for stream in probe(tmp_path / "a.ts")[0]["streams"]} == {"h264", "aac"}
    subprocess.run(["ffmpeg", "-v", "quiet", "-i", tmp_path / "a.ts", "-frames:v", "1", tmp_path / "a.png"], check=True)
    assert np.asarray(Image.open(tmp_path / "a.png")).std() > 40


@pytest.mark.parametrize(("mode", "guard"), list(product(MODES, GUARDS)))
def test_every_mode_and_guard_is_found_at_the_worst_offsets(mode, guard):
    sign, rate_hz = (-1) ** (mode + guard // 8), (0.9e6, 1e8 / 99, 2.4e6)[(mode + guard) % 3]
    line = Impairments(12, clock_ppm=50 * sign, offset_hz=-20e3 * sign)
    heard = samples(0.3 * 2**mode, Geometry(mode, guard), Layer("qpsk", "1/2", 0), rate_hz, line) + np.complex64(0.05)
    stream, events, metrics = receive([SampleBlock(heard, rate_hz)])
    assert len(stream) > 50 * 188 and without_pat(stream) in SENT and not metrics["packets_lost"]
    assert [(event["event"], event["tmcc"]["mode"], event["tmcc"]["guard"]) for event in events] == [
        ("lock", mode, f"1/{guard}")
    ]


@pytest.mark.parametrize(("number", "choice"), list(enumerate(product(("qpsk", "16qam"), PUNCTURING))))
def test_every_modulation_code_rate_and_interleave(number, choice):
    layer, rate_hz = Layer(*choice, interleave_lengths(1)[number % 4]), 10e6 if number == 0 else RATE_HZ
    stream, _, metrics = receive([SampleBlock(samples(0.9, Geometry(1, 16), layer, rate_hz), rate_hz)])
    assert len(stream) > 50 * 188 and without_pat(stream) in SENT and Layer(**metrics["tmcc"]["layers"]["A"]) == layer


@pytest.mark.parametrize(("modulation", "snr"), [("qpsk", 5.8), ("qpsk", 28), ("16qam", 12)])
def test_mer_is_within_1_db_and_a_weak_signal_arrives_whole(modulation, snr):
    heard = samples(3, Geometry(3, 8), Layer(modulation, "2/3", 2), impairments=Impairments(snr))
    metrics = receive([SampleBlock(heard, RATE_HZ)])[2]
    # The pilots are boosted, so a data carrier has 0.36 dB less than the mean.
    assert metrics["mer_db"] == pytest.approx(snr - 0.36, abs=1) and metrics["packets_lost"] == 0 < metrics["packets"]


@pytest.mark.parametrize(
    "line",
    [
        Impairments(16, echoes=((100e-6, -1),)),
        Impairments(16, echoes=((30e-6, 5), (90e-6, 0))),
        Impairments(14, tones=((51e3, -8),)),
    ],
)
def test_echoes_and_an_interferer(line):
    stream, _, metrics = receive(
        [SampleBlock(samples(2, Geometry(3, 8), Layer("qpsk", "1/2", 1), impairments=line), RATE_HZ)]
    )
    assert metrics["packets"] > 200 and without_pat(stream) in SENT


def turned(cycles):
    angles = (2 * np.pi * (cycles - np.floor(cycles))).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def test_a_drifting_fading_signal_stays_locked():
    heard = samples(12, Geometry(3, 8), Layer("qpsk", "1/2", 2), impairments=Impairments(18, clock_ppm=50))
    times = np.arange(len(heard)) / RATE_HZ
    heard = (heard + 0.5 * np.roll(heard, 25) * turned(8 * times)) * turned(25 * times**2)
    stream, events, metrics = receive([SampleBlock(heard, RATE_HZ)])
    assert len(events) == 1 and without_pat(stream) in SENT and metrics["freq_offset_hz"] == pytest.approx(600, abs=15)


@pytest.mark.parametrize(
    ("missing", "reported"), [(5000, True), (5000, False), (4 * 288, False), (130, False), (288, False)]
)
def test_it_relocks_after_lost_samples(missing, reported):
    heard, cut = samples(2), 700_000
    after = SampleBlock(heard[cut + missing :], RATE_HZ, index=cut + missing * reported, lost=missing * reported)
    stream, events, metrics = receive([SampleBlock(heard[:cut], RATE_HZ), after])
    assert [event["event"] for event in events] == ["lock", "lock_lost", "lock"]
    assert without_pat(stream[-100 * 188 :]) in SENT and metrics["packets_lost"] > 10


def test_packets_beyond_repair_carry_the_error_flag():
    heard = samples(2, layer=Layer("16qam", "7/8", 0))
    heard[900_000:930_000] += 0.06 * gaussian(np.random.default_rng(0), 30_000, True)
    stream, _, metrics = receive([SampleBlock(heard, RATE_HZ)])
    packets = [stream[start : start + 188] for start in range(0, len(stream), 188)]
    assert sum(packet[1] >> 7 for packet in packets) == metrics["packets_lost"] > 5
    assert all(packet[1] >> 7 or without_pat(packet) in SENT for packet in packets)


def test_the_alarm_flag_and_noise():
    events = receive([SampleBlock(samples(0.4, alarm=True), RATE_HZ)])[1]
    assert events[1] == {"event": "emergency_alarm", "active": True}
    stream, events, metrics = receive([SampleBlock(gaussian(np.random.default_rng(0), 2_000_000, True), RATE_HZ)])
    assert (stream, events, metrics["locked"], metrics["mer_db"]) == (b"", [], False, None)


def test_an_unsupported_layer_shows_its_tmcc_and_the_reason(tmp_path, monkeypatch):
    frame_bits, other = tmcc.frame_bits, tmcc.Tmcc((Layer("64qam", "3/4", 4), None, None))
    monkeypatch.setattr(transmitter.tmcc, "frame_bits", lambda _, mode, odd: frame_bits(other, mode, odd))
    samples(0.5).tofile(tmp_path / "a.cf32")
    shown = cli("decode", tmp_path / "a.cf32", "--signal", "isdbt", "--rate", RATE_HZ, status=1).out
    assert "only QPSK and 16QAM" in shown and "A 64QAM 3/4 I=4" in shown


def test_tmcc_parity_mends_weak_bits_and_refuses_strong_wrong_ones():
    sent = tmcc.Tmcc((Layer("qpsk", "2/3", 4), None, None), alarm=True)
    soft = 1 - 2.0 * tmcc.frame_bits(sent, 3, False)
    soft[[26, 30, 150]] *= -0.1
    assert tmcc.read(soft, 3) == sent
    soft[31] *= -5
    assert tmcc.read(soft, 3) is None


@pytest.mark.parametrize("errors", range(11))
def test_reed_solomon_mends_eight_bytes_and_owns_up_to_more(errors):
    random = np.random.default_rng(errors)
    words = reed_solomon.encode(random.integers(0, 256, (40, 188), np.uint8))
    damage = random.permuted(
        np.pad(random.integers(1, 256, (40, errors), np.uint8), ((0, 0), (0, 204 - errors))), axis=1
    )
    flips = reed_solomon.correct(heard := words ^ damage)
    assert (flips == (np.bitwise_count(damage).sum(axis=1) if errors <= 8 else -1)).all() and (
        heard == words
    ).all() == (errors <= 8)


@pytest.mark.parametrize(("delays", "noise_share"), [([0], 0.3), ([-40, 3, 90], 0.01), (range(-250, 250), 1e-4)])
def test_the_thin_wiener_filter_errs_no_more_than_the_whole_one(delays, noise_share):
    paths, carriers = np.zeros(512), np.arange(216)
    paths[list(delays)] = 1 / len(delays)
    echoes = np.exp(-2j * np.pi / 1536 * np.outer(list(delays), carriers)) / len(delays) ** 0.5
    across = echoes[:, ::3].conj().T @ echoes
    whole = np.linalg.solve(across[:, ::3] + noise_share * np.eye(72), across)
    thin, least = (
        np.sum(np.abs(echoes[:, ::3] @ weights - echoes) ** 2) + noise_share * np.sum(np.abs(weights) ** 2)
        for weights in (np.matmul(*wiener.design(paths, noise_share, 216)), whole)
    )
    assert 0.999 * least < thin < 1.02 * least


def test_the_demapper_equals_its_twin():
    geometry, random = Geometry(1, 8), np.random.default_rng(0)
    carriers, gains = (gaussian(random, rows * geometry.width, True).reshape(rows, -1) for rows in (8, 3))
    gains[:, geometry.carriers :] = 0
    soft = data_bits(Demapper(geometry, Layer("16qam", "1/2", 0)).process(carriers, gains)[0], geometry)
    places = np.arange(8)[:, None], geometry.data_places[np.arange(8) % 4]
    matched, inner = (carriers * by_symbol(gains).conj())[places], 2 * 0.1**0.5 * np.abs(by_symbol(gains))[places] ** 2
    twin = np.stack((matched.real, matched.imag, np.abs(matched.real) - inner, np.abs(matched.imag) - inner), axis=2)
    twin *= 60 / np.mean(np.abs(gains[:, : geometry.carriers]) ** 2)
    assert np.abs(soft - twin.clip(-127, 127)).max() < 0.501 and np.abs(twin).max() > 130


def test_delays_equal_their_twin():
    rows, delays = np.arange(1, 61).reshape(20, 3), Delays(np.array([0, 3, 7]), np.int8)
    result = np.concatenate([delays.process(rows[start : start + 4]) for start in range(0, 20, 4)]).reshape(20, 3)
    assert (result == np.column_stack([np.pad(rows[:, n], (delay, 0))[:20] for n, delay in enumerate((0, 3, 7))])).all()


@needs_ffmpeg
def test_a_missing_pat_is_added(tmp_path):
    (tmp_path / "a.ts").write_bytes(Programs().process(np.frombuffer(SENT[: 188 * 400], np.uint8).reshape(-1, 188)))
    (program,) = probe(tmp_path / "a.ts")
    assert (program["program_id"], program["pmt_pid"], program["tags"]["service_name"]) == (1, 0x1FC8, "gridsniff")


def test_the_stream_goes_to_a_file_a_pipe_and_udp(tmp_path):
    (tmp_path / "in.ts").write_bytes(SENT[: 188 * 1000])
    cli(
        "generate",
        "--signal",
        "isdbt",
        "--input",
        tmp_path / "in.ts",
        "--mode",
        1,
        "--seconds",
        0.9,
        "--snr",
        20,
        "--out",
        tmp_path / "a",
    )
    with socket.socket(type=socket.SOCK_DGRAM) as player:
        player.bind(("127.0.0.1", 0)), player.settimeout(5)
        outputs = (
            "--out",
            tmp_path / "a.ts",
            "--out",
            "-",
            "--out",
            f"udp://127.0.0.1:{player.getsockname()[1]}",
            "--out",
            tmp_path / "a.jsonl",
        )
        piped, datagrams = cli("decode", tmp_path / "a", "--signal", "isdbt", *outputs).stdout, b""
        while len(datagrams) < len(piped):
            datagrams += player.recv(1316)
    assert piped == datagrams == (tmp_path / "a.ts").read_bytes() and without_pat(piped) in broadcasts.SENT
    assert [validate(record)["kind"] for record in json_lines((tmp_path / "a.jsonl").read_text())] == [
        "event",
        "metrics",
    ]


def test_uhf_channels():
    assert (uhf_hz(30, "americas"), uhf_hz(13, "japan")) == pytest.approx((569.142857e6, 473.142857e6), abs=1)
