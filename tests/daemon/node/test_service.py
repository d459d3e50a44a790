"""The service as a process, against Mosquitto."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from gridsniff.dsp.prime.phy.params import SCHEMES
from gridsniff.dsp.timestamps import unix_time
from gridsniff.hw.emulators.rack import Rack
from tests.support import cli, json_lines, lines, until, validate
from tests.support.broker import Uplink
from tests.support.node import Node


@pytest.fixture
def playing(subnet_capture):
    return {"driver": "file", "path": subnet_capture[0], "loop": True}


def first_deliveries(records):
    return list({record["id"]: record for record in records}.values())


def test_a_file_arrives_whole_and_the_service_stays_up(tmp_path, mosquitto, collector, subnet_capture):
    path, sent = subnet_capture
    with Node(tmp_path, mosquitto.url, {"driver": "file", "path": path}, cold=True) as node:
        until(
            lambda: (
                collector.events("source_ended")
                and any(not m["capture"]["covered"] for m in collector.records("metrics")[-1:])
            )
        )
        assert [frame["mpdu"] for frame in collector.records("frames")] == sent
        assert sum(metrics["frames"]["total"] for metrics in collector.records("metrics")) == len(sent)
        assert validate(json.loads(cli("status", "--config", node.config, "--json").out))["healthy"]
        assert "SIM0000000000" in cli("status", "--config", node.config, "--tree").out
        assert "already running" in cli("run", "--config", node.config, status=2).err
        family = [psutil.Process(node.process.pid), *psutil.Process(node.process.pid).children()]
        assert not [c for process in family for c in process.net_connections() if c.status == "LISTEN"]
        assert node.stop() == 0 and not any(process.is_running() for process in family)
    until(lambda: collector.payloads("availability") == [b"online", b"offline"])
    topics = {topic.removeprefix("gridsniff/n1/") for topic, _ in collector.messages}
    assert topics == {"availability", "status", "line/frames", "line/metrics", "line/events", "line/topology"}
    for topic, payload in collector.messages:
        assert topic.endswith("availability") or validate(json.loads(payload))
    assert "not running" in cli("status", "--config", node.config, status=1).err


def test_status_imports_no_numpy(tmp_path):
    (tmp_path / "c.toml").write_text('state_dir = "."')
    command = [sys.executable, "-X", "importtime", "-m", "gridsniff.daemon", "status", "--config", tmp_path / "c.toml"]
    imported = subprocess.run(command, capture_output=True, text=True).stderr
    assert "click" in imported and " numpy" not in imported and "pydantic" not in imported


def test_scopes_on_terminals_deliver_and_one_rejoins(tmp_path, mosquitto, collector):
    sent = lines.frames(3000, start_s=0.5)
    with (
        Rack(lines.volts(sent), lines.units(5), tmp_path) as rack,
        Node(tmp_path, mosquitto.url, {"driver": "bitscope", "links": rack.links}, cold=True) as node,
    ):
        until(lambda: len(collector.payloads("frames")) > 30)
        rack.unplug(1)
        assert "scope1" in node.until(lambda status: not status["healthy"])["problems"][0]
        rack.plug(1)
        validate(node.until(lambda status: status["healthy"] and status["sources"][0]["device"]["scopes_working"] == 5))
        assert "blind" in cli("status", "--config", node.config, status=None).out
        until(lambda: collector.events("scope_recovered"))
        loaded = Path(f"/proc/{node.status()['sources'][0]['pids'][0]}/maps").read_text()
        assert "libc" in loaded and not re.search("numpy|scipy|llvmlite", loaded)
        stopped_s = time.time()
        assert node.stop() == 0
    until(lambda: collector.events("service_stopped"))
    assert max(unix_time(frame["time"]) for frame in collector.records("frames")) > stopped_s - 0.4
    good = [frame["mpdu"] for frame in collector.records("frames") if frame["integrity"] == "ok"]
    assert len(set(good)) == len(good) > 25 and set(good) <= {one.pdu.hex() for one in sent}


def test_records_wait_for_a_broker_that_is_down_and_survive_a_kill(tmp_path, mosquitto, collector, subnet_capture):
    path, sent = subnet_capture
    mosquitto.stop()
    with Node(tmp_path, mosquitto.url, {"driver": "file", "path": path}, {"metrics_interval_s": 60}) as node:
        status = node.until(
            lambda status: status["sources"][0]["frames"] == len(sent) and not status["spool"]["in_memory"]
        )
        assert "cannot reach the broker" in status["problems"][0]
        node.kill()
        until(
            lambda: (
                not any(
                    psutil.pid_exists(pid) and psutil.Process(pid).status() != "zombie"
                    for pid in status["sources"][0]["pids"]
                )
            )
        )
        summary = json.loads(cli("spool", "--config", node.config, "--json", "--out", tmp_path / "kept.jsonl").out)
        kept = json_lines((tmp_path / "kept.jsonl").read_text())
        assert summary["by_kind"]["frame"] == len(sent) and len(kept) == summary["waiting"]
        mosquitto.start(), node.start()
        until(lambda: len(collector.events("service_started")) == 2 and collector.records("topology"))
    assert first_deliveries(collector.records("frames"))[: len(sent)] == [
        record for record in kept if record["kind"] == "frame"
    ]
    assert collector.events("service_started")[1]["unclean_stop"]
    assert len(collector.records("topology")[0]["subnets"][0]["nodes"]) > 2
    until(lambda: collector.payloads("availability")[-1] == b"offline")


def test_conventions_are_found_reported_and_remembered(tmp_path, mosquitto, collector):
    path, other = tmp_path / "a.sigmf-meta", ["--convention", "interleaver=reversed", "--convention", "shift=-1"]
    cli("generate", "--out", path, "--frame-type", "B", "--length", 30, "--frames", 8, "--snr", 25, *other)
    with Node(tmp_path, mosquitto.url, {"driver": "file", "path": path}) as node:
        for run in (1, 2):
            until(lambda run=run: len(collector.events("source_ended")) == run)
            until(lambda run=run: len(collector.records("frames")) == 8 * run)
            (found,) = validate(node.until(lambda status: status["sources"][0]["conventions"]))["sources"][0][
                "conventions"
            ]
            assert found["changed"] == ["interleaver", "shift"]
            assert "than expected: interleaver=reversed, shift=-1" in cli("status", "--config", node.config).out
            node.stop()
            node.start()
    assert [event["values"] for event in collector.events("conventions_adopted")] == [found["values"]]
    assert {frame["integrity"] for frame in collector.records("frames")} == {"ok"}


def test_the_spool_is_discarded_only_while_the_service_is_stopped(tmp_path, mosquitto, playing):
    mosquitto.stop()
    with Node(tmp_path, mosquitto.url, playing) as node:
        node.until(lambda status: status["spool"]["waiting"] > 5)
        assert "already running" in cli("spool", "--config", node.config, "--discard", status=2).err
        node.stop()
    summary = json.loads(
        cli("spool", "--config", node.config, "--json", "--discard", "--out", tmp_path / "a.jsonl").out
    )
    assert summary["discarded"] == len((tmp_path / "a.jsonl").read_text().splitlines()) > 5
    after = json.loads(cli("spool", "--config", node.config, "--json").out)
    assert (after["waiting"], after["dropped"]) == (0, summary["discarded"])


def test_a_half_open_link_is_noticed_and_loses_nothing(tmp_path, mosquitto, collector, playing):
    with Uplink(mosquitto.port) as uplink, Node(tmp_path, uplink.url, playing, {"ack_timeout_s": 1}) as node:
        until(lambda: collector.payloads("frames"))
        uplink.hole = True
        heard = node.until(lambda status: not status["broker"]["connected"])["sources"][0]["frames"]
        uplink.hole = False
        until(lambda: len(first_deliveries(collector.records("frames"))) > heard)
    numbers = [int(frame["id"].rpartition("-")[2]) for frame in first_deliveries(collector.records("frames"))]
    assert numbers == list(range(1, len(numbers) + 1))
    assert "stopped acknowledging" in collector.events("broker_failed")[0]["error"]


@pytest.mark.parametrize(
    ("worker", "how", "cause"),
    [(0, signal.SIGSEGV, "Segmentation"), (0, signal.SIGSTOP, "stalled"), (1, signal.SIGKILL, "decoder died")],
)
def test_a_source_that_crashes_or_stalls_is_restarted_while_another_goes_on(
    tmp_path, mosquitto, collector, playing, worker, how, cause
):
    node = Node(tmp_path, mosquitto.url, playing | {"stall_s": 3})
    with node.config.open("a") as config:
        config.write(f'[[source]]\nname = "other"\ndriver = "file"\nloop = true\npath = "{playing["path"]}"\n')
    with node:
        os.kill(node.until(lambda status: status["healthy"])["sources"][0]["pids"][worker], how)
        until(lambda: collector.events("source_recovered"))
        status = node.until(lambda status: status["healthy"])
        node.until(lambda now: now["sources"][0]["frames"] > status["sources"][0]["frames"] + 5)
    assert cause in collector.events("source_failed")[0]["error"]
    assert [source["restarts"] for source in status["sources"]] == [1, 0]


def test_sighup_takes_a_good_configuration_and_refuses_a_bad_one(tmp_path, mosquitto, collector, playing):
    with Node(tmp_path, mosquitto.url, playing) as node:
        pids, text = node.until_sniffing()["sources"][0]["pids"], node.config.read_text()
        node.config.write_text(text.replace("loop", "lop"))
        node.process.send_signal(signal.SIGHUP)
        status = node.until(lambda status: status["config_error"])
        assert "did you mean 'loop'" in status["config_error"] and status["sources"][0]["pids"] == pids
        node.config.write_text(text.replace('"line"', '"renamed"'))
        node.process.send_signal(signal.SIGHUP)
        until(lambda: collector.payloads("renamed/frames"))
        assert node.status()["config_error"] is None


def test_the_watchdog_is_fed_only_by_progress(tmp_path, mosquitto, playing):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0gridsniff-test-{os.getpid()}")
        systemd.settimeout(30)
        environment = {"NOTIFY_SOCKET": f"@gridsniff-test-{os.getpid()}", "WATCHDOG_USEC": "1000000"}
        with Node(tmp_path, mosquitto.url, playing, environment=environment) as node:
            told = list(iter(lambda: systemd.recv(999), b"STATUS=sniffing and publishing"))
            assert told[0] == b"READY=1" and b"WATCHDOG=1" in told
            os.kill(node.status()["sources"][0]["pids"][1], signal.SIGSTOP)
            list(iter(lambda: systemd.recv(999), b"STATUS=source line: stalled"))
            systemd.settimeout(1.5)
            with pytest.raises(TimeoutError):
                systemd.recv(999)


def test_headers_only_keeps_payloads_off_the_broker_and_the_disk(tmp_path, mosquitto, collector):
    sent = lines.frames(6, length=90)
    lines.samples(sent).tofile(tmp_path / "line.f32")
    mosquitto.stop()
    with Node(
        tmp_path, mosquitto.url, {"driver": "file", "path": "line.f32", "rate": "250k"}, more='payload = "headers"'
    ) as node:
        node.until(lambda status: status["sources"][0]["frames"] == 6)
        node.stop()
        stored = b"".join(path.read_bytes() for path in node.state_dir.rglob("*") if path.is_file())
    assert stored.count(b"withheld_bytes") >= 6
    assert not any(one.pdu[20:28].hex().encode() in stored or one.pdu[20:28] in stored for one in sent)


def test_evidence_holds_the_failed_frames_under_its_cap(tmp_path, mosquitto):
    sent = lines.frames(6, [SCHEMES["dbpsk"]], 100, gap_s=0.05)
    samples = lines.samples(sent)
    for one in sent[2:]:
        samples[round(one.end_s * 250e3) - 1500 :][:600] = 0
    samples.tofile(tmp_path / "line.f32")
    with Node(
        tmp_path, mosquitto.url, {"driver": "file", "path": "line.f32", "rate": "250k", "evidence_mb": 0.1}
    ) as node:
        node.until(lambda status: status["sources"][0]["frames"] == 6)
        time.sleep(0.1)
    kept = sorted((node.state_dir / "sources/line/evidence").glob("*-meta"))
    assert [path.name for path in kept] == ["00000003-bad_crc.sigmf-meta", "00000004-bad_crc.sigmf-meta"]
    assert json_lines(cli("decode", kept[-1], "--json").out)[0]["mpdu"][:40] == sent[-1].pdu.hex()[:40]


def test_a_sighup_during_the_imports_does_not_end_it(tmp_path, subnet_capture):
    """The signal comes as the command line's library is imported."""
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "sys.addaudithook(lambda name, given: name == 'import' and given[0] == 'click' and 'run' in sys.argv and os.kill(os.getpid(), 1))"
    )
    with Node(
        tmp_path,
        None,
        {"driver": "file", "path": subnet_capture[0]},
        environment={"PYTHONPATH": str(tmp_path)},
        cold=True,
    ) as node:
        node.until_sniffing()
        assert node.stop() == 0
