"""Carries MQTT over a WebSocket. paho's own layer breaks RFC 6455, so it talks to a local socket, and this passes the bytes on."""

import os
import secrets
import socket
import ssl
import struct
import threading
from contextlib import suppress

from websockets.exceptions import InvalidHandshake, InvalidMessage, InvalidStatus, WebSocketException
from websockets.sync.client import connect
from websockets.typing import Subprotocol

from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.dsp.errors import InputError

_TIMEOUT_S, _PIECE = 10.0, 1 << 14
_NO_UPGRADE = "a proxy on the way must forward the Upgrade and Connection headers"


def _refusal(status: int) -> str:
    if status in (401, 403, 407):
        cause = "a proxy wants a login of its own, or does not admit this address"
    elif status in (502, 503, 504):
        cause = "the proxy cannot reach the broker behind it"
    elif status == 404:
        cause = "check the url's path"
    elif 300 <= status < 400:
        cause = "it redirects; give the url that it leads to"
    else:
        cause = f"check the url's path; and {_NO_UPGRADE}"
    return f"the server answered the WebSocket handshake with HTTP {status}: {cause}"


class Bridge:
    def __init__(self, settings: MqttSettings, context: ssl.SSLContext | None) -> None:
        """Connects. paho then connects to `address`."""
        self._tcp = socket.create_connection(settings.address, _TIMEOUT_S)
        try:
            self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._tcp.settimeout(None)
            self._link = connect(
                f"{settings.public_url}{settings.websocket_path}",
                sock=self._tcp.dup(),
                ssl=context,
                subprotocols=[Subprotocol("mqtt")],
                compression=None,
                open_timeout=_TIMEOUT_S,
                ping_interval=None,  # MQTT has its own
                close_timeout=1,
                max_size=None,
            )
        except (WebSocketException, OSError, EOFError) as fault:
            self.cut()
            self._tcp.close()
            if isinstance(fault, InvalidStatus):
                raise InputError(_refusal(fault.response.status_code)) from None
            if isinstance(fault, InvalidHandshake) and not isinstance(fault, InvalidMessage):
                raise InputError(f"the WebSocket handshake failed: {_NO_UPGRADE}") from None
            if isinstance(fault, ssl.SSLError) or (context and isinstance(fault, ConnectionResetError)):
                raise
            if isinstance(fault.__cause__, ssl.SSLError):
                raise fault.__cause__ from None
            other = "wants a client certificate, or speaks mqtts://" if context else "speaks mqtt:// or wss://"
            raise InputError(f"that port does not answer as a WebSocket; it probably {other}") from None
        self.address = f"\0gridsniff-{secrets.token_hex(16)}"
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(self.address)
        self._listener.listen()
        self._listener.settimeout(_TIMEOUT_S)
        self._sender = threading.Thread(target=self._send, daemon=True)
        self._sender.start()

    def _accept(self) -> socket.socket:
        """Only this process may use the link."""
        with self._listener:
            while True:
                local, _ = self._listener.accept()
                if struct.unpack("3i", local.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0] == os.getpid():
                    return local
                local.close()

    def _receive(self, local: socket.socket) -> None:
        with suppress(OSError, WebSocketException):
            while True:
                local.sendall(self._link.recv(decode=False))
        with suppress(OSError):
            local.shutdown(socket.SHUT_RDWR)

    def _send(self) -> None:
        with self._tcp, self._link, suppress(OSError, WebSocketException), self._accept() as local:
            threading.Thread(target=self._receive, args=(local,), daemon=True).start()
            while data := local.recv(_PIECE):
                self._link.send(data)

    def cut(self) -> None:
        with suppress(OSError):
            self._tcp.shutdown(socket.SHUT_RDWR)

    def drain(self) -> None:
        """Waits a moment for paho's last bytes to go out."""
        self._sender.join(1)
