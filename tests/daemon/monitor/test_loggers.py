"""No record stops a logger or a history, and a log survives what is done to its file."""

import json
import os
import random
import subprocess
import time
from contextlib import ExitStack

import pytest
from pydantic import SecretStr

from gridsniff.daemon.history.database import Database
from gridsniff.daemon.history.writer import Writer
from gridsniff.daemon.monitor.fleet import Fleet
from gridsniff.daemon.monitor.subscriber import Subscriber
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.records.envelope import TOPICS
from gridsniff.daemon.records.exports import FORMATS, Export
from gridsniff.daemon.signals.deciphering import Deciphering
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.keys import Keyring
from tests.support import GRIDSNIFF, cli, json_lines, launch, lines, until
from tests.support.broker import Sender
from tests.support.node import Node
from tests.support.streams import program
from tests.support.watcher import Watcher

ODD = (None, "", "x", "00", -99, 4.0, 1e300, 10**30, True, [], {}, [None], [{}], {"type": []}, "\ud800")
STAMP = {"node": "n1", "source": "line", "time": "2026-03-01T10:00:00.123456Z"}


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """Of every kind, from both standards."""
    path, found = tmp_path_factory.mktemp("kinds") / "in.sigmf-meta", []
    for signal in ("prime", "g3"):
        cli(
            "generate",
            "--signal",
            signal,
            "--meters",
            2,
            "--seconds",
            6,
            "--snr",
            25,
            "--noise",
            "swept",
            "--out",
            path,
        )
        for more in (["--events", "--metrics"], ["--tree"]):
            found += json_lines(cli("decode", path, "--json", *more).out)
    status = {"schema": 1, "kind": "status", "problems": [], "spool": {"waiting": 0}, "instance": "a", "sources": []}
    return [record | STAMP for record in (*found, status)]


def places(value):
    for key, inner in value.items() if isinstance(value, dict) else list(enumerate(value))[:2]:
        yield value, key
        yield from places(inner) if isinstance(inner, dict | list) else ()


@pytest.mark.parametrize("kind", ["frame", "event", "metrics", "topology", "status"])
def test_every_kind_against_every_output_with_seeded_mutations(tmp_path, records, kind):
    chance, own = random.Random(kind), [json.dumps(record) for record in records if record["kind"] == kind]
    topic, fleet, passed = "n1/status" if kind == "status" else f"n1/line/{TOPICS[kind]}", Fleet(), 0
    fleet.decipher = Deciphering(Keyring([("", "gmk", bytes(16))])).take
    with ExitStack() as stack:
        exports = [stack.enter_context(Export(tmp_path / f"log{ending}", text_for)) for ending in FORMATS]
        writer = Writer(stack.enter_context(Database(None)))
        for number in range(1500):
            record = json.loads(chance.choice(own)) | {"id": f"ab-{kind}-{number}"}
            holder, key = chance.choice(list(places(record)))
            holder.pop(key) if chance.random() < 0.2 else holder.__setitem__(key, chance.choice(ODD))
            if taken := fleet.take(topic, json.dumps(record).encode(), 0):
                passed += 1
                writer.add(taken)
                for export in exports:
                    export.write(taken)
        writer.commit()
    assert passed and fleet.counts["skipped"] and len(json_lines((tmp_path / "log.jsonl").read_text())) == passed


def test_what_is_malformed_is_counted_and_acknowledged(tmp_path, mosquitto, records):
    frame, topology = (next(one for one in records if one["kind"] == kind) for kind in ("frame", "topology"))
    bad = [frame | change for change in ({"mpdu": ""}, {"withheld_bytes": 4.0}, {"withheld_bytes": -99})]
    more = [f"--out={tmp_path}/log.{ending}" for ending in ("pcapng", "txt", "csv")]
    with (
        Watcher(mosquitto.url, tmp_path / "log.jsonl", "--kind=all", *more) as watcher,
        Sender(mosquitto.port) as sender,
    ):
        sender.send([*bad, {key: topology[key] for key in topology if key != "signal"}, records[-1], frame])
        until(lambda: [one["kind"] for one in watcher.records()] == ["status", "frame"])
        assert watcher.stop() == 0 and "4 skipped" in watcher.said
    assert [one["mpdu"] for one in json_lines(cli("decode", tmp_path / "log.pcapng", "--json").out)] == [frame["mpdu"]]


