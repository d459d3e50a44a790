import csv
import os
import pty
import shutil
import subprocess
from contextlib import suppress

import numpy as np
import pytest

from gridsniff.daemon.bench.local_broker import find_mosquitto
from gridsniff.daemon.cli.main import COMMANDS
from gridsniff.hw.emulators.rack import Rack
from tests.support import GRIDSNIFF, cli, json_lines, lines, needs, validate

SENT = lines.frames(6, length=60)


def pdus(done):
    return [validate(record)["mpdu"] for record in json_lines(done.out)]


@pytest.mark.parametrize("name", COMMANDS)
def test_help(name):
    assert f"Usage: gridsniff {name}" in cli(name, "--help", cold=True).out


def test_a_log_decodes_to_the_same_records(tmp_path, subnet_capture):
    path, sent = subnet_capture
    first = cli("decode", path, "--json", "--out", tmp_path / "log.jsonl")
    assert pdus(first) == sent and (tmp_path / "log.jsonl").read_text() == first.out
    assert json_lines(cli("decode", tmp_path / "log.jsonl", "--json").out) == json_lines(first.out)
    hexes = "\r\n".join(bytes.fromhex(pdu).hex(" ").upper() for pdu in sent).encode("utf-16")
    assert pdus(cli("decode", "-", "--json", stdin=hexes)) == sent
    broken = cli("decode", "-", "--json", stdin=f"{sent[0]}\nnonsense\n{sent[1]}\n".encode(), status=2)
    assert pdus(broken) == sent[:2] and "line 2" in broken.err


def test_generate_pipes_into_decode():
    options = ("--format", "cs16", "--rate", "200k", "--center", "60k")
    impaired = ("--snr", 30, "--echo", "30:-12", "--tone", "70k:-10", "--impulses", 5, "--ppm", 50)
    samples = cli("generate", "--out", "-", "--frames", 6, "--length", 50, *options, *impaired).stdout
    records = json_lines(cli("decode", "-", "--json", *options, stdin=samples).out)
    assert len({record["phy"]["scheme"] for record in records if record["integrity"] == "ok"}) == 6


def test_text_from_the_line_stays_text(tmp_path):
    cli("generate", "--out", tmp_path / "a.wav", "--text", "=cmd()\x1b[2J;[red]ñ")
    shown = cli("decode", tmp_path / "a.wav", "--out", tmp_path / "a.csv", "--out", tmp_path / "a.txt").out
    assert shown == (tmp_path / "a.txt").read_text() and "=cmd().[2J;[red]ñ" in shown
    (row,) = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert row["text"] == "'=cmd().[2J;[red]ñ" and float(row["level_db"]) == pytest.approx(-20, abs=0.5)


@needs(shutil.which("tshark"), "tshark")
def test_tshark_opens_the_pcapng(tmp_path, subnet_capture):
    path, sent = subnet_capture
    records = json_lines(cli("decode", path, "--json", "--out", tmp_path / "a.pcapng").out)
    fields = ["-e", "data.data", "-e", "frame.time_epoch", "-e", "frame.comment"]
    rows = subprocess.check_output(["tshark", "-n", "-r", tmp_path / "a.pcapng", "-T", "fields", *fields], text=True)
    data, times, comments = zip(*(row.split("\t") for row in rows.splitlines()), strict=True)
    assert list(data) == sent and list(map(float, times)) == [record["offset_s"] for record in records]
    assert f"snr_db={records[0]['quality']['snr_db']}" in comments[0]


def test_damaged_captures_give_their_frames_and_their_cause(tmp_path):
    samples, sent = lines.samples(SENT), [one.pdu.hex() for one in SENT]
    (tmp_path / "cut.f32").write_bytes(samples.tobytes()[:-3])
    done = cli("decode", tmp_path / "cut.f32", "--rate", "250k", "--json")
    assert pdus(done) == sent and "cut short" in done.err
    samples[100] = np.nan
    samples.tofile(tmp_path / "nan.f32")
    done = cli("decode", tmp_path / "absent.wav", tmp_path / "nan.f32", "--rate", "250k", "--json", status=2)
    assert pdus(done) == sent and "sample 100" in done.err and "absent.wav: No such file" in done.err


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("decode quiet.f32 --rate 250k", 1, "nothing decoded"),
        ("decode quiet.f32 --out kept.jsonl", 2, "--rate"),
        ("decode quiet.f32 --rate 96k", 2, "too low"),
        ("decode quiet.f32 --rate fast", 2, "250k"),
        ("decode quiet.f32 --rate 250k --channel 3", 2, "channel 3"),
        ("decode quiet.f32 --rate 250k --sna 12", 2, "--sna"),
        ("decode quiet.f32 --rate 250k --convention chirp=left", 2, "up, down"),
        ("decode quiet.f32 --rate 250k --out a.xlsx", 2, ".jsonl"),
        ("decode kept.jsonl --out kept.jsonl", 2, "also an input"),
        ("decode .", 2, "directory"),
        ("generate --out a.wav --hex ff00000000000000", 2, "0x40"),
        ("generate --out a.wav --echo soon", 2, "40:-6"),
        ("generate --out nowhere/a.wav", 2, "No such file"),
        ("record --out a --link absent", 2, "no samples"),
        ("run --config absent.toml", 2, "--config"),
        ("watch 127.0.0.1", 2, "mqtt://"),
    ],
)
def test_mistakes(tmp_path, arguments, status, words):
    (tmp_path / "quiet.f32").write_bytes(bytes(40_000))
    (tmp_path / "kept.jsonl").write_text("precious")
    assert words in cli(*arguments.split(), status=status, cwd=tmp_path).err
    assert (tmp_path / "kept.jsonl").read_text() == "precious"


def test_a_terminal_gets_a_progress_bar_and_the_results_stay_clean(subnet_capture):
    ours, theirs = pty.openpty()
    command, shown = [*GRIDSNIFF, "decode", subnet_capture[0], "--json"], b""
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=theirs, text=True, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    with suppress(OSError), open(ours, "rb", 0) as terminal:
        while True:
            shown += terminal.read(4096)
    assert b"100%" in shown and len(json_lines(done.stdout)) == len(subnet_capture[1])


def test_a_relay_is_recorded_and_decodes_again(tmp_path):
    sent = lines.frames(600, length=100)
    with Rack(lines.volts(sent), lines.units(5), tmp_path) as rack:
        cli("record", "--out", tmp_path / "r", "--seconds", 1, *(f"--link={link}" for link in rack.links))
    records = json_lines(cli("decode", tmp_path / "r", "--json").out)
    assert len({record["mpdu"] for record in records} & {one.pdu.hex() for one in sent}) > 15
    assert records[0]["time"] and records[0]["quality"]["level_unit"] == "dBV"
    assert "--force" in cli("record", "--out", tmp_path / "r", "--link", "absent", status=2).err


@pytest.mark.parametrize("broker", [pytest.param("mosquitto", marks=needs(find_mosquitto(), "mosquitto")), "embedded"])
def test_demo(broker):
    printed = cli("demo", "--seconds", 11, "--broker", broker).out
    assert "beacon of switch 0" in printed and "8 meters:" in printed
