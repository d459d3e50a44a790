"""The dissector, the exports and the live capture, with the real tshark."""

import json
import os
import select
import shutil
import subprocess
from collections import defaultdict

import pytest

from tests.support import ROOT, VECTORS, cli, json_lines, needs, needs_vectors, secured, until
from tests.support.broker import Sender
from tests.support.nights import write_pcap

pytestmark = needs(shutil.which("tshark"), "tshark")
FAULTY = "_ws.malformed || _ws.lua.error || _ws.expert.severity >= warning"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    cli("wireshark", "--dir", folder := tmp_path_factory.mktemp("wireshark"))
    return folder


def command(folder, *arguments):
    """As root, tshark loads a script only if it is named."""
    options = (
        "-X",
        f"lua_script:{folder}/plugins/gridsniff-prime.lua",
        "-o",
        "6lowpan.rfc4944_short_address_format:TRUE",
    )
    return ["tshark", "-n", *options, "-o", "udp.check_checksum:TRUE", *map(str, arguments)]


def tshark(folder, *arguments, stdin=None):
    done = subprocess.run(
        command(folder, *arguments), input=stdin, capture_output=True, env=os.environ | {"HOME": str(folder)}
    )
    assert done.returncode == 0 and b"Lua" not in done.stderr, done.stderr
    return done.stdout.decode()


def columns(folder, path, *names):
    printed = tshark(folder, "-r", path, "-T", "fields", *(f"-e{name}" for name in names))
    return [tuple(line.split("\t")) for line in printed.splitlines()]


def leaves(value, into, name=""):
    for key, inner in value.items() if isinstance(value, dict) else ((name, one) for one in value):
        if isinstance(inner, dict | list):
            leaves(inner, into, key)
        elif inner is not None:
            into[key.removeprefix("prime.")].append(str(inner))
    return into


def assert_agreement(folder, path, records):
    """Each of gridsniff's own fields must be among the dissector's, under the same name."""
    packets, checked = json.loads(tshark(folder, "-r", path, "-T", "json", "--no-duplicate-keys", "-J", "prime")), set()
    for packet, record in zip(packets, records, strict=True):
        theirs, mac = leaves(packet["_source"]["layers"]["prime"], defaultdict(list)), record["mac"]
        own = leaves(
            [{name: mac.get(name) for name in ("type", "version", "direction", "level", "sid", "pna", "fields")}],
            defaultdict(list),
        )
        for one in mac.get("packets", ()):
            leaves(
                {
                    name: one.get(name)
                    for name in ("type", "sid", "lnid", "length", "prio", "lcid", "fields", "security")
                },
                own,
            )
            leaves({name: one.get("arq", {}).get(name) for name in ("pktid", "ackid", "winsize", "nackids")}, own)
            own["dlms_service"] += [
                dlms["service"]
                for dlms in [one.get("message", {}).get("dlms")]
                if dlms and one["sar"]["type"] == "first"
            ]
        for name, values in own.items():
            found = theirs[name] + theirs["connection_type"] * (name == "type")
            assert set(values) <= set(found), (record["mpdu"], name, values, found)
            checked |= {name} if values else set()
    assert not tshark(folder, "-r", path, "-Y", FAULTY)
    return checked


@needs_vectors
def test_the_dissector_agrees_on_every_real_frame(folder, tmp_path):
    by_source, checked = defaultdict(list), set()
    for line in json_lines((VECTORS / "prime/real_frames.jsonl").read_text()):
        by_source[line["source"]].append(bytes.fromhex(line["hex"]))
    for pdus in by_source.values():
        write_pcap(tmp_path / "in.pcap", enumerate(pdus), 147)
        records = json_lines(cli("decode", tmp_path / "in.pcap", "--json", "--out", tmp_path / "out.pcapng").out)
        assert len(records) == len(pdus)
        checked |= assert_agreement(folder, tmp_path / "out.pcapng", records)
    assert {"eui48", "serial", "pktid", "dlms_service", "rxcnt", "nsid", "seq"} <= checked


