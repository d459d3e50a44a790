"""The service as a real process."""

import json
import os
import subprocess

from gridsniff.daemon.node.status_socket import ask_status
from tests.support import GRIDSNIFF, until


def toml_keys(values):
    return "".join(f"{key} = {json.dumps(value, default=str)}\n" for key, value in values.items())


class Node:
    def __init__(self, folder, url, source, mqtt=(), more="", environment=(), state_dir=None):
        self.config, self.log, self.state_dir = folder / "node.toml", folder / "node.log", state_dir or folder / "state"
        self.config.write_text(
            toml_keys({"node": "n1", "state_dir": self.state_dir})
            + f"{more}\n[mqtt]\n"
            + toml_keys({"url": url, "metrics_interval_s": 0.5, **dict(mqtt)})
            + "[[source]]\n"
            + toml_keys({"name": "line", **source})
        )
        self._environment = os.environ | dict(environment)
        self.command, self.process = GRIDSNIFF, None

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [*self.command, "run", "--config", self.config], stderr=log, env=self._environment
            )
        return self

    def status(self):
        assert self.process.poll() is None, self.log.read_text()
        try:
            return ask_status(self.state_dir)
        except OSError:
            return None

    def until(self, condition, seconds=90):
        return until(lambda: (status := self.status()) and condition(status) and status, seconds)

    def until_sniffing(self):
        return self.until(lambda status: status["sources"][0]["state"] in ("running", "ended"))

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(20)

    __enter__ = start

    def __exit__(self, *exception):
        self.kill()
        print(self.log.read_text()[-3000:] if exception[0] else "", end="")
        assert "Traceback" not in self.log.read_text(), self.log.read_text()
