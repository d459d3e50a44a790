"""The service as a real process."""

import json

from gridsniff.daemon.node.status_socket import ask_status
from tests.support import launch, until


def toml_keys(values):
    return "".join(f"{key} = {json.dumps(value, default=str)}\n" for key, value in values.items())


class Node:
    def __init__(self, folder, url, source, mqtt=(), more="", environment=(), state_dir=None, cold=False):
        """`cold` insists on processes that start from nothing."""
        self.config, self.log, self.state_dir = folder / "node.toml", folder / "node.log", state_dir or folder / "state"
        self.config.write_text(
            toml_keys({"node": "n1", "state_dir": self.state_dir})
            + (
                f"{more}\n[mqtt]\n" + toml_keys({"url": url, "metrics_interval_s": 0.5, **dict(mqtt)})
                if url
                else f"metrics_interval_s = 0.5\n{more}\n"
            )
            + "[[source]]\n"
            + toml_keys({"name": "line", **source})
        )
        self._environment, self._cold, self.wrapper, self.process = environment, cold, (), None

    def start(self):
        how = {"environment": self._environment, "wrapper": self.wrapper, "cold": self._cold}
        self.process = launch("run", "--config", self.config, log=self.log, **how)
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
