"""A throwaway broker on loopback: Mosquitto if it is installed, and amqtt if not."""

import asyncio
import importlib.util
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridsniff.dsp.errors import InputError


def find_mosquitto() -> str | None:
    return shutil.which("mosquitto", path=os.environ.get("PATH", "") + ":/usr/sbin:/usr/local/sbin")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def await_listener(port: int, process: "subprocess.Popen[bytes]") -> None:
    deadline_s = time.monotonic() + 30
    while process.poll() is None and time.monotonic() < deadline_s:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
            return
        time.sleep(0.02)
    raise InputError(f"the broker did not start on 127.0.0.1:{port}; try the other one with --broker")


@contextmanager
def local_broker(folder: Path, kind: str = "auto") -> Iterator[tuple[str, str]]:
    """Yields the broker's name and URL."""
    port, mosquitto = free_port(), find_mosquitto()
    if mosquitto and kind != "embedded":
        config = folder / "mosquitto.conf"
        config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
        name, command = "Mosquitto", [mosquitto, "-c", str(config)]
    elif kind != "mosquitto" and importlib.util.find_spec("amqtt"):
        name, command = "amqtt", [sys.executable, "-P", "-m", __name__, str(port)]
    else:
        raise InputError("the demo needs a broker; run: sudo apt install mosquitto, or: pip install amqtt")
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
    ) as process:
        try:
            await_listener(port, process)
            yield name, f"mqtt://127.0.0.1:{port}"
        finally:
            process.kill()


async def _serve(port: int) -> None:
    from amqtt.broker import Broker

    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await Broker({"listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}}, "plugins": plugins}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1])))
