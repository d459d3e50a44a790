"""`gridsniff watch --out` as a real process."""

import subprocess

from tests.support import GRIDSNIFF, json_lines, until


class Watcher:
    def __init__(self, url, log, *options):
        self.log, self._errors = log, log.with_name(log.name + ".stderr")
        self.command, self.process = [*GRIDSNIFF, "watch", url, "--out", log, *options], None

    @property
    def said(self):
        return self._errors.read_text()

    def start(self, wait=True):
        with self._errors.open("w") as errors:
            self.process = subprocess.Popen(self.command, stdout=subprocess.DEVNULL, stderr=errors)
        until(lambda: not wait or "subscribed" in self.said or self.process.poll() is not None)
        return self

    def records(self):
        return json_lines(self.log.read_text().rpartition("\n")[0])

    def kill(self):
        self.process.kill(), self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(20)

    __enter__ = start

    def __exit__(self, *exception):
        self.kill()
        assert "Traceback" not in self.said, self.said
