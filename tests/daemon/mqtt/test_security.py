"""TLS, client certificates, passwords and ACLs against Mosquitto, the refusals too."""

import json
import socket
import ssl
import subprocess

import pytest
import trustme

from gridsniff.daemon.bench.local_broker import find_mosquitto, free_port
from tests.support import needs, until
from tests.support.broker import Collector, Mosquitto
from tests.support.node import Node
from tests.support.watcher import Watcher

pytestmark = needs(find_mosquitto(), "mosquitto")
PASSWORD = "hunter2-é"


@pytest.fixture
def site(tmp_path):
    """Listeners that want a password, and a certificate. User n1 may write under its name; user other may not."""
    for name, authority in (("", trustme.CA()), ("stranger-", trustme.CA())):
        authority.cert_pem.write_to_path(tmp_path / f"{name}ca.pem")
        for holder, common_name in (("server", "broker"), ("client", "n1")):
            issued = authority.issue_cert("127.0.0.1", common_name=common_name)
            issued.private_key_and_cert_chain_pem.write_to_path(tmp_path / f"{name}{holder}.pem")
    (tmp_path / "passwords").write_text(f"n1:{PASSWORD}\nother:{PASSWORD}\n")
    subprocess.run(["mosquitto_passwd", "-U", tmp_path / "passwords"], check=True, capture_output=True)
    (tmp_path / "acl").write_text("pattern write gridsniff/%u/#\nuser other\ntopic write gridsniff/n1/availability\n")
    (tmp_path / "secret").write_text(PASSWORD + "\r\n")
    ports = {"password": free_port(), "certificate": free_port()}
    tls = f"cafile {tmp_path}/ca.pem\ncertfile {tmp_path}/server.pem\nkeyfile {tmp_path}/server.pem\nacl_file {tmp_path}/acl\n"
    extra = f"listener {ports['password']} 127.0.0.1\n{tls}password_file {tmp_path}/passwords\n"
    extra += (
        f"listener {ports['certificate']} 127.0.0.1\n{tls}require_certificate true\nuse_identity_as_username true\n"
    )
    with Mosquitto(tmp_path, extra) as broker, Collector(broker.port) as collector:
        yield ports, collector


def start(tmp_path, site, subnet_capture, listener, keys):
    keys = {"ca_file": "ca.pem", **keys}
    url = keys.pop("url", "mqtts://127.0.0.1:{}").format(site[0][listener])
    source = {"driver": "file", "path": subnet_capture[0]}
    return Node(
        tmp_path,
        url,
        source,
        {k: v for k, v in keys.items() if v},
        environment={"CREDENTIALS_DIRECTORY": str(tmp_path)},
    )


@pytest.mark.parametrize(
    ("listener", "keys"),
    [
        ("password", {"username": "n1", "password_file": "secret"}),
        ("password", {"username": "n1", "password_credential": "secret"}),
        ("password", {"url": "mqtts://n1:hunter2-%C3%A9@127.0.0.1:{}", "protocol": "3.1.1"}),
        ("certificate", {"cert_file": "client.pem"}),
    ],
)
def test_accepted(tmp_path, site, subnet_capture, listener, keys):
    with start(tmp_path, site, subnet_capture, listener, keys) as node:
        until(lambda: site[1].events("broker_connected"))
        assert "hunter2" not in json.dumps(node.status()) + node.log.read_text() + str(site[1].messages)


@pytest.mark.parametrize(
    ("listener", "keys", "words"),
    [
        ("password", {"username": "n1", "password": "hunter2-wrong"}, "password"),
        ("password", {"username": "n1", "password_file": "absent"}, "cannot read the password file"),
        (
            "password",
            {"username": "n1", "password_file": "secret", "ca_file": "stranger-ca.pem"},
            "certificate is not trusted",
        ),
        ("password", {"username": "n1", "password_file": "secret", "ca_file": None}, "certificate is not trusted"),
        ("password", {"url": "mqtts://localhost:{}"}, "mismatch"),
        ("password", {"url": "mqtt://127.0.0.1:{}", "ca_file": None}, "mqtts://"),
        ("password", {"username": "other", "password_file": "secret"}, "ACL"),
        ("certificate", {}, "client certificate"),
        ("certificate", {"cert_file": "stranger-client.pem"}, "client certificate"),
    ],
)
def test_refused_in_plain_words_and_nothing_leaves_the_spool(tmp_path, site, subnet_capture, listener, keys, words):
    with start(tmp_path, site, subnet_capture, listener, keys) as node:
        status = node.until(lambda status: words in (status["broker"]["error"] or ""), 20)
        assert not status["healthy"] and status["spool"]["waiting"] and not status["broker"]["published"]
        assert "hunter2" not in json.dumps(status) + node.log.read_text()


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_websockets_a_prefix_and_a_client_id_for_node_and_watch(tmp_path, subnet_capture, scheme):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server := tmp_path / "server.pem")
    tls = f"certfile {server}\nkeyfile {server}\n" * (scheme == "wss")
    extra = f"log_dest file {tmp_path}/log\nlistener {port} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets\nallow_anonymous true\n{tls}"
    url, keys = (
        f"{scheme}://127.0.0.1:{port}/mqtt",
        {"topic_prefix": "site/7"} | ({"ca_file": tmp_path / "ca.pem"} if tls else {}),
    )
    options = [f"--{key.replace('_', '-')}={value}" for key, value in keys.items()]
    with (
        Mosquitto(tmp_path, extra) as broker,
        Collector(broker.port) as collector,
        Watcher(url, tmp_path / "log.jsonl", "--client-id", "desk-1", *options) as watcher,
        Node(tmp_path, url, {"driver": "file", "path": subnet_capture[0]}, keys | {"client_id": "pole-1"}),
    ):
        until(lambda: [record["mpdu"] for record in watcher.records()] == subnet_capture[1])
    assert {topic[:10] for topic, _ in collector.messages} == {"site/7/n1/"}
    assert all(f"as {name} " in (tmp_path / "log").read_text() for name in ("desk-1", "pole-1"))


def test_alpn_is_offered(tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").configure_cert(context)
    context.set_alpn_protocols(["h2", "x-amzn-mqtt-ca"])
    with context.wrap_socket(socket.create_server(("127.0.0.1", 0)), server_side=True) as server:
        url = f"mqtts://127.0.0.1:{server.getsockname()[1]}"
        watcher = Watcher(
            url, tmp_path / "a.jsonl", "--ca-file", tmp_path / "ca.pem", "--alpn", "x-amzn-mqtt-ca"
        ).start(wait=False)
        server.settimeout(30)
        with server.accept()[0] as accepted:
            watcher.kill()
            assert accepted.selected_alpn_protocol() == "x-amzn-mqtt-ca"
