import json
import sys
import tomllib
from contextlib import ExitStack

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub
from pydantic import SecretStr
from rich.console import Console

from gridsniff.daemon.monitor.filters import Filter
from gridsniff.daemon.monitor.fleet import Fleet
from gridsniff.daemon.monitor.seen import Seen
from gridsniff.daemon.monitor.subscriber import Subscriber
from gridsniff.daemon.monitor.table import fleet_view
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.records import exports
from gridsniff.daemon.signals.table import text_for
from tests.support import ROOT, cli, json_lines, until
from tests.support.broker import SUBSCRIBE, Uplink
from tests.support.watcher import Watcher

TOPIC = "gridsniff/n1/line/frames"


@pytest.fixture(scope="module")
def published(subnet_capture):
    records = json_lines(cli("decode", subnet_capture[0], "--json", "--metrics").out)
    return [record | {"node": "n1", "time": "2026-03-01T10:00:00.123456Z"} for record in records]


def numbered(frame, numbers):
    return [frame | {"id": f"ab-frame-{number}"} for number in numbers]


def publish(collector, records, topic=TOPIC):
    for info in [collector.client.publish(topic, json.dumps(record), 1) for record in records]:
        info.wait_for_publish(30)


def test_duplicates_foreign_messages_and_holes_are_counted(tmp_path, mosquitto, collector, published):
    frames = numbered(published[0], [1, 2, 3, 7, 8, 5])
    with Watcher(mosquitto.url, tmp_path / "log.jsonl", "--json") as watcher:
        for payload in (b"\xff", b"[]", json.dumps(frames[0] | {"node": "n2"})):
            collector.client.publish(TOPIC, payload, 1)
        publish(collector, frames[:4] + frames)
        until(lambda: watcher.records() == frames)
        assert watcher.stop() == 0 and "6 frames, 4 duplicates, 3 skipped, 2 missing" in watcher.said


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
def test_a_log_resumes_after_its_own_restart_and_the_brokers(tmp_path, mosquitto, collector, published, protocol):
    frames, csv = numbered(published[0], range(1, 401)), tmp_path / "log.csv"
    with Watcher(
        mosquitto.url, tmp_path / "log.jsonl", "--out", csv, "--protocol", protocol, cold=protocol == "auto"
    ) as watcher:
        publish(collector, frames[:100])
        watcher.kill()
        with watcher.log.open("a") as log:
            log.write('{"cut off": ')
        publish(collector, frames[50:200])
        mosquitto.stop(), mosquitto.start(), until(collector.client.is_connected)
        watcher.start()
        publish(collector, frames[200:300])
        assert "another watch writes this log" in cli(*watcher.arguments, status=2).err
        assert watcher.stop() == 0
        publish(collector, frames[250:])
        watcher.start()
        until(lambda: len(watcher.records()) >= 400)
        assert watcher.stop() == 0 and "0 missing" in watcher.said
    assert watcher.records() == frames and len(csv.read_text().splitlines()) == 401


def test_what_cannot_be_written_is_not_acknowledged(tmp_path, mosquitto, collector, published):
    frames = numbered(published[0], range(1, 301))
    with Watcher(mosquitto.url, tmp_path / "log.jsonl") as watcher:
        psutil.Process(watcher.process.pid).rlimit(psutil.RLIMIT_FSIZE, (120_000, 120_000))
        publish(collector, frames)
        assert watcher.process.wait(30) == 2 and len(watcher.records()) < 300
        watcher.start()
        until(lambda: len(watcher.records()) >= 300)
    assert watcher.records() == frames


def test_a_rotated_log_is_opened_again(tmp_path, mosquitto, collector, published):
    frames = numbered(published[0], range(1, 4))
    with Watcher(mosquitto.url, tmp_path / "log.jsonl") as watcher:
        watcher.log.rename(old := tmp_path / "log.1")
        publish(collector, frames[:1]), until(watcher.log.exists), publish(collector, frames[1:])
        until(lambda: json_lines(old.read_text()) + watcher.records() == frames)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_dead_client_thread_is_noticed(mosquitto, collector):
    subscriber = Subscriber(MqttSettings(url=SecretStr(mosquitto.url)), {TOPIC: 1})
    until(lambda: list(subscriber.poll(0.01)) or subscriber.subscribed)
    subscriber.link.client.on_message = lambda *_: sys.exit()
    publish(collector, [1])
    until(lambda: list(subscriber.poll(0.01)) or (subscriber.link.connections == 2 and subscriber.subscribed))
    publish(collector, [2])
    assert until(lambda: list(subscriber.poll(0.01))) == [("n1/line/frames", b"2", False)]
    subscriber.link.close()


