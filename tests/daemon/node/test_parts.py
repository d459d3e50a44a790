"""Small parts of the service, and the field failures that concern them."""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from importlib.util import find_spec

import numpy as np
import pytest
from pydantic import SecretStr

from gridsniff.daemon.bench.local_broker import local_broker
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.node import host
from gridsniff.daemon.node.logs import RepeatFilter
from gridsniff.daemon.node.publisher import Publisher
from gridsniff.daemon.node.spool.queue import Spool
from gridsniff.daemon.node.workers.backlog import Backlog
from gridsniff.daemon.node.workers.topology import TopologyKeeper
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.stream import SampleBlock
from tests.support import ROOT, needs, until
from tests.support.node import Node


def test_a_slow_decoder_costs_counted_samples_and_no_memory():
    backlog = Backlog(max_bytes=800)
    for number in range(5):
        backlog.put(SampleBlock(np.zeros(100, np.float32), 1e3, index=100 * number))
    first = [backlog.get(), backlog.get()]
    backlog.put(SampleBlock(np.zeros(100, np.float32), 1e3, index=500))
    assert [(block.index, block.lost) for block in (*first, backlog.get())] == [(0, 0), (100, 0), (500, 300)]
    assert backlog.dropped_samples == 300


def test_repeated_log_lines_are_limited():
    now = [0.0]
    limit, records = RepeatFilter(lambda: now[0]), [logging.makeLogRecord({"msg": "stuck"}) for _ in range(101)]
    assert sum(map(limit.filter, records[:100])) == 3
    now[0] = 700
    assert limit.filter(records[100]) and "97 more" in records[100].getMessage()


def test_a_pis_under_voltage_and_temperature(tmp_path, monkeypatch):
    monkeypatch.setattr(host, "SYSFS", tmp_path)
    assert host.Host(tmp_path).describe([])["under_voltage"] is None
    for path, text in (
        ("devices/platform/soc/soc:firmware/get_throttled", "50005"),
        ("class/thermal/thermal_zone0/temp", "61200"),
    ):
        (tmp_path / path).parent.mkdir(parents=True)
        (tmp_path / path).write_text(text + "\n")
    system = host.Host(tmp_path).describe([os.getpid()])
    assert (system["under_voltage"], system["throttled"], system["temperature_c"]) == (True, True, 61.2)


def drive(publisher, spool):
    until(lambda: publisher.poll(time.monotonic()) or not spool.waiting)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_dead_network_thread_is_replaced(tmp_path, mosquitto, collector):
    spool = Spool(tmp_path, 10**6, print)
    publisher = Publisher(MqttSettings(url=SecretStr(mosquitto.url), ack_timeout_s=0.5), "n", spool, lambda: None)
    spool.append("x/frames", b"1", 0), drive(publisher, spool)
    threads = threading.active_count()
    publisher.link.client.on_publish = lambda *_: sys.exit()
    spool.append("x/frames", b"2", 0), drive(publisher, spool)
    assert publisher.link.connections == 2 and set(collector.payloads("frames")) == {b"1", b"2"}
    until(lambda: threading.active_count() <= threads)
    publisher.close()


def test_a_broker_without_mqtt_5_is_found_out(tmp_path):
    with local_broker(tmp_path, "embedded") as (_, url):
        spool = Spool(tmp_path, 10**6, print)
        publisher = Publisher(MqttSettings(url=SecretStr(url), ack_timeout_s=2), "n", spool, lambda: None)
        spool.append("x/frames", b"1", 0), drive(publisher, spool)
        assert publisher.describe()["protocol"] == "3.1.1"
        publisher.close()


def test_a_clock_stepping_back_disturbs_no_schedule(tmp_path, mosquitto, collector, subnet_capture):
    (step := tmp_path / "step").write_text("0")
    environment = {"PYTHONPATH": str(ROOT / "tests/support/stepped_clock"), "CLOCK_STEP_FILE": str(step)}
    with Node(
        tmp_path, mosquitto.url, {"driver": "file", "path": subnet_capture[0], "loop": True}, environment=environment
    ):
        until(lambda: collector.payloads("frames"))
        step.write_text("-86400")
        count = len(collector.payloads("metrics"))
        until(lambda: len(collector.payloads("metrics")) > count + 3 and collector.events("clock_stepped"))
    frames = collector.records("frames")
    assert frames[-1]["time"] < frames[0]["time"] and frames[-1]["offset_s"] > frames[0]["offset_s"]
    assert collector.events("clock_stepped")[0]["step_s"] == pytest.approx(-86400, abs=1)


@pytest.mark.parametrize(
    "content", ["{", "[]", json.dumps({"version": 9}), json.dumps({"version": 1, "clock_s": 0, "subnets": [{}]})]
)
def test_a_damaged_topology_is_set_aside(tmp_path, content):
    (path := tmp_path / "topology.json").write_text(content)
    assert TopologyKeeper(PrimeDecoder().topology, path).restore()
    assert (tmp_path / "topology.damaged").read_text() == content


@needs(find_spec("systemd") and find_spec("systemd.journal"), "systemd-python")
def test_journal_entries_are_structured():
    code = """if True:
        import os, systemd.journal as journal
        from gridsniff.daemon.node import logs
        journal.sendv = lambda *fields: print(*fields, sep="\\n")
        os.environ["JOURNAL_STREAM"] = f"{os.fstat(2).st_dev}:{os.fstat(2).st_ino}"
        logs.set_up_logging()
        logs.log_event("line", "scope_failed", {"link": "usb:A", "error": "gone"})
    """
    fields = subprocess.check_output([sys.executable, "-P", "-c", code], text=True).splitlines()
    assert {"GRIDSNIFF_EVENT=scope_failed", "GRIDSNIFF_LINK=usb:A", "PRIORITY=4", "SYSLOG_IDENTIFIER=gridsniff"} <= set(
        fields
    )
