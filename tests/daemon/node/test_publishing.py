"""The publisher against Mosquitto, straight and through a link that misbehaves."""

import json
import random
import signal
import sys
import threading
import time
from collections import deque
from contextlib import ExitStack

import pytest
from pydantic import SecretStr

from gridsniff.daemon.bench.local_broker import find_mosquitto, local_broker
from gridsniff.daemon.monitor.fleet import Fleet
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.node.publishing.publisher import Publisher
from gridsniff.daemon.node.publishing.symptoms import Symptoms
from gridsniff.daemon.node.spool.queue import Spool
from tests.support import needs, until
from tests.support.broker import PUBLISH, Collector, Mosquitto, Uplink

pytestmark = needs(find_mosquitto(), "mosquitto")


class Sender:
    def __init__(self, folder, url, node="n1", spool=None, **settings):
        self.spool, self._node = spool or Spool(folder, 10**8, print), node
        chosen = MqttSettings(url=SecretStr(url), **{"ack_timeout_s": 1.5} | settings)
        self.publisher = Publisher(chosen, node, self.spool, lambda: None, folder / "retained.json", ["line"])

    def add(self, numbers, size=200, kind="frames"):
        for number in numbers:
            record = {"node": self._node, "number": number, "filler": "x" * size}
            self.spool.append(f"gridsniff/{self._node}/line/{kind}", json.dumps(record).encode(), time.monotonic())

    def run(self, done=None):
        def step():
            self.publisher.poll(time.monotonic()), self.spool.tick(time.monotonic())
            return done() if done else not self.spool.waiting

        until(step)
        return self.publisher.describe()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.publisher.close()


def numbers(collector, kind="frames"):
    return sorted({record["number"] for record in collector.records(kind)})


def retained(port):
    with Collector(port) as late:
        late.client.publish("end", b"1")
        until(lambda: ("end", b"1") in late.messages)
    return dict(late.messages[:-1])


def large_topology(meters):
    chance = random.Random(0)
    nodes = [{"role": "terminal", "eui48": chance.randbytes(6).hex(":")} for _ in range(meters)]
    record = {
        "schema": 1,
        "kind": "topology",
        "id": f"a-topology-{meters}",
        "node": "n1",
        "source": "line",
        "signal": "prime",
        "subnets": [{"nodes": nodes}],
    }
    return json.dumps(record).encode()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_dead_network_thread_is_replaced(tmp_path, mosquitto, collector):
    with Sender(tmp_path, mosquitto.url) as sender:
        sender.add([1]), sender.run()
        threads = threading.active_count()
        sender.publisher.link.client.on_publish = lambda *_: sys.exit()
        sender.add([2])
        assert sender.run()["connections"] == 2
        until(lambda: numbers(collector) == [1, 2] and threading.active_count() <= threads)


def test_a_broker_without_mqtt_5_is_found_out(tmp_path):
    with local_broker(tmp_path, "embedded") as (_, url), Sender(tmp_path, url, ack_timeout_s=1) as sender:
        sender.add([1])
        status = sender.run()
        assert status["protocol"] == "3.1.1" and "ACL" in status["not_promised"][0]


@pytest.mark.parametrize("cuts", [1, 2, 3])
def test_connections_cut_before_the_connack_do_not_cost_mqtt_5(tmp_path, mosquitto, cuts):
    with Uplink(mosquitto.port) as uplink, Sender(tmp_path, uplink.url) as sender:
        uplink.cuts = cuts
        sender.add([1])
        assert sender.run()["protocol"] == "5"


def test_records_of_a_refused_name_go_out_under_the_new_one(tmp_path):
    (tmp_path / "acl").write_text("topic readwrite gridsniff/right/#\ntopic read #\n")
    with Mosquitto(tmp_path, own=f"acl_file {tmp_path}/acl") as broker, Collector(broker.port) as collector:
        with Sender(tmp_path, broker.url, "wrong") as first:
            first.add(range(300))
            assert "ACL" in first.run(lambda: first.publisher.error)["error"]
        assert first.spool.close() == 0
        (spool := Spool(tmp_path, 10**8, print)).open()
        with Sender(tmp_path, broker.url, "right", spool) as second:
            assert second.run()["error"] is None
        until(lambda: numbers(collector) == list(range(300)))
    assert {(record["node"], record["former_node"]) for record in collector.records("frames")} == {("right", "wrong")}


@pytest.mark.parametrize("extra", ["", "max_queued_messages 0"], ids=["refuses", "refuses and hangs up"])
def test_a_refused_topic_holds_up_no_other(tmp_path, extra):
    (acl := tmp_path / "acl").write_text("topic readwrite #\ntopic deny gridsniff/n1/line/events\n")
    with Mosquitto(tmp_path, extra, f"acl_file {acl}") as broker, Collector(broker.port) as collector:
        with Sender(tmp_path, broker.url, drain_per_s=1e5) as sender:
            sender.add(range(3000), kind="events"), sender.add(range(200))
            sender.run(lambda: sender.spool.waiting == 3000)
            acl.write_text("topic readwrite #\n"), broker.process.send_signal(signal.SIGHUP)
            assert sender.run()["error"] is None and not sender.spool.dropped
        until(lambda: len(numbers(collector, "events")) == 3000 and len(numbers(collector)) == 200)


