"""When a silent capture process is given up, on a clock that the test sets."""

from types import SimpleNamespace

import pytest

from gridsniff.daemon.node import supervisor as module
from gridsniff.daemon.node.supervisor import Supervisor


class IdleWorker:
    def __init__(self, *arguments):
        self.connection, self.process = SimpleNamespace(), SimpleNamespace(pid=0)

    def send(self, *message):
        pass

    def kill(self):
        return "killed"


class Bench:
    def __init__(self):
        source = SimpleNamespace(name="line", signal="prime", driver="bitscope", settings=None, stall_s=15.0)
        self.events, self.now_s, self.sample_s = [], 100.0, None
        self.supervisor = Supervisor(source, "n", None, 10, print, lambda event, details: self.events.append(event))
        self.supervisor.tick(self.now_s)

    def tell(self, worker, *message):
        connection = self.supervisor.workers[worker].connection
        connection.recv = lambda: message
        self.supervisor.receive(connection, self.now_s)

    def run(self, seconds, mode, sampling):
        for _ in range(round(seconds * 4)):
            self.now_s += 0.25
            self.sample_s = self.now_s if sampling else self.sample_s
            self.tell(0, "health", ({"mode": mode}, self.sample_s, 0)), self.tell(1, "alive", {})
            self.supervisor.tick(self.now_s)
            if self.events:
                return


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.setattr(module, "Worker", IdleWorker)
    monkeypatch.setattr(module, "send_handle", lambda *_: None)
    (bench := Bench()).run(5, "relay", sampling=True)
    return bench


def test_scopes_that_have_just_come_back_get_time_for_their_first_samples(bench):
    bench.run(40, "none", sampling=False), bench.run(2, "relay", sampling=False)
    assert not bench.events
    bench.run(15, "relay", sampling=False)
    assert bench.events == ["source_failed"]


def test_a_stall_of_the_service_is_not_blamed_on_its_workers(bench):
    bench.now_s += 60
    bench.supervisor.tick(bench.now_s)
    assert not bench.events
