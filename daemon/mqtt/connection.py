"""One attempt at a connection. paho's threads only queue what happened; the owner's thread acts on it."""

import socket
import ssl
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.dsp.errors import InputError

if TYPE_CHECKING:
    from gridsniff.daemon.mqtt.websocket import Bridge

_REFUSALS = {
    "Bad user name or password": "the broker refused the username or password",
    "Not authorized": "the broker refused the login: not authorised; check the username, password or client certificate",
    "Session taken over": "another client uses this sniffer's name; give each sniffer its own",
}
_PLAIN_ADVICE = " An MQTT 3.1.1 broker with no retain, or QoS 0 only, needs retain = false or qos = 0"
UNANSWERED = "no CONNACK"
_WEBSOCKET_PORT = "that port speaks HTTP, so it is probably the broker's WebSocket; start the url with ws:// or wss://"
_UPGRADE = (  # some brokers answer no other request
    b"GET /mqtt HTTP/1.1\r\nHost: broker\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
    b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Protocol: mqtt\r\n\r\n"
)
_ANSWER_S = 1.5
_SESSION_S = 30 * 86400
_LASTING_WINDOW = 10_000
_CERTIFICATE_ADVICE = "check cert_file and key_file, and that the broker trusts their issuer"


@dataclass(frozen=True)
class Offer:
    """What one attempt asks of the broker."""

    client_id: str
    version_5: bool
    will_topic: str | None = None
    retain: bool = True  # for the will too
    qos: int = 1
    lasting: bool = False  # the broker keeps the session, and messages are acknowledged by hand


@dataclass(frozen=True)
class Connected:
    """What the broker allows."""

    window: int  # of unacknowledged messages
    max_packet_bytes: int | None
    retain: bool
    qos: int
    resumed: bool


@dataclass(frozen=True)
class Closed:
    reason: str
    refusal: str | None = None  # the name of the broker's reason code, or UNANSWERED


@dataclass(frozen=True)
class Acknowledged:
    message_id: int
    refusal: str | None


Event = Connected | Closed | Acknowledged


def _explain(fault: Exception) -> str:
    if isinstance(fault, ssl.SSLCertVerificationError):
        return f"the broker's certificate is not trusted ({fault.verify_message}); check ca_file, the host name and the clock"
    if isinstance(fault, ssl.SSLError) and "ALERT" in str(fault.reason):
        return f"the broker refused the TLS handshake ({fault.reason}); {_CERTIFICATE_ADVICE}"
    if isinstance(fault, ssl.SSLError | ConnectionResetError):
        return "the TLS handshake failed; does the broker speak TLS on this port, and want a client certificate?"
    if isinstance(fault, socket.gaierror | UnicodeError):
        return "the broker's host name cannot be resolved; check the url and DNS"
    if isinstance(fault, OSError):
        return f"cannot reach the broker: {fault.strerror or 'timed out'}"
    return str(fault)


