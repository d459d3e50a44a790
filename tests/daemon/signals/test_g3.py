"""G3 through the commands and the service."""

import shutil
import subprocess

import pytest

from gridsniff.daemon.inspection import inspect_capture
from gridsniff.hw.emulators.rack import Rack
from tests.support import cli, g3, json_lines, lines, needs, until, validate
from tests.support.node import Node


@pytest.fixture(scope="module")
def pan(tmp_path_factory):
    path = tmp_path_factory.mktemp("g3") / "pan.sigmf-meta"
    cli(
        "generate",
        "--signal",
        "g3",
        "--out",
        path,
        "--meters",
        4,
        "--seconds",
        3,
        "--snr",
        25,
        "--truth",
        path.with_suffix(".jsonl"),
    )
    return path


@needs(shutil.which("tshark"), "tshark")
def test_records_fit_their_schemas_and_tshark_reads_the_addresses(pan, tmp_path):
    records = json_lines(
        cli("decode", pan, "--signal", "g3", "--json", "--events", "--metrics", "--out", tmp_path / "a.pcapng").out
    )
    found = [record for record in map(validate, records) if record["kind"] == "frame"]
    assert [frame["mpdu"] for frame in found] == [
        sent["mpdu"] for sent in json_lines(pan.with_suffix(".jsonl").read_text())
    ]
    command = [
        "tshark",
        "-r",
        tmp_path / "a.pcapng",
        "-T",
        "fields",
        "-e",
        "wpan.src16",
        "-e",
        "wpan.dst16",
        "-e",
        "wpan.seq_no",
    ]
    rows = [
        row.replace("0x", "").split("\t")
        for row in subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).splitlines()
    ]
    macs = [frame["mac"] for frame in found if "sequence" in frame["mac"]]
    assert rows == [[mac["source"] or "", mac["destination"] or "", str(mac["sequence"])] for mac in macs]


def test_each_standard_is_named_on_the_others_line(pan, subnet_capture, tmp_path, mosquitto):
    for path, wrong, right in ((pan, "prime", "g3"), (subnet_capture[0], "g3", "prime")):
        assert f"add --signal {right}" in cli("decode", path, "--signal", wrong, status=1).err
        assert inspect_capture(path, signal=wrong).causes == [f"This line carries {right}. Add --signal {right}."]
    with Rack(g3.volts(g3.frames(400, 30)), lines.units(1), tmp_path) as rack:
        config = Node(tmp_path, mosquitto.url, {"driver": "bitscope", "links": rack.links}).config
        assert 'set signal = "g3"' in cli("doctor", "--config", config, status=1).out


def test_the_service_publishes_its_frames_and_links(pan, tmp_path, mosquitto, collector):
    sent = json_lines(pan.with_suffix(".jsonl").read_text())
    with Node(tmp_path, mosquitto.url, {"signal": "g3", "driver": "file", "path": pan}) as node:
        until(lambda: len(collector.records("frames")) == len(sent) and collector.records("topology"))
        assert "link 0001 > 0000" in cli("status", "--config", node.config, "--tree").out
    assert validate(collector.records("topology")[-1])["subnets"][0]["links"]


def test_ber_and_a_scheme_of_the_other_standard(tmp_path):
    (row,) = json_lines(cli("ber", "--modulation", "g3_dqpsk", "--ebn0", 8, "--max-frames", 10, "--json").out)
    assert (row["frames"], row["frames_lost"], row["snr_db"]) == (10, 0, 7.0)
    assert "choose from" in cli("generate", "--scheme", "robust", "--out", tmp_path / "a.wav", status=2).err