@pytest.mark.parametrize("ledger", [True, False])
def test_an_old_names_retained_topics_are_cleared(tmp_path, mosquitto, ledger):
    with Sender(tmp_path, mosquitto.url, "old") as first:
        first.publisher.retain("status", b"{}"), first.publisher.retain("line/topology", b"{}")
        first.add([1]), first.run()
    assert len(retained(mosquitto.port)) == 3
    if not ledger:  # a release that kept none: the spool's topics tell the old name
        (tmp_path / "retained.json").unlink(), first.add([2])
    with Sender(tmp_path, mosquitto.url, "new", first.spool) as second:
        second.add([3]), second.run()
    assert retained(mosquitto.port) == {"gridsniff/new/availability": b"offline"}


@pytest.mark.parametrize("limit", ["max_packet_size 4000", "message_size_limit 4000"])
def test_large_messages_hold_up_nothing_and_a_topology_arrives_in_parts(tmp_path, limit):
    with (
        Mosquitto(tmp_path, limit) as broker,
        Collector(broker.port) as collector,
        Sender(tmp_path, broker.url) as sender,
    ):
        sender.publisher.retain("line/topology", large_topology(2000))
        sender.add(range(50)), sender.add([900, 901, 902], 6000), sender.add(range(50, 300))
        assert sender.run(lambda: not sender.spool.waiting and collector.payloads("part/3"))["connections"] < 20
        assert sender.spool.describe()["dropped_by_cause"]["rejected"] == 3

        def meters():
            fleet = Fleet()
            for topic, payload in retained(broker.port).items():
                fleet.take(topic.removeprefix("gridsniff/"), payload, 0)
            return fleet.nodes["n1"].meters

        sender.run(lambda: meters() == 2000 and numbers(collector) == list(range(300)))
        sender.publisher.retain("line/topology", small := large_topology(5))
        sender.run(
            lambda: (
                retained(broker.port) == {"gridsniff/n1/availability": b"online", "gridsniff/n1/line/topology": small}
            )
        )


def test_a_small_message_that_ends_the_connection_is_given_up_alone(tmp_path, mosquitto, collector):
    with Uplink(mosquitto.port) as uplink, Sender(tmp_path, uplink.url) as sender:
        uplink.judge = lambda kind, body: "close" if b'"number": 7,' in body else None
        sender.add(range(40)), sender.run()
        assert sender.spool.dropped == 1
    until(lambda: numbers(collector) == [number for number in range(40) if number != 7])


def test_a_broker_that_ends_the_connection_for_every_record_costs_none(tmp_path, mosquitto, collector):
    with Uplink(mosquitto.port) as uplink, Sender(tmp_path, uplink.url) as sender:
        uplink.judge = lambda kind, body: "close" if b"/frames" in body else None
        sender.add(range(40)), sender.run(lambda: sender.publisher.link.connections >= 3)
        uplink.judge = lambda kind, body: None
        sender.add([40], 10), sender.run()
        assert sender.spool.dropped == 0
    until(lambda: numbers(collector) == list(range(41)))


def test_one_unacknowledged_record_is_sent_again(tmp_path, mosquitto, collector):
    seen = []
    with Uplink(mosquitto.port) as uplink, Sender(tmp_path, uplink.url) as sender:
        uplink.judge = lambda kind, body: (
            "discard" if b'"number": 3,' in body and (seen.append(1) or len(seen) == 1) else None
        )
        sender.add(range(200))
        assert sender.run()["connections"] == 1 and not sender.spool.dropped
    until(lambda: numbers(collector) == list(range(200)))


def test_a_broker_that_discards_past_a_rate_sets_the_pace(tmp_path, mosquitto, collector):
    passed, discarded = deque(maxlen=100), []

    def quota(kind, body):
        if kind == PUBLISH and len(passed) == 100 and time.monotonic() - passed[0] < 1:
            return discarded.append(1) or "discard"
        return passed.append(time.monotonic())

    with Uplink(mosquitto.port) as uplink, Sender(tmp_path, uplink.url) as sender:
        uplink.judge = quota
        sender.add(range(400))
        assert sender.run()["connections"] == 1 and not sender.spool.dropped and len(discarded) < 150
        assert passed[-1] - passed[0] < 5  # the last hundred: it has not slowed to a crawl
    until(lambda: numbers(collector) == list(range(400)))


def test_a_growing_backlog_is_a_problem_and_a_draining_one_is_not():
    for per_s, behind in ((10, True), (-10, False), (0, False)):
        symptoms = Symptoms()
        for second in range(30):
            symptoms.note_backlog(1000 + per_s * second, second)
        assert symptoms.is_falling_behind == behind


@pytest.mark.parametrize(
    ("extra", "own", "settings", "words"),
    [
        ("retain_available false", "", {}, "no retain"),
        ("", "max_qos 0", {}, "QoS 0"),
        ("retain_available false", "max_qos 0", {"protocol": "3.1.1", "retain": False, "qos": 0}, "QoS 0"),
    ],
)
def test_a_plain_broker_works_and_what_it_lacks_is_said(tmp_path, extra, own, settings, words):
    with Mosquitto(tmp_path, extra, own) as broker, Collector(broker.port) as collector:
        with Sender(tmp_path, broker.url, **settings) as sender:
            sender.add(range(50))
            status = sender.run()
            assert words in status["not_promised"][0] and status["connections"] == 1
        until(
            lambda: (
                numbers(collector) == list(range(50)) and collector.payloads("availability") == [b"online", b"offline"]
            )
        )


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_two_nodes_of_one_name_are_told_so(tmp_path, mosquitto, protocol):
    with ExitStack() as stack:
        first, second = (stack.enter_context(Sender(tmp_path, mosquitto.url, protocol=protocol)) for _ in range(2))
        first.run(lambda: second.publisher.poll(time.monotonic()) or "has this name" in (first.publisher.error or ""))
