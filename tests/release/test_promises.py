"""Holds every change to what the releases gave. The files in each folder were written by that commit."""

import json
import re
import shutil
from pathlib import Path

import pytest

from gridsniff.daemon.history.database import Database
from gridsniff.daemon.monitor.fleet import Fleet
from gridsniff.daemon.monitor.logbook import Logbook
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.node import config
from gridsniff.daemon.node.publishing.retained import Retained
from gridsniff.daemon.node.workers.conventions import ConventionKeeper
from gridsniff.daemon.node.workers.topology import TopologyKeeper
from gridsniff.daemon.signals.table import DECODERS
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.hw.drivers import DRIVERS
from tests.release import listing
from tests.support import cli, json_lines, nights, until, validate
from tests.support.node import Node

RELEASES = FIRST, SECOND, THIRD = [Path(__file__).with_name(commit) for commit in ("e61db7c", "2864a67", "f5d8ebc")]
each_release = pytest.mark.parametrize("release", [FIRST, SECOND], ids=lambda path: path.name)


def released(name):
    return [
        line for folder in RELEASES for path in folder.glob(f"{name}.txt") for line in path.read_text().splitlines()
    ]


def test_every_command_and_option_is_still_there():
    assert set(released("commands")) - listing.commands() == set()


def test_every_configuration_key_is_still_there():
    models = {"top": config._Top, "source": config._SourceKeys, "spool": config.SpoolSettings, "mqtt": MqttSettings}
    models["history"] = config.HistorySettings
    models |= {f"driver {name}": driver.settings for name, driver in DRIVERS.items()}
    models |= {f"signal {name}": signal.options for name, signal in DECODERS.items()}
    assert set(released("keys")) - listing.keys(models) == set()


def test_every_record_field_is_still_described():
    assert set(released("fields")) - listing.fields() == set()


def test_every_public_python_name_still_takes_its_arguments():
    names = {line for line in released("python") if "(" not in line and " " not in line}
    assert len(names) == 11 and set(released("python")) - listing.python(names) == set()


@pytest.mark.parametrize(
    "path", [path for one in RELEASES for path in sorted(one.glob("config/*"))], ids=lambda path: path.name
)
def test_each_sample_configuration_loads(path):
    assert config.load_config(path).sources


def test_the_relay_recording_decodes():
    frames = json_lines(cli("decode", FIRST / "relay.sigmf-meta", "--json").out)
    assert [frame["mpdu"] for frame in frames] == released("relay-pdus") and frames[0]["time"]


def covers(new, old):
    """Whether everything in `old` stands in `new`, which may have more fields."""
    if isinstance(old, dict):
        return all(key in new and covers(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(covers, new, old))
    return new == old


@each_release
def test_the_frame_log_gives_the_same_records_and_a_report(release):
    logged = json_lines((release / "frames.jsonl").read_text())
    again = json_lines(cli("decode", release / "frames.jsonl", "--json").out)
    assert len(logged) > 10 and covers(again, logged) and all(map(validate, logged))
    exported = json_lines(cli("decode", release / "frames.pcapng", "--json").out)
    assert [one["mpdu"] for one in exported] == [one["mpdu"] for one in logged]
    assert any(one["kind"] == "meter" for one in json_lines(cli("report", release / "frames.jsonl", "--json").out))


@each_release
def test_the_topology_is_restored_whole(tmp_path, release):
    topology = PrimeDecoder().topology
    assert TopologyKeeper(topology, Path(shutil.copy(release / "topology.json", tmp_path))).restore() is None
    # A beacon that falls into the restart is not a missed one, so the last one is forgotten, and the last keep-alive.
    saved = json.loads(re.sub(r'"(beacon_seq|keepalive_s)":[\d.]+,', "", (release / "topology.json").read_text()))
    assert covers(json.loads(json.dumps(topology.save())), saved)


def test_the_history_gives_the_same_report_and_goes_on_from_its_checkpoints(tmp_path):
    path = Path(shutil.copy(THIRD / "history.sqlite", tmp_path))
    reported = json_lines((THIRD / "report.jsonl").read_text())
    assert covers(json_lines(cli("report", path, "--json").out), reported)
    with Database(path, writes=True) as database:
        causes = [finding.cause for finding in nights.assess(database, budget=0).findings]
    assert causes == [one["cause"] for one in reported if one["kind"] == "finding"] and len(causes) > 1


def test_the_conventions_are_restored(tmp_path):
    adoption = PrimeDecoder().conventions
    assert ConventionKeeper(adoption, Path(shutil.copy(SECOND / "conventions.json", tmp_path))).restore() is None
    assert [one["changed"] for one in adoption.describe()] == [["chirp"]]


def test_what_was_retained_under_an_old_name_is_cleared():
    saved = json.loads((SECOND / "retained.json").read_text())
    retained = Retained(saved["broker"], SECOND / "retained.json", ())
    retained.start_again(None, True)
    assert [message.topic for message in iter(lambda: retained.next(bool), None)] == saved["topics"]


def test_a_log_resumes_and_knows_what_it_holds(tmp_path):
    for name in ("frames.jsonl.resume", "frames.jsonl"):
        log = Path(shutil.copy(SECOND / name, tmp_path))
    with Logbook([log]) as logbook:
        fleet = Fleet(logbook.seen)
        assert not any(fleet.take("n1/line/frames", line, 0) for line in log.read_bytes().splitlines())
    assert fleet.counts["duplicates"] == 44 and log.read_bytes() == (SECOND / log.name).read_bytes()


def test_a_record_in_parts_is_joined():
    fleet = Fleet()
    *_, whole = [
        fleet.take(topic, bytes.fromhex(part), 0)
        for topic, part in json.loads((SECOND / "parts.json").read_text()).items()
    ]
    assert validate(whole)["kind"] == "topology" and fleet.nodes["n1"].meters == 2


def test_the_spool_is_delivered(tmp_path, mosquitto, collector):
    node = Node(tmp_path, mosquitto.url, {"driver": "bitscope", "links": [str(tmp_path / "absent")]})
    node.state_dir.mkdir()
    shutil.copy(FIRST / "spool.db", node.state_dir)
    with node:
        until(lambda: len(collector.events("service_started")) == 2)
    spooled = [
        topic.endswith(("frames", "metrics", "events")) and json.loads(payload) for topic, payload in collector.messages
    ]
    ids = [record["id"] for record in spooled if record]
    assert ids[: len(released("spool-ids"))] == released("spool-ids")
