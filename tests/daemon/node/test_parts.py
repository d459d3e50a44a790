"""Small parts of the service, and the field failures that concern them."""

import json
import logging
import os
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from gridsniff.daemon.node import host
from gridsniff.daemon.node.logs import RepeatFilter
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


def test_a_short_dip_of_the_supply_is_remembered(tmp_path, monkeypatch):
    monkeypatch.setattr(host, "SYSFS", tmp_path)
    assert host.Power(tmp_path).describe(0)["under_voltage"] is None
    files = {"class/hwmon/hwmon1/name": "rpi_volt", "class/hwmon/hwmon1/in0_lcrit_alarm": "0"}
    files |= {"devices/platform/soc/soc:firmware/get_throttled": "0", "class/thermal/thermal_zone0/temp": "61200"}
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text + "\n")
    assert host.Host(tmp_path).describe([os.getpid()])["temperature_c"] == 61.2
    power, (_, alarm, flags, _) = host.Power(tmp_path), (tmp_path / path for path in files)

    def at(now_s, path=None, text=None):
        if path:
            path.write_text(text)
        power.look(now_s)
        return list(power.describe(now_s).values())[:3]

    assert at(0) == [False, False, 0] and at(1, flags, "10000") == [True, True, 1]
    assert at(3, flags, "0") == [True, True, 1] and at(100) == [False, True, 1]
    assert at(200, alarm, "1") == at(202, alarm, "0") == [True, True, 2]
    (restarted := host.Power(tmp_path)).look(0)
    assert restarted.describe(0)["under_voltage_since_boot"]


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
