"""Holds every change to what commit e61db7c released. The files in that folder were written by it."""

import json
import re
import shutil
from pathlib import Path

import pytest

from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.node import config
from gridsniff.daemon.node.workers.topology import TopologyKeeper
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.hw.drivers import DRIVERS
from tests.release import listing
from tests.support import cli, json_lines, until, validate
from tests.support.node import Node

RELEASED = Path(__file__).with_name("e61db7c")


def released(name):
    return (RELEASED / f"{name}.txt").read_text().splitlines()


def test_every_command_and_option_is_still_there():
    assert set(released("commands")) - listing.commands() == set()


def test_every_configuration_key_is_still_there():
    models = {"top": config._Top, "source": config._SourceKeys, "spool": config.SpoolSettings, "mqtt": MqttSettings}
    models |= {f"driver {name}": driver.settings for name, driver in DRIVERS.items()}
    models |= {f"signal {name}": signal.options for name, signal in SIGNALS.items()}
    assert set(released("keys")) - listing.keys(models) == set()


def test_every_record_field_is_still_described():
    assert set(released("fields")) - listing.fields() == set()


def test_every_public_python_name_still_takes_its_arguments():
    names = [line for line in released("python") if "(" not in line and " " not in line]
    assert len(names) == 10 and set(released("python")) - listing.python(names) == set()


@pytest.mark.parametrize("path", sorted((RELEASED / "config").iterdir()), ids=lambda path: path.name)
def test_each_sample_configuration_loads(path):
    assert config.load_config(path).sources


def test_the_relay_recording_decodes():
    frames = json_lines(cli("decode", RELEASED / "relay.sigmf-meta", "--json").out)
    assert [frame["mpdu"] for frame in frames] == released("relay-pdus") and frames[0]["time"]


def covers(new, old):
    """Whether everything in `old` stands in `new`, which may have more fields."""
    if isinstance(old, dict):
        return all(key in new and covers(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(covers, new, old))
    return new == old


def test_the_frame_log_gives_the_same_records():
    logged = json_lines((RELEASED / "frames.jsonl").read_text())
    again = json_lines(cli("decode", RELEASED / "frames.jsonl", "--json").out)
    assert len(logged) > 10 and covers(again, logged) and all(map(validate, logged))


def test_the_topology_is_restored_whole(tmp_path):
    topology = PrimeDecoder().topology
    assert TopologyKeeper(topology, Path(shutil.copy(RELEASED / "topology.json", tmp_path))).restore() is None
    # A beacon that falls into the restart is not a missed one, so the last one is forgotten, and the last keep-alive.
    saved = json.loads(re.sub(r'"(beacon_seq|keepalive_s)":[\d.]+,', "", (RELEASED / "topology.json").read_text()))
    assert covers(json.loads(json.dumps(topology.save())), saved)


def test_the_spool_is_delivered(tmp_path, mosquitto, collector):
    node = Node(tmp_path, mosquitto.url, {"driver": "bitscope", "links": [str(tmp_path / "absent")]})
    node.state_dir.mkdir()
    shutil.copy(RELEASED / "spool.db", node.state_dir)
    with node:
        until(lambda: len(collector.events("service_started")) == 2)
    spooled = [
        topic.endswith(("frames", "metrics", "events")) and json.loads(payload) for topic, payload in collector.messages
    ]
    ids = [record["id"] for record in spooled if record]
    assert ids[: len(released("spool-ids"))] == released("spool-ids")
