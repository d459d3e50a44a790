"""One `watch` against 200 nodes, each its own client, at 10 frames a second for a minute, with its page open."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
from paho.mqtt import client as paho

from gridsniff.daemon.bench.local_broker import free_port
from tests.benchmarks import conclude
from tests.support import GRIDSNIFF, cli, json_lines
from tests.support.broker import Mosquitto
from tests.support.browser import open_browser

NODES, RATE, SECONDS = 200, 10, 60

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    cli("generate", "--out", folder / "a", "--meters", 20, "--snr", 25)
    frames = json_lines(cli("decode", folder / "a", "--json").out)
    broker = Mosquitto(folder)
    # Mosquitto's own limit, past which a slow subscriber loses messages.
    broker.config.write_text(
        broker.config.read_text().replace("max_queued_messages 1000000", "max_queued_messages 1000")
    )
    command = [*GRIDSNIFF, "watch", broker.url, "--out", folder / "log.jsonl", "--http", str(port := free_port())]
    with (
        broker,
        open_browser() as browser,
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as watcher,
    ):
        watcher.stderr.readline(), watcher.stderr.readline()
        browser.get(f"http://127.0.0.1:{port}/#/site?node=n0")
        clients = [paho.Client(paho.CallbackAPIVersion.VERSION2) for _ in range(NODES)]
        for client in clients:
            client.connect("127.0.0.1", broker.port)
            client.loop(1)
        start_s = time.monotonic()
        for number in range(total := NODES * RATE * SECONDS):
            time.sleep(max(0.0, start_s + number / (NODES * RATE) - time.monotonic()))
            node = number % NODES
            record = frames[number % len(frames)] | {"node": f"n{node}", "source": "line", "id": str(number)}
            clients[node].publish(f"gridsniff/n{node}/line/frames", json.dumps(record), 1)
            clients[node].loop_read()
        took_s = time.monotonic() - start_s
        time.sleep(1)
        listed = len(browser.find_elements("css selector", "tbody tr"))
        process = psutil.Process(watcher.pid)
        cpu_share, memory_mb = sum(process.cpu_times()[:2]) / took_s, process.memory_info().rss / 1e6
        watcher.terminate()
    logged = len({record["id"] for record in json_lines((folder / "log.jsonl").read_text())})

print(
    f"{logged:,} of {total:,} frames logged, sent at {total / took_s:.0f} a second; {cpu_share:.0%} of a core, {memory_mb:.0f} MB"
)
conclude(the_page_was_live=listed > 0, none_lost=logged == total, sent_at_full_rate=took_s < SECONDS * 1.02)