def test_no_subscription_has_more_filters_than_aws_takes(tmp_path, mosquitto):
    counts = []
    with Uplink(mosquitto.port) as uplink:
        uplink.judge = lambda kind, body: counts.append(body.count(b"gridsniff/")) if kind == SUBSCRIBE else None
        with Watcher(uplink.url, tmp_path / "log.jsonl", "--node", "a", "--node", "b", "--node", "c"):
            assert sum(counts) == 24 and max(counts) == 8


def test_watchers_of_one_group_split_the_load(tmp_path, mosquitto, collector, published):
    frames = published[:-1]
    with ExitStack() as stack:
        watchers = [
            stack.enter_context(Watcher(mosquitto.url, tmp_path / f"{name}.jsonl", "--share", "loggers"))
            for name in "ab"
        ]
        publish(collector, frames)
        until(lambda: sum(len(watcher.records()) for watcher in watchers) == len(frames))
    first, second = ({record["id"] for record in watcher.records()} for watcher in watchers)
    assert first and second and first | second == {frame["id"] for frame in frames}


def test_two_nodes_of_one_name_show_in_their_status():
    def problems(instances):
        fleet = Fleet()
        for time, instance in enumerate(instances):
            status = {"schema": 1, "kind": "status", "node": "n1", "problems": [], "spool": {"waiting": 0}}
            fleet.take(
                "n1/status",
                json.dumps(status | {"instance": instance, "time": f"2026-03-01T10:00:0{time}.000000Z"}).encode(),
                time,
            )
        return fleet.nodes["n1"].problems

    assert not problems("aabbcc") and "share this name" in problems("abab")


@given(st.lists(st.integers(0, 30)))
def test_seen_numbers_are_exact(numbers):
    seen, missing = Seen(), 0
    for place, number in enumerate(numbers):
        change = seen.add("n", "frame", f"s-frame-{number}")
        assert (change is None) == (number in numbers[:place])
        missing += change or 0
    assert missing == (max(numbers) - min(numbers) + 1 - len(set(numbers)) if numbers else 0)


def test_filters(published):
    def kept(**wanted):
        return [record for record in published if Filter(**wanted).passes(record)]

    assert {record["mac"]["type"] for record in kept(types=("beacon",))} == {"beacon"}
    assert {record["mac"]["packets"][0]["lnid"] for record in kept(types=("reg",), addresses=("0:1",))} == {1}
    assert kept(integrities=("bad",)) == [] and kept(kinds=("metrics",)) == published[-1:]


def test_the_table_shows_trouble_first_and_keeps_names_inert(published):
    fleet = Fleet()
    fleet.take("n1/line/frames", json.dumps(published[0]).encode(), 0)
    fleet.take("z[bold]\x1b/availability", b"offline", 0)
    console = Console(width=120, color_system=None)
    with console.capture() as screen:
        console.print(fleet_view(fleet, [], "subscribed", 1, 24))
    assert [row.split()[:3] for row in screen.get().splitlines()[2:4]] == [
        ["z[bold].", "offline", "0"],
        ["n1", "unknown", "1"],
    ]


values = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["type", "packets", "snr_db"]), inner),
    max_leaves=3,
)


@given(st.data())
def test_whatever_passes_can_be_shown_and_logged(tmp_path_factory, published, data):
    record = json.loads(json.dumps(data.draw(st.sampled_from(published))))
    part = data.draw(
        st.sampled_from([record, *(value for value in record.values() if value and isinstance(value, dict))])
    )
    part[data.draw(st.sampled_from(sorted(part)))] = data.draw(values)
    fleet = Fleet()
    if passed := fleet.take("n1/line/frames", json.dumps(record).encode(), 0):
        Filter(types=("x",), addresses=("x",)).passes(passed)
        for extension in exports.FORMATS:
            with exports.Export(tmp_path_factory.getbasetemp() / f"any{extension}", text_for) as export:
                export.write(passed)
    assert fleet.counts["frame"] + fleet.counts["skipped"] == 1


def test_the_telegraf_example_reads_fields_that_exist(published):
    consumers = tomllib.loads((ROOT / "deploy/telegraf.conf").read_text())["inputs"]["mqtt_consumer"]
    for consumer, record, topic in zip(
        consumers, (published[0], published[-1]), (TOPIC, "gridsniff/n1/line/metrics"), strict=True
    ):
        (parser,) = consumer["json_v2"]
        assert consumer["startup_error_behavior"] == "retry"
        assert topic_matches_sub(consumer["topics"][0], topic)
        for path in [parser["timestamp_path"], *(item["path"] for item in parser["tag"] + parser["field"])]:
            value = record
            for step in path.split("."):
                value = value[step]
            assert isinstance(value, str | int | float)
