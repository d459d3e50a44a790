"""Sends a transport stream over UDP, seven packets to a datagram as players expect."""

import socket
import time
from urllib.parse import urlsplit

from gridsniff.dsp.errors import InputError

_DATAGRAM_BYTES = 7 * 188


def parse_udp(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        if parts.scheme == "udp" and parts.hostname and parts.port:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError("write a UDP address like udp://127.0.0.1:1234")


class UdpSender:
    def __init__(self, url: str) -> None:
        found = socket.getaddrinfo(*parse_udp(url), type=socket.SOCK_DGRAM)[0]
        self._socket, self._address = socket.socket(found[0], found[1]), found[4]
        self._zero_s: float | None = None

    def send(self, data: bytes, offset_s: float | None = None) -> None:
        """Given the data's place in the stream, it waits for that time: a file decodes faster than a player plays."""
        if offset_s is not None:
            self._zero_s = self._zero_s or time.monotonic() - offset_s
            time.sleep(max(0.0, self._zero_s + offset_s - time.monotonic()))
        for start in range(0, len(data), _DATAGRAM_BYTES):
            self._socket.sendto(data[start : start + _DATAGRAM_BYTES], self._address)

    def close(self) -> None:
        self._socket.close()