class Connection:
    def __init__(
        self, settings: MqttSettings, offer: Offer, wake: Callable[[], None], on_message: paho.CallbackOnMessage | None
    ) -> None:
        self._settings, self._offer, self._wake = settings, offer, wake
        self.events: deque[Event] = deque()
        self._accepted = False
        self._socket_error = ""
        self._answered = threading.Event()
        self._bridge: Bridge | None = None
        self.client = paho.Client(
            CallbackAPIVersion.VERSION2,
            offer.client_id,
            clean_session=None if offer.version_5 else not offer.lasting,
            protocol=paho.MQTTv5 if offer.version_5 else paho.MQTTv311,
            transport="unix" if settings.websocket_path else "tcp",
            reconnect_on_failure=False,
            manual_ack=offer.lasting,
        )
        self.client.max_inflight_messages = 0  # the publisher keeps its own window
        self.client.suppress_exceptions = True
        self.client.on_connect, self.client.on_disconnect = self._on_connect, self._on_disconnect
        self.client.on_publish, self.client.on_subscribe, self.client.on_log = (
            self._on_publish,
            self._on_subscribe,
            self._on_log,
        )
        self.client.on_message = on_message
        if offer.will_topic:
            self.client.will_set(offer.will_topic, b"offline", offer.qos, offer.retain)
        self._opener = threading.Thread(target=self._open, daemon=True)
        self._opener.start()

    def _post(self, event: Event) -> None:
        self.events.append(event)
        self._wake()

    @property
    def is_dead(self) -> bool:
        """paho's thread can end with no word, while the client still calls itself connected."""
        return not self._opener.is_alive() and self.client._thread is None and not self.events

    def _socket(self) -> socket.socket | None:
        opened = self.client.socket()
        return opened if isinstance(opened, socket.socket) else None

    def _session(self) -> dict[str, Any]:
        if not (self._offer.lasting and self._offer.version_5):
            return {}
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval, properties.ReceiveMaximum = _SESSION_S, _LASTING_WINDOW
        return {"clean_start": False, "properties": properties}

    def _open(self) -> None:
        try:
            if self._settings.user:
                self.client.username_pw_set(self._settings.user, self._settings.read_password())
            context, (host, port) = self._settings.tls_context(), self._settings.address
            if self._settings.websocket_path:
                from gridsniff.daemon.mqtt.websocket import Bridge

                self._bridge = Bridge(self._settings, context)
                host = self._bridge.address
            elif context:
                self.client.tls_set_context(context)
            self.client.connect(host, port, keepalive=self._settings.keepalive_s, **self._session())
            if not self._bridge and (opened := self._socket()):
                opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.client.loop_start()
            if not self._answered.wait(_ANSWER_S) and self._speaks_http():
                self._post(Closed(_WEBSOCKET_PORT))
        except (OSError, InputError, ValueError) as fault:
            self._post(Closed(_explain(fault)))

    def _speaks_http(self) -> bool:
        """Asked only of a port that gives MQTT no answer."""
        if self._bridge:
            return False
        (host, port), context = self._settings.address, self._settings.tls_context()
        with suppress(OSError), socket.create_connection((host, port), _ANSWER_S) as plain:
            probe = context.wrap_socket(plain, server_hostname=host) if context else plain
            with probe:
                probe.sendall(_UPGRADE)
                return probe.recv(5) == b"HTTP/"
        return False

    def _on_log(self, client: paho.Client, userdata: Any, level: int, text: str) -> None:
        if level == paho.MQTT_LOG_ERR:  # the only place where paho tells why a socket failed
            self._socket_error = text

    def _on_connect(self, client: paho.Client, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._answered.set()
        if reason.is_failure:
            words = _REFUSALS.get(str(reason), f"the broker refused the connection: {reason}")
            self._post(Closed(words, str(reason)))
        else:
            self._accepted, client.on_log = True, None
            window, largest = getattr(properties, "ReceiveMaximum", 20), getattr(properties, "MaximumPacketSize", None)
            retain = self._offer.retain and bool(getattr(properties, "RetainAvailable", 1))
            qos = min(self._offer.qos, getattr(properties, "MaximumQoS", 1))
            self._post(Connected(window, largest, retain, qos, flags.session_present))

    def _on_disconnect(self, client: paho.Client, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        was_answered = self._answered.is_set()
        self._answered.set()
        if self._accepted:
            told = f": {reason}" if flags.is_disconnect_packet_from_server else ""
            self._post(Closed(_REFUSALS.get(str(reason), f"the connection to the broker was lost{told}")))
        elif "ALERT" in self._socket_error:
            self._post(Closed(f"the broker refused the client certificate, or wants one; {_CERTIFICATE_ADVICE}"))
        elif not was_answered and (not self._offer.version_5 or self._settings.protocol == "5") and self._speaks_http():
            self._post(Closed(_WEBSOCKET_PORT))
        else:
            hint = (
                f"it may want a client certificate: {_CERTIFICATE_ADVICE}."
                if self._settings.uses_tls
                else "does it want mqtts://?"
            )
            self._post(Closed(f"the broker closed the connection at once; {hint}{_PLAIN_ADVICE}", UNANSWERED))

    def _on_publish(self, client: paho.Client, userdata: Any, message_id: int, reason: Any, properties: Any) -> None:
        self._post(Acknowledged(message_id, str(reason) if reason.is_failure else None))

    def _on_subscribe(self, client: paho.Client, userdata: Any, message_id: int, reasons: Any, properties: Any) -> None:
        self._post(Acknowledged(message_id, next((str(reason) for reason in reasons if reason.is_failure), None)))

    def close(self, politely: bool = False) -> None:
        """Returns at once unless polite. An impolite end lets the broker publish the last will."""

        def end() -> None:
            self._answered.set()
            self._opener.join()
            if politely:
                self.client.disconnect()
            elif beneath := self._socket():
                if self._bridge:
                    self._bridge.cut()
                with suppress(OSError):
                    socket.socket.shutdown(beneath, socket.SHUT_RDWR)  # beneath TLS, which another thread is using
            with suppress(AttributeError):  # paho's thread may clear its own handle meanwhile
                self.client.loop_stop()
            if opened := self.client.socket():
                opened.close()
            if self._bridge:
                self._bridge.drain()
            # Break the cycle through the callbacks, so that paho's wake-up sockets close now.
            self.client.on_connect = self.client.on_disconnect = self.client.on_log = None
            self.client.on_publish = self.client.on_subscribe = self.client.on_message = None

        closer = threading.Thread(target=end, daemon=True)
        closer.start()
        closer.join(2 if politely else 0)
