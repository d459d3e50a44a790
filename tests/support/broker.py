"""A real Mosquitto on loopback, a plain paho subscriber, and a link that misbehaves."""

import getpass
import json
import select
import socket
import subprocess
import threading
from contextlib import suppress

import pytest
from paho.mqtt import client as paho

from gridsniff.daemon.bench.local_broker import await_listener, find_mosquitto, free_port
from gridsniff.daemon.records.envelope import TOPICS
from tests.support import until

PUBLISH, SUBSCRIBE = 3, 8


class Mosquitto:
    """`port` is open to all, and `own` lines apply to it; `extra` lines may add a guarded listener."""

    def __init__(self, folder, extra="", own=""):
        self.port, self.config = free_port(), folder / "mosquitto.conf"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        queue = "" if "max_queued_messages" in extra else "max_queued_messages 1000000"
        self.config.write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\npersistence true\npersistence_location {folder}/\n"
            f"{queue}\nset_tcp_nodelay true\n{extra}\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n{own}\n"
        )
        self.process = None

    def start(self):
        program = find_mosquitto()
        if not program:
            pytest.skip("needs the package mosquitto: run `apt install mosquitto`")
        self.process = subprocess.Popen([program, "-c", self.config], stderr=subprocess.DEVNULL)
        await_listener(self.port, self.process)
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait()

    __enter__ = start

    def __exit__(self, *exception):
        self.stop()


class Collector:
    """Its session outlasts a restart of the broker, so it misses nothing."""

    def __init__(self, port):
        self.messages = []
        subscribed = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, f"collector-{id(self)}", clean_session=False)
        self.client.on_message = lambda client, data, message: self.messages.append((message.topic, message.payload))
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.reconnect_delay_set(1, 1)
        self.client.connect("127.0.0.1", port)
        self.client.subscribe("#", 1)
        self.client.loop_start()
        until(subscribed.is_set)

    def payloads(self, ending):
        return [payload for topic, payload in list(self.messages) if topic.endswith("/" + ending)]

    def records(self, ending):
        return [json.loads(payload) for payload in self.payloads(ending) if payload]

    def events(self, name):
        return [event for event in self.records("events") if event["event"] == name]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.client.disconnect()
        self.client.loop_stop()


def _packets(buffer):
    """Removes and yields each whole MQTT packet: its first byte, its body, and all of its bytes."""
    while len(buffer) > 1:
        length = end = 0
        while end < len(buffer) - 1 and (not end or buffer[end] & 0x80):
            end += 1
            length |= (buffer[end] & 0x7F) << 7 * (end - 1)
        if buffer[end] & 0x80 or len(buffer) < end + 1 + length:
            return
        whole = bytes(buffer[: end + 1 + length])
        del buffer[: len(whole)]
        yield whole[0], whole[end + 1 :], whole


class Uplink:
    """A link to the broker that misbehaves on request.

    While `hole` is set, bytes vanish and nothing is closed. The next `cuts` connections end before the CONNACK.
    `judge` sees each packet from the client, as its type and its body, and may answer "discard" or "close".
    """

    def __init__(self, port):
        self.port, self.hole, self.cuts, self.judge = port, False, 0, lambda kind, body: None
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=(self._listener.accept()[0],), daemon=True).start()

    def _carry(self, near):
        with suppress(OSError), near, socket.create_connection(("127.0.0.1", self.port)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self.cuts:
                self.cuts -= 1
                near.recv(1 << 16)
                return
            broken, unsent = False, bytearray()
            while data := (source := select.select([near, far], [], [])[0][0]).recv(1 << 16):
                broken |= self.hole
                if source is far and not broken:
                    near.sendall(data)
                elif not broken:
                    unsent += data
                    for first, body, whole in _packets(unsent):
                        if (verdict := self.judge(first >> 4, body)) == "close":
                            return
                        if verdict != "discard":
                            far.sendall(whole)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


class Sender:
    """Publishes records as their nodes would, and hears nothing itself."""

    def __init__(self, port):
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.max_inflight_messages_set(500)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()

    def send(self, records):
        for number, record in enumerate(records):
            name = "status" if record["kind"] == "status" else f"{record['source']}/{TOPICS[record['kind']]}"
            sent = self.client.publish(
                f"gridsniff/{record['node']}/{name}", json.dumps(record), 1, record["kind"] in ("status", "topology")
            )
            if number % 500 == 499:
                sent.wait_for_publish(30)
        sent.wait_for_publish(30)

    def say(self, node, availability):
        self.client.publish(f"gridsniff/{node}/availability", availability, 1, True).wait_for_publish(30)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.client.disconnect()
        self.client.loop_stop()
