"""`gridsniff watch --out` as a real process."""

from tests.support import json_lines, launch, until


class Watcher:
    def __init__(self, url, log, *options, cold=False, keeps_log=True):
        self.log, self._errors = log, log.with_name(log.name + ".stderr")
        self.arguments, self._cold, self.process = ["watch", url, *["--out", log] * keeps_log, *options], cold, None

    @property
    def said(self):
        return self._errors.read_text()

    def start(self, wait=True):
        self._errors.write_text("")
        self.process = launch(*self.arguments, log=self._errors, cold=self._cold)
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
