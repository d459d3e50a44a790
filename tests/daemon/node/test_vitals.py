"""When a silent capture process is given up, on a clock that the test sets."""

from gridsniff.daemon.node.vitals import Vitals


class Source:
    def __init__(self, stall_s=15.0):
        self.vitals, self.now_s, self.sample_s = Vitals(stall_s), 100.0, None
        self.vitals.decoder_started(self.now_s), self.vitals.capture_started(self.now_s)
        assert not self.run(5, "relay", sampling=True)

    def fault(self):
        self.vitals.tick(self.now_s)
        return self.vitals.decoder_fault(self.now_s) or self.vitals.capture_fault(self.now_s)

    def run(self, seconds, mode, sampling=False):
        for _ in range(round(seconds * 4)):
            self.now_s += 0.25
            self.sample_s = self.now_s if sampling else self.sample_s
            self.vitals.hear_health({"mode": mode}, self.sample_s, 0, self.now_s)
            self.vitals.hear_decoder({}, self.now_s)
            if fault := self.fault():
                return fault
        return None


def test_scopes_that_have_just_come_back_get_time_for_their_first_samples():
    source = Source()
    assert not source.run(40, "none") and not source.run(2, "relay")
    assert "stalled" in source.run(15, "relay")


def test_a_short_stall_s_allows_for_the_time_between_batches():
    source = Source(stall_s=0.5)
    assert not source.run(2.5, "relay") and "no samples for 3 s" in source.run(1, "relay")


def test_a_stall_of_the_service_is_not_blamed_on_its_workers():
    source = Source()
    source.now_s += 60
    assert not source.fault()
