"""Emulated scopes in this process, and the real commands around them: a broker, `run`, `watch`, `status` and `report`."""

import json
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path

from gridsniff.daemon.bench.local_broker import local_broker
from gridsniff.daemon.records.terminal import tell
from gridsniff.daemon.signals.table import DEFAULT_SIGNAL, SIGNALS
from gridsniff.dsp.text import counted
from gridsniff.hw.bitscope import stitcher
from gridsniff.hw.emulators.bitscope import Unit
from gridsniff.hw.emulators.line import Line
from gridsniff.hw.emulators.rack import Rack

_GRIDSNIFF = [sys.executable, "-P", "-m", "gridsniff.daemon"]
_CONFIG = """\
node = "demo"
state_dir = "state"

[mqtt]
url = "{url}"
protocol = "{protocol}"
metrics_interval_s = 2

[[source]]
name = "line"
driver = "bitscope"
links = {links}
"""


def _show(watcher: "subprocess.Popen[str]", shown: list[None]) -> None:
    for line in watcher.stdout or ():
        shown.append(None)
        print(line, end="", flush=True)


def run_demo(seconds: float | None, scopes: int, broker: str, stop: threading.Event, http: int | None) -> int:
    """Returns how many frames reached the subscriber."""
    signal, shown = SIGNALS[DEFAULT_SIGNAL], list[None]()
    # Into the cache, so that the service starts at once.
    stitcher.warm_up()
    signal.compile()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gridsniff-demo-")))
        name, url = stack.enter_context(local_broker(folder, broker))
        units = [Unit.drawn(number) for number in range(scopes)]
        rack = stack.enter_context(Rack(Line(signal.part("demo", "line")()), units, folder))
        config, protocol = folder / "gridsniff.toml", "5" if name == "Mosquitto" else "3.1.1"
        config.write_text(_CONFIG.format(url=url, protocol=protocol, links=json.dumps(rack.links)))
        log = stack.enter_context((folder / "log").open("w+"))
        service = stack.enter_context(subprocess.Popen([*_GRIDSNIFF, "run", "--config", config], stderr=log))
        stack.callback(service.terminate)
        span = f"for {seconds:g} s" if seconds else "until Ctrl-C"
        tell(f"{scopes} emulated BitScopes -> gridsniff run -> {name} at {url} -> gridsniff watch, {span}.")
        if http:
            tell(f"The page is at http://127.0.0.1:{http}/")
        tell(f"Meanwhile, try: gridsniff status --tree --config {config}")
        print(f"{'sniffer':<12} {signal.text.heading('frame')}", flush=True)
        command = [*_GRIDSNIFF, "watch", url, "--protocol", protocol, "--frames"]
        command += ["--seconds", str(seconds)] * bool(seconds) + ["--http", str(http)] * bool(http)
        watcher = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True))
        stack.callback(watcher.terminate)
        (viewer := threading.Thread(target=_show, args=(watcher, shown), daemon=True)).start()
        while viewer.is_alive() and service.poll() is None and not stop.wait(0.2):
            pass
        watcher.terminate()
        viewer.join()
        if not stop.is_set():  # Ctrl-C has reached the service too
            subprocess.run([*_GRIDSNIFF, "status", "--tree", "--config", config])
        print(f"{counted(len(shown), 'frame')} reached the subscriber.")
        if shown:
            service.terminate()
            service.wait()
            print("\nThe report on what it heard:\n", flush=True)
            subprocess.run([*_GRIDSNIFF, "report", folder / "state"])
        else:
            log.seek(0)
            print(log.read(), file=sys.stderr)
    return len(shown)