@pytest.mark.parametrize("version", ["1.3.6", "1.4"])
def test_and_on_a_simulated_subnet_with_its_quality_figures(folder, tmp_path, version):
    cli("generate", "--meters", 6, "--seconds", 300, "--mac", version, "--out", log := tmp_path / "night.jsonl")
    records = json_lines(cli("decode", log, "--json", "--out", path := tmp_path / "out.pcapng").out)
    assert "eui48" in assert_agreement(folder, path, records)
    shown = columns(folder, path, "prime.snr_db", "_ws.col.Info")
    assert [float(snr) for snr, _ in shown] == [one["quality"]["snr_db"] for one in records]
    assert any("DATA 0:" in info and "get-request 1-0:1.8.0.255" in info for _, info in shown)


@pytest.mark.parametrize("release", ["e61db7c", "2864a67"])
def test_exports_of_the_releases_open(folder, release):
    path = ROOT / "tests/release" / release / "frames.pcapng"
    shown = columns(folder, path, "prime.type", "prime.snr_db")
    assert {"beacon", "generic,REG"} <= {kind for kind, _ in shown} and all(snr for _, snr in shown)


def test_pcapng_is_piped_with_its_payloads_withheld_or_not(folder, subnet_capture):
    for payload in ("full", "headers"):
        piped = cli("decode", subnet_capture[0], "--payload", payload, "--out", "-").stdout
        assert tshark(folder, "-r", "-", "-Y", f"prime && !({FAULTY})", stdin=piped).count("\n") == len(
            subnet_capture[1]
        )


def test_g3_is_read_rightly_and_with_keys_shows_udp(folder, tmp_path):
    bodies = secured.g3_bodies(secured.Dlms(password=secured.PASSWORD).session())
    capture, path = (secured.g3_recording(tmp_path / "in.f32", bodies), "--rate", "250k"), tmp_path / "out.pcapng"
    cli("decode", *capture, "--out", path)
    assert not tshark(folder, "-r", path, "-Y", "_ws.malformed")
    assert (str(0xA0125123),) in columns(folder, path, "wpan.aux_sec.frame_counter")
    cli("decode", *capture, "--out", path, "--keys", secured.key_file(tmp_path, "psk"))
    datagrams = [row for row in columns(folder, path, "ipv6.src", "udp.dstport", "udp.checksum.status") if row[1]]
    assert datagrams == [("fe80::781d:ff:fe00:0", "61616", "1"), ("fe80::781d:ff:fe00:2a", "61617", "1")] * 3
    assert not tshark(folder, "-r", path, "-Y", "_ws.malformed")


def test_nothing_of_a_simulated_pan_is_malformed(folder, tmp_path):
    cli("generate", "--signal", "g3", "--meters", 4, "--seconds", 6, "--out", capture := tmp_path / "pan.sigmf-meta")
    cli("decode", capture, "--out", path := tmp_path / "out.pcapng")
    assert not tshark(folder, "-r", path, "-Y", "_ws.malformed")
    assert {pan for name, pan in columns(folder, path, "wpan.cmd", "wpan.dst_pan") if name == "0x07"} == {"0xffff"}


def test_a_published_frame_shows_in_a_live_capture_within_two_seconds(tmp_path, mosquitto, subnet_capture):
    frame = json_lines(cli("decode", subnet_capture[0], "--json").out)[0] | {"node": "n1", "source": "line"}
    environment = os.environ | {"HOME": str(tmp_path), "XDG_CONFIG_HOME": str(tmp_path / ".config")}
    cli("wireshark", env=environment)
    cli("wireshark", "--dir", tmp_path)
    wanted = "-l", "-i", "gridsniff", "-o", f"extcap.gridsniff.url:{mosquitto.url}", "-T", "fields", "-e", "prime.node"
    with (
        subprocess.Popen(command(tmp_path, *wanted), stdout=subprocess.PIPE, env=environment, bufsize=0) as live,
        Sender(mosquitto.port) as sender,
    ):
        try:
            numbers = iter(range(1000))

            def shows(node, within_s):
                sender.send([frame | {"id": f"ab-frame-{next(numbers)}", "node": node}])
                while select.select([live.stdout], [], [], within_s)[0]:
                    line = live.stdout.readline()
                    assert line, "tshark has ended"
                    if line.strip() == node.encode():
                        return True
                return False

            until(lambda: shows("n1", 0.5))
            assert shows("n2", 2)
        finally:
            live.terminate()