def test_a_log_that_is_emptied_in_place_starts_as_a_whole_file(tmp_path, mosquitto, records):
    frames, logs = (
        [one for one in records if one["kind"] == "frame"][:4],
        [tmp_path / "log.pcapng", tmp_path / "log.csv"],
    )
    with (
        Watcher(mosquitto.url, tmp_path / "log.jsonl", *(f"--out={log}" for log in logs)) as watcher,
        Sender(mosquitto.port) as sender,
    ):
        sender.send(frames[:2])
        until(lambda: logs[1].read_text().count("\n") == 3)
        for log in logs:
            os.truncate(log, 0)
        sender.send(frames[2:])
        until(lambda: len(watcher.records()) == 4)
        assert watcher.stop() == 0
    for log in logs:
        assert [one["mpdu"] for one in json_lines(cli("decode", log, "--json").out)] == [
            one["mpdu"] for one in frames[2:]
        ]


def test_tune_writes_to_a_fifo_as_it_comes_and_names_it_when_the_reader_leaves(tmp_path):
    sent = lines.frames(40, length=30, gap_s=0.2)
    os.mkfifo(fifo := tmp_path / "live.pcapng")
    config = Node(tmp_path, None, program(tmp_path, lines.samples(sent), 250e3)).config
    process = launch("tune", "--config", config, "--out", fifo, log=tmp_path / "said", cold=True)
    with fifo.open("rb", 0) as pipe:
        seen = bytearray()
        until(lambda: seen.extend(pipe.read(4096)) or sent[0].pdu in seen)
        assert sent[-1].pdu not in seen
    assert process.wait(60) == 2 and f"{fifo}: Broken pipe" in (tmp_path / "said").read_text()


@pytest.mark.parametrize("command", ["decode log.csv", "decode log.pcapng", "generate a.wav", "generate a.cf32"])
def test_a_full_disk_is_named_with_its_file(tmp_path, subnet_capture, command):
    name, file = command.split()
    path = tmp_path / file
    inputs = [] if name == "generate" else [subnet_capture[0]]
    limited = ["sh", "-c", 'ulimit -f 1; exec "$@"', "sh", *GRIDSNIFF, name, *inputs, "--out", path]
    done = subprocess.run(limited, capture_output=True, text=True)
    assert done.returncode == 2 and f"cannot write {path}" in done.stderr and "Traceback" not in done.stderr


def test_the_queue_is_bounded_in_bytes(mosquitto, collector):
    subscriber = Subscriber(MqttSettings(url=SecretStr(mosquitto.url)), {"gridsniff/+/line/topology": 1})
    until(lambda: list(subscriber.poll(0.01)) or subscriber.subscribed)
    for number in range(40):
        collector.client.publish(f"gridsniff/n{number}/line/topology", bytes(1 << 20), 1)
    until(lambda: len(collector.messages) == 40)
    time.sleep(0.5)
    batches = []
    until(lambda: batches.append(len(list(subscriber.poll(0.01)))) or sum(batches) == 40)
    subscriber.link.close()
    assert max(batches) <= 17


def test_the_tree_goes_to_files_and_takes_events_beside_it(tmp_path, subnet_capture):
    shown = cli("decode", subnet_capture[0], "--tree", "--events", "--out", tmp_path / "tree.csv").out
    heading, *rows = (tmp_path / "tree.csv").read_text().splitlines()
    assert "parent" in heading and len(rows) == 5 and "registered" in shown
    assert "cannot write" in cli("decode", subnet_capture[0], "--tree", "--out", tmp_path / "t.pcapng", status=2).err


def test_a_filter_that_cannot_apply_is_refused():
    assert "--address takes SID:LNID" in cli("watch", "mqtt://127.0.0.1:9", "--address", "ZIV0012345678", status=2).err
    assert "add --kind frame" in cli("watch", "mqtt://127.0.0.1:9", "--kind=event", "--type=reg", status=2).err


def test_events_and_trees_have_the_clocks_time_and_one_frame_is_singular(tmp_path, records):
    frames = [one for one in records if one["kind"] == "frame" and one["signal"] == "prime"]
    (log := tmp_path / "log.jsonl").write_text("".join(json.dumps(one) + "\n" for one in frames))
    assert all("10:00:00" in line for line in cli("decode", log, "--events").out.splitlines()[1:])
    assert json_lines(cli("decode", log, "--tree", "--json").out)[0]["time"] == STAMP["time"]
    log.write_text(json.dumps(frames[0]))
    assert "1 frame\n" in (tree := cli("decode", log, "--tree").out) and "1 frames" not in tree
