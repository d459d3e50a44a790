"""The units, checked by systemd's own tools, and the service under the unit's system-call filter."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from string import Template
from urllib.parse import urlsplit

import pytest
import trustme
from paho.mqtt import client as paho

from gridsniff.daemon.bench.local_broker import find_mosquitto, free_port
from gridsniff.daemon.node import host
from gridsniff.hw.emulators.rack import Rack
from tests.support import ROOT, cli, lines, needs, until
from tests.support.broker import Collector, Mosquitto
from tests.support.node import Node
from tests.support.watcher import Watcher

pytestmark = needs(shutil.which("systemd-analyze"), "systemd")
UNIT = (ROOT / "systemd/gridsniff.service").read_text()
CONFINE = """
import ctypes, os, sys
seccomp = ctypes.CDLL("libseccomp.so.2")
seccomp.seccomp_init.restype = ctypes.c_void_p
rules = ctypes.c_void_p(seccomp.seccomp_init(0x50001))  # anything else fails with EPERM
for name in sys.argv[1].split():
    seccomp.seccomp_rule_add(rules, 0x7FFF0000, seccomp.seccomp_syscall_resolve_name(name.encode()), 0)
assert seccomp.seccomp_load(rules) == 0
os.execv(sys.argv[2], sys.argv[2:])
"""


def analyze(*arguments):
    return subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)


def calls(name):
    if not name.startswith("@"):
        return {name}
    listed = [line.strip() for line in analyze("syscall-filter", name).stdout.splitlines()[1:]]
    return set().union(*(calls(line) for line in listed if line and not line.startswith("#")))


def confined():
    allowed = set()
    for exclude, names in re.findall(r"^SystemCallFilter=(~?)(.*)", UNIT, re.MULTILINE):
        found = set().union(*map(calls, names.split()))
        allowed = allowed - found if exclude else allowed | found
    return [sys.executable, "-c", CONFINE, " ".join(allowed)]


def test_the_units_verify(tmp_path):
    for unit in (ROOT / "systemd").iterdir():
        (tmp_path / unit.name).write_text(
            unit.read_text().replace("/opt/gridsniff/current/bin", str(Path(sys.executable).parent))
        )
    done = analyze("verify", "--recursive-errors=no", *tmp_path.iterdir())
    assert (done.returncode, done.stderr) == (0, "")


def test_the_exposure_is_at_most_2_5():
    report = analyze("security", "--offline=true", ROOT / "systemd/gridsniff.service").stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5


def test_compiler_serial_ports_and_broker_work_under_the_system_call_filter(tmp_path, mosquitto, collector):
    assert subprocess.run(
        [*confined(), sys.executable, "-c", "import os; os.chroot('/')"], capture_output=True
    ).returncode
    code = "import numpy, gridsniff.dsp.coding.viterbi as v; print(v.quantize(numpy.ones(1, 'f4')))"
    uncached = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert subprocess.check_output([*confined(), sys.executable, "-c", code], env=uncached) == b"[32]\n"
    with Rack(lines.volts(lines.frames(3000, length=40)), lines.units(4), tmp_path) as rack:
        node = Node(tmp_path, mosquitto.url, {"driver": "bitscope", "links": rack.links})
        node.wrapper = confined()
        with node:
            until(lambda: collector.payloads("frames"), 200)
            assert node.status()["clock_synced"] == host.clock_synced() and node.stop() == 0
    assert list((tmp_path / "cache").rglob("*.nbc"))


def test_nothing_in_the_unit_shuts_out_numba_or_usb():
    assert not re.search(
        r"^(MemoryDenyWriteExecute|PrivateDevices|PrivateUsers|ProcSubset|ProtectClock)=", UNIT, re.MULTILINE
    )
    assert all(word in UNIT for word in ("char-ttyUSB rw", "char-usb_device rw", "AF_NETLINK"))
    assert "\nWants=modprobe@ftdi_sio.service" in UNIT and "\nAfter=modprobe@ftdi_sio.service" in UNIT


@pytest.fixture
def sample_broker(tmp_path):
    """The sample set-up, with the users n1, n2, monitor and gridsniff. Yields its guarded port and the broker."""
    if not find_mosquitto():
        pytest.skip("needs the package mosquitto")
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "server.pem")
    issued.private_key_pem.write_to_path(tmp_path / "server.key")
    (tmp_path / "passwords").write_text("n1:secret\nn2:secret\nmonitor:secret\ngridsniff:secret\n")
    subprocess.run(["mosquitto_passwd", "-U", tmp_path / "passwords"], check=True, capture_output=True)
    shutil.copy(ROOT / "deploy/mosquitto/acl", tmp_path)
    sample = re.sub("/etc/mosquitto(/certs)?", str(tmp_path), (ROOT / "deploy/mosquitto/gridsniff.conf").read_text())
    with Mosquitto(tmp_path, sample.replace("listener 8883", f"listener {port} 127.0.0.1")) as broker:
        yield port, broker


@pytest.mark.parametrize(("user", "status"), [("n1", 0), ("n2", 1)])
def test_the_sample_broker_lets_a_node_write_only_its_own_topics(tmp_path, sample_broker, subnet_capture, user, status):
    keys = {"username": user, "password": "secret", "ca_file": "ca.pem"}
    node = Node(tmp_path, f"mqtts://127.0.0.1:{sample_broker[0]}", {"driver": "file", "path": subnet_capture[0]}, keys)
    assert ("ACL must allow" in cli("doctor", "--config", node.config, status=status).out) == bool(status)


def test_the_sample_broker_keeps_records_for_a_logger_that_is_away_over_its_restart(tmp_path, sample_broker):
    (port, broker), ca = sample_broker, tmp_path / "ca.pem"
    (tmp_path / "password").write_text("secret")
    login = ("--ca-file", ca, "--username", "gridsniff", "--password-file", tmp_path / "password")
    with Watcher(f"mqtts://127.0.0.1:{port}", tmp_path / "log.jsonl", *login) as watcher:
        watcher.stop(), broker.stop(), broker.start()
        frame = cli("decode", "-", "--format", "frames", "--json", stdin=b"0040600607a3bf54033c01a3486a74a8").out
        with Collector(broker.port) as sender:
            topic = f"gridsniff/{json.loads(frame)['node']}/stdin/frames"
            sender.client.publish(topic, frame, 1).wait_for_publish()
        until(watcher.start().records, 20)


def test_a_stand_in_for_telegraf_logs_in_and_takes_a_thousand_records_a_flush(tmp_path, sample_broker):
    """Like Telegraf, it speaks MQTT 3.1.1 and acknowledges nothing before its flush."""
    values = {
        "GRIDSNIFF_BROKER": f"127.0.0.1:{sample_broker[0]}",
        "GRIDSNIFF_CA": tmp_path / "ca.pem",
        "GRIDSNIFF_PASSWORD": "secret",
    }
    sample = tomllib.loads(Template((ROOT / "deploy/telegraf.conf").read_text()).substitute(values))
    consumer, taken, subscribed = sample["inputs"]["mqtt_consumer"][0], [], []
    server = urlsplit(consumer["servers"][0])
    assert (server.scheme, sample["agent"]["flush_interval"]) == ("ssl", "1s")
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, consumer["client_id"], clean_session=False, manual_ack=True)
    client.on_message, client.on_subscribe = lambda *event: taken.append(event), lambda *event: subscribed.append(event)
    client.tls_set(consumer["tls_ca"]), client.username_pw_set(consumer["username"], consumer["password"])
    client.connect(server.hostname, server.port), client.subscribe(consumer["topics"][0], consumer["qos"])
    until(lambda: client.loop(0.1) or subscribed)
    with Collector(sample_broker[1].port) as sender:
        for _ in range(1000):
            sender.client.publish("gridsniff/n1/line/frames", b"{}", 1)
        client.loop_start()
        until(lambda: len(taken) == 1000, 20)
    client.disconnect(), client.loop_stop()
