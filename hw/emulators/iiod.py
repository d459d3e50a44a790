"""Serves an emulated Pluto on loopback in the text protocol of libiio's daemon, so that the real libiio can be its client."""

import errno
import socket
import socketserver
import threading
import time
from contextlib import suppress
from typing import Self

from gridsniff.hw.emulators.pluto import ATTRIBUTES, EmulatedPluto
from gridsniff.hw.radios.pluto import PHY, TRANSMITTER

_NAMES = {"altvoltage0": "RX_LO", "altvoltage1": "TX_LO"}
_IDS = {f"iio:device{number}": name for number, name in enumerate(ATTRIBUTES)}
_DOCTYPE = (
    "<!DOCTYPE context [<!ELEMENT context ANY><!ELEMENT device ANY><!ELEMENT channel ANY><!ELEMENT attribute EMPTY>"
    "<!ELEMENT debug-attribute EMPTY><!ELEMENT scan-element EMPTY>"
    + "".join(
        f"<!ATTLIST {element} {attribute} CDATA #IMPLIED>"
        for element, attributes in {
            "context": "name",
            "device": "id name",
            "channel": "id name type",
            "attribute": "name",
            "debug-attribute": "name",
            "scan-element": "index format",
        }.items()
        for attribute in attributes.split()
    )
    + "]>"
)
_QUEUED_S = 0.1


def _place_xml(device: str, place: str, names: list[str]) -> str:
    inner = "".join(f'<{"debug-" * (place == "DEBUG")}attribute name="{name}"/>' for name in names)
    if " " not in place:
        return inner
    direction, channel = place.split()
    if device != PHY and channel.startswith("voltage"):
        inner += f'<scan-element index="{channel[-1]}" format="le:S{16 if device == TRANSMITTER else 12}/16&gt;&gt;0"/>'
    label = f' name="{_NAMES[channel]}"' if device == PHY and channel in _NAMES else ""
    return f'<channel id="{channel}"{label} type="{direction.lower()}">{inner}</channel>'


def _context_xml() -> bytes:
    devices = "".join(
        f'<device id="{number}" name="{name}">'
        + "".join(_place_xml(name, place, list(own)) for place, own in ATTRIBUTES[name].items())
        + "</device>"
        for number, name in _IDS.items()
    )
    return f'<?xml version="1.0" encoding="utf-8"?>{_DOCTYPE}<context name="xml">{devices}</context>'.encode()


class _Client(socketserver.StreamRequestHandler):
    server: "Iiod"
    disable_nagle_algorithm = True
    _cyclic = _transmits = False
    _due_s = 0.0

    def _pace(self, byte_count: int, ahead_s: float) -> None:
        self._due_s = max(self._due_s, time.monotonic() - 0.5) + byte_count / 4 / self.server.pluto.rate_hz
        time.sleep(max(0.0, self._due_s - ahead_s - time.monotonic()))

    def _answer(self, command: str, words: list[str]) -> bytes:
        pluto = self.server.pluto
        if command == "VERSION":
            return b"0.24.0000000\n"
        if command in ("PRINT", "READ"):
            text = (
                _context_xml()
                if command == "PRINT"
                else pluto.read(_IDS[words[0]], " ".join(words[1:-1]), words[-1]).encode() + b"\0"
            )
            return b"%d\n%s\n" % (len(text), text)
        if command == "WRITE":
            value = self.rfile.read(int(words[-1]))
            pluto.write(_IDS[words[0]], " ".join(words[1:-2]), words[-2], value.rstrip(b"\0").decode())
            return b"%d\n" % len(value)
        if command == "READBUF":
            self._pace(int(words[1]), 0.0)
            return b"%d\n00000003\n%s" % (int(words[1]), pluto.receive(int(words[1]) // 4))
        if command == "WRITEBUF":
            self.wfile.write(b"0\n")
            pluto.transmit(data := self.rfile.read(int(words[1])), self._cyclic)
            self._pace(len(data), _QUEUED_S)
            return b"%d\n" % len(data)
        if command == "OPEN":
            self._cyclic, self._transmits, self._due_s = (
                "CYCLIC" in words,
                _IDS[words[0]] == TRANSMITTER,
                time.monotonic(),
            )
        if command == "CLOSE":
            self._stop()
        return b"0\n" if command in ("OPEN", "CLOSE", "SET", "TIMEOUT") else b"%d\n" % -errno.EINVAL

    def _stop(self) -> None:
        if self._transmits:
            self.server.pluto.stop_transmitting()
        self._transmits = False

    def handle(self) -> None:
        self.server.clients.add(self.connection)
        with suppress(ConnectionError):
            for command, *words in filter(None, (line.decode().split() for line in self.rfile)):
                if command == "EXIT":
                    break
                try:
                    answer = self._answer(command, words)
                except (OSError, KeyError):
                    answer = b"%d\n" % -errno.EINVAL
                self.wfile.write(answer)
        self._stop()
        self.server.clients.discard(self.connection)


class Iiod(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, pluto: EmulatedPluto, port: int = 0) -> None:
        super().__init__(("127.0.0.1", port), _Client)
        self.pluto, self.port = pluto, int(self.server_address[1])
        self.uri = f"ip:127.0.0.1:{self.port}"
        self.clients: set[socket.socket] = set()

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        """Like pulling the cable."""
        self.shutdown()
        self.server_close()
        for client in list(self.clients):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
