import json
import subprocess
import tomllib
from contextlib import ExitStack

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub
from rich.console import Console

from gridsniff.daemon.monitor.fleet import Fleet
from gridsniff.daemon.monitor.table import fleet_view
from gridsniff.daemon.monitor.watching import Filter
from gridsniff.daemon.records import exports
from gridsniff.daemon.signals.table import text_for
from tests.support import GRIDSNIFF, ROOT, cli, json_lines, until
from tests.support.broker import Collector

TOPIC = "gridsniff/n1/line/frames"


@pytest.fixture(scope="module")
def published(subnet_capture):
    records = json_lines(cli("decode", subnet_capture[0], "--json", "--metrics").out)
    return [record | {"node": "n1", "time": "2026-03-01T10:00:00.123456Z"} for record in records]


def watcher(stack, url, log, *options):
    process = subprocess.Popen(
        [*GRIDSNIFF, "watch", url, "--out", log, *options], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    stack.enter_context(process), stack.callback(process.kill)
    assert process.stderr.readline() == "subscribed\n"
    return process


def logged(*logs):
    return [record for log in logs if log.exists() for record in json_lines(log.read_text().rpartition("\n")[0])]


def test_duplicates_and_foreign_messages_through_an_outage(tmp_path, mosquitto, published):
    frames, log = published[:-1], tmp_path / "log.jsonl"
    with ExitStack() as stack:
        process = watcher(stack, mosquitto.url, log, "--json")
        mosquitto.stop(), mosquitto.start()
        list(iter(process.stderr.readline, "subscribed\n"))
        client = stack.enter_context(Collector(mosquitto.port)).client
        for payload in (b"\xff", b"[]", json.dumps(frames[0] | {"node": "n2"}), *map(json.dumps, frames[:5] + frames)):
            client.publish(TOPIC, payload, 1)
        until(lambda: logged(log) == frames)
        process.terminate()
        assert f"{len(frames)} frames, 5 duplicates, 3 skipped" in process.stderr.read() and process.wait() == 0


def test_watchers_of_one_group_split_the_load(tmp_path, mosquitto, collector, published):
    frames, logs = published[:-1], [tmp_path / "a.jsonl", tmp_path / "b.jsonl"]
    with ExitStack() as stack:
        for log in logs:
            watcher(stack, mosquitto.url, log, "--share", "loggers")
        for frame in frames:
            collector.client.publish(TOPIC, json.dumps(frame), 1)
        until(lambda: len(logged(*logs)) == len(frames))
    assert all(logged(log) for log in logs) and {r["id"] for r in logged(*logs)} == {f["id"] for f in frames}


def test_filters(published):
    def kept(**wanted):
        return [record for record in published if Filter(**wanted).passes(record)]

    assert {record["mac"]["type"] for record in kept(types=("beacon",))} == {"beacon"}
    assert {record["mac"]["packets"][0]["lnid"] for record in kept(types=("reg",), addresses=("0:1",))} == {1}
    assert kept(integrities=("bad",)) == [] and kept(kinds=("metrics",)) == published[-1:]


def test_the_table_shows_trouble_first_and_keeps_names_inert(published):
    fleet = Fleet()
    fleet.take(TOPIC, json.dumps(published[0]).encode(), 0)
    fleet.take("gridsniff/z[bold]\x1b/availability", b"offline", 0)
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
    if passed := fleet.take(TOPIC, json.dumps(record).encode(), 0):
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
        assert topic_matches_sub(consumer["topics"][0], topic)
        for path in [parser["timestamp_path"], *(item["path"] for item in parser["tag"] + parser["field"])]:
            value = record
            for step in path.split("."):
                value = value[step]
            assert isinstance(value, str | int | float)
