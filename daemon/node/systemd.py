"""Readiness, status and the watchdog. Without systemd-python, the same datagram is sent directly."""

import os
import socket
from contextlib import suppress


def notify(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    with suppress(OSError):
        try:
            from systemd.daemon import notify as send
        except ImportError:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sender:
                sender.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
        else:
            send(message)


def watchdog_interval_s() -> float | None:
    """How often to feed the watchdog, if there is one."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    return int(microseconds) / 4e6 if microseconds.isdigit() else None
