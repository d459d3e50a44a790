"""`gridsniff demo`."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

import click
from pydantic import SecretStr

from gridsniff.daemon.cli.common import SECONDS, stop_event, tell
from gridsniff.daemon.fleet import Fleet
from gridsniff.daemon.local_broker import local_broker
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.mqtt.subscriber import Subscriber
from gridsniff.daemon.reports import frames
from gridsniff.daemon.watching import Filter, follow
from gridsniff.dsp import warm_up
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.line import line_samples
from gridsniff.dsp.prime.mac.simulation import SimulatedSubnet
from gridsniff.dsp.prime.traffic import subnet_traffic
from gridsniff.hw.emulators.bitscope import Unit
from gridsniff.hw.emulators.line import Line
from gridsniff.hw.emulators.rack import Rack

_LINE = Impairments(snr_db=26, echoes=((30e-6, -10.0),), tones=((63e3, -15.0),), impulse_db=12, clock_ppm=20)
_CONFIG = """\
node = "demo"
state_dir = "state"

[mqtt]
url = "{url}"
protocol = "{protocol}"
metrics_interval_s = 2

[[source]]
name = "line"
signal = "prime"
driver = "bitscope"
links = {links}
"""


@click.command()
@click.option("--seconds", type=SECONDS, default=30, show_default=True, help="How long to listen.")
@click.option("--scopes", type=click.IntRange(1, 8), default=4, show_default=True, help="How many to emulate.")
@click.option(
    "--broker",
    type=click.Choice(["auto", "mosquitto", "embedded"]),
    default="auto",
    show_default=True,
    help="auto takes Mosquitto if it is installed.",
)
def command(seconds: float, scopes: int, broker: str) -> None:
    """Run emulated scopes on a simulated subnet, the real service, a broker and a subscriber, all on loopback."""
    stop = stop_event()
    tell("Preparing the decoder; the first time, this compiles it.")
    warm_up.prime()
    sys.setswitchinterval(0.001)  # the scopes share this process with the view
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gridsniff-demo-")))
        name, url = stack.enter_context(local_broker(folder, broker))
        traffic = subnet_traffic(SimulatedSubnet(meters=12, levels=3), gap_s=0.1, start_s=2.0)
        line = Line(line_samples(traffic, impairments=_LINE, rms=0.4))
        rack = stack.enter_context(Rack(line, [Unit.drawn(number) for number in range(scopes)], folder))
        config = folder / "gridsniff.toml"
        protocol: Literal["5", "3.1.1"] = "5" if name == "Mosquitto" else "3.1.1"
        config.write_text(_CONFIG.format(url=url, protocol=protocol, links=json.dumps(rack.links)))
        log = stack.enter_context((folder / "service.log").open("w+"))
        service = stack.enter_context(
            subprocess.Popen([sys.executable, "-P", "-m", "gridsniff.daemon", "run", "--config", config], stderr=log)
        )
        stack.callback(service.terminate)
        tell(f"{scopes} emulated BitScopes -> gridsniff run -> {name} at {url} -> this subscriber, for {seconds:g} s.")
        tell(f"Meanwhile, try: gridsniff status --tree --config {config}")
        print(f"{'node':<12} {frames.HEADING}")
        end_s = time.monotonic() + seconds

        def keep_going(fleet: Fleet) -> bool:
            return not stop.is_set() and time.monotonic() < end_s and service.poll() is None

        fleet = follow(
            Subscriber(MqttSettings(url=SecretStr(url), protocol=protocol)), Filter(), "lines", [], keep_going
        )
        subprocess.run([sys.executable, "-P", "-m", "gridsniff.daemon", "status", "--tree", "--config", config])
        print(f"{fleet.counts['frame']} frames reached the subscriber.")
        if not fleet.counts["frame"]:
            log.seek(0)
            print(log.read(), file=sys.stderr)
    sys.exit(0 if fleet.counts["frame"] else 1)
