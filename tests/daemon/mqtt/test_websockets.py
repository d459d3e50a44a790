"""MQTT over WebSockets, against a server that follows RFC 6455 and passes the bytes to Mosquitto."""

import socket
import threading
import time
from contextlib import contextmanager, suppress

import pytest
from pydantic import SecretStr
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from gridsniff.daemon.bench.local_broker import free_port
from gridsniff.daemon.mqtt.link import Link
from gridsniff.daemon.mqtt.settings import MqttSettings
from tests.support import until
from tests.support.broker import Mosquitto


@contextmanager
def gateway(port, host="127.0.0.1", bytes_per_s=float("inf"), **options):
    """Gives its URL, and its connections."""
    links = []

    def answer(far, link):
        with suppress(OSError, ConnectionClosed):
            while data := far.recv(1 << 16):
                link.send(data)

    def carry(link):
        links.append(link)
        with suppress(OSError, ConnectionClosed), socket.create_connection(("127.0.0.1", port)) as far:
            threading.Thread(target=answer, args=(far, link), daemon=True).start()
            for data in link:
                time.sleep(len(data) / bytes_per_s)
                far.sendall(data)

    listener = socket.create_server((host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    with serve(carry, sock=listener, subprotocols=["mqtt"], max_queue=1, **options) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"ws://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/mqtt", links


@contextmanager
def linked(url, condition=lambda link: link.connected):
    link = Link(MqttSettings(url=SecretStr(url)), "test", lambda: None)
    try:
        until(lambda: (list(link.poll(time.monotonic())), condition(link))[1], 30)
        yield link
    finally:
        link.close()


def test_the_link_holds_through_pings(mosquitto, collector):
    with gateway(mosquitto.port) as (url, links), linked(url) as link:
        assert all(links[0].ping().wait(10) for _ in range(3))
        link.client.publish("a/b", b"after", 1)
        assert until(lambda: collector.payloads("b")) == [b"after"] and len(links) == 1


def test_a_large_message_on_a_slow_link_is_delivered_once(mosquitto, collector):
    with gateway(mosquitto.port, bytes_per_s=125e3) as (url, links), linked(url) as link:
        link.client.socket().setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)  # a fresh link's is small
        link.client.publish("a/b", message := bytes(range(256)) * 600, 1)
        assert until(lambda: collector.payloads("b"), 20) == [message] and len(links) == 1


def test_an_ipv6_host_is_in_brackets_and_any_header_may_come(mosquitto):
    def decorate(link, request, response):
        response.headers["X-Connection-Id"] = "7"

    with gateway(mosquitto.port, "::1", process_response=decorate) as (url, links), linked(url):
        assert f"ws://{links[0].request.headers['Host']}/mqtt" == url


@pytest.mark.parametrize(
    ("status", "cause"),
    [(502, "cannot reach the broker"), (401, "wants a login"), (200, "forward the Upgrade"), (404, "path")],
)
def test_a_proxys_refusal_is_explained(mosquitto, status, cause):
    with (
        gateway(mosquitto.port, process_request=lambda link, request: link.respond(status, "no")) as (url, _),
        linked(url, lambda link: link.error) as link,
    ):
        assert f"HTTP {status}" in link.error and cause in link.error


def test_plain_mqtt_to_a_websocket_port_and_the_reverse(tmp_path, mosquitto):
    port, folder = free_port(), tmp_path / "other"
    folder.mkdir()
    with Mosquitto(folder, f"listener {port} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets\nallow_anonymous true"):
        for url, cause in (
            (f"mqtt://127.0.0.1:{port}", "start the url with ws://"),
            (f"ws://127.0.0.1:{mosquitto.port}", "speaks mqtt://"),
        ):
            with linked(url, lambda link: link.error) as link:
                assert cause in link.error
