"""pcap, pcapng and CSV as inputs."""

import csv
import re
import shutil
import struct
import subprocess

import pytest

from gridsniff.dsp.prime.mac import build
from tests.support import VECTORS, cli, json_lines, needs, needs_vectors, validate
from tests.support.nights import START_S, mirrored, write_pcap

SNA = bytes.fromhex("0280e136d860")
PDUS = [build.generic(SNA, True, 0, build.packet("ALV", 0, lnid, bytes(3))) for lnid in range(1, 6)]


def decoded(*arguments, **options):
    return json_lines(cli("decode", "--json", *arguments, **options).out)


def over_ipv6(frame):
    return struct.pack(">IHBB", 6 << 28, len(frame) - 34, 17, 64) + bytes(32) + frame[34:]


@pytest.mark.parametrize(
    ("link_type", "wrap"),
    [
        (1, bytes),
        (1, lambda frame: frame[:12] + b"\x81\0\0\7" + frame[12:]),
        (113, lambda frame: bytes(2) + frame),
        (276, lambda frame: b"\x08\0" + bytes(18) + frame[14:]),
        (101, lambda frame: frame[14:]),
        (0, lambda frame: b"\2\0\0\0" + frame[14:]),
        (229, over_ipv6),
    ],
    ids=["ethernet", "vlan", "cooked", "cooked2", "raw", "loopback", "ipv6"],
)
def test_mirrored_pdus_are_found_on_any_port_among_other_traffic(tmp_path, link_type, wrap):
    frames = [frame for pdu in PDUS for frame in (mirrored(pdu, 20123), mirrored(bytes(range(16)), 53))]
    write_pcap(tmp_path / "any", [(START_S + n / 4, wrap(frame)) for n, frame in enumerate(frames)], link_type)
    records = decoded(tmp_path / "any")
    assert [(one["mpdu"], one["integrity"]) for one in map(validate, records)] == [(pdu.hex(), "ok") for pdu in PDUS]
    assert (records[1]["time"], records[1]["offset_s"]) == ("2026-03-01T22:00:00.500000Z", 0.5)


@needs(shutil.which("editcap"), "tshark")
@pytest.mark.parametrize("form", ["pcapng", "nsecpcap", "modpcap"])
def test_what_wireshark_saves_gives_the_same(tmp_path, form):
    write_pcap(tmp_path / "a.pcap", [(START_S + n / 8, mirrored(pdu)) for n, pdu in enumerate(PDUS)])
    subprocess.run(["editcap", "-F", form, tmp_path / "a.pcap", tmp_path / "b.cap"], check=True)
    one, other = ([(r["time"], r["mpdu"]) for r in decoded(tmp_path / name)] for name in ("a.pcap", "b.cap"))
    assert one == other and len(one) == 5


def test_a_capture_of_something_else_says_what_it_holds(tmp_path):
    tcp = mirrored(bytes(30))[:23] + b"\6" + bytes(40)
    write_pcap(
        tmp_path / "a.pcap",
        [(1.0, tcp), (2.0, tcp), (3.0, mirrored(b"hello", 53)), (4.0, bytes(12) + b"\x08\6" + bytes(30))],
    )
    assert "4 other packets: TCP (2), UDP to port 53 (1), ARP (1)" in cli("decode", tmp_path / "a.pcap", status=2).err
    write_pcap(tmp_path / "b.pcap", [(1.0, bytes(40))], 127)
    assert "Wi-Fi" in cli("report", tmp_path / "b.pcap", status=2).err


@pytest.mark.parametrize("signal", ["prime", "g3"])
@pytest.mark.parametrize("suffix", [".pcapng", ".csv"])
def test_own_exports_read_back(tmp_path, signal, suffix):
    cli("generate", "--signal", signal, "--meters", 4, "--seconds", 120, "--out", tmp_path / "a.jsonl")
    first = decoded(tmp_path / "a.jsonl", "--out", export := tmp_path / f"a{suffix}")
    first = [one for one in first if suffix == ".csv" or one["mac"]["type"] != "ack"]  # 802.15.4 has no place for G3's

    def gist(one):
        return (
            one["signal"],
            one["node"],
            one["time"],
            one["integrity"],
            one["quality"]["snr_db"],
            one["mac"]["type"],
            one["mac"]["sender"],
        )

    assert list(map(gist, decoded(export))) == list(map(gist, first)) and len(first) > 50
    if suffix == ".csv":  # as a Spanish Excel saves it
        rows = [[re.sub(r"^(-?\d+)\.(\d+)$", r"\1,\2", cell) for cell in row] for row in csv.reader(export.open())]
        with export.open("w", encoding="utf-16", newline="") as file:
            csv.writer(file, delimiter=";").writerows([["Night of 1 March"], [], *rows])
        assert list(map(gist, decoded(export))) == list(map(gist, first))


def test_a_cut_capture_is_read_as_far_as_it_goes(tmp_path):
    write_pcap(path := tmp_path / "a.pcap", [(START_S + n, mirrored(pdu)) for n, pdu in enumerate(PDUS)])
    path.write_bytes(path.read_bytes()[:-9])
    done = cli("decode", path, "--json")
    assert (
        len(json_lines(done.out)) == 4 and "cut short: it ends in the middle of a packet, after 4 packets" in done.err
    )


def test_a_logs_metrics_and_events_are_passed_on(tmp_path):
    cli("generate", "--frames", 2, "--seconds", 6, "--snr", 20, "--tone", "63k:-10", "--out", tmp_path / "a.wav")
    first = decoded(tmp_path / "a.wav", "--events", "--metrics", "--out", tmp_path / "a.jsonl")
    wanted = [one for one in first if one["kind"] == "metrics" or one.get("event") == "interferer_found"]
    assert len(wanted) == 2 and all(one in decoded(tmp_path / "a.jsonl", "--events", "--metrics") for one in wanted)


@needs_vectors
def test_the_real_1_4_capture():
    assert [one["integrity"] for one in decoded(VECTORS / "nights/circutor14.pcap")] == ["ok"] * 97
