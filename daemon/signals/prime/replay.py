"""Analyses a log of PRIME frames."""

from gridsniff.daemon.records.envelope import Envelope
from gridsniff.daemon.signals.prime.options import Options
from gridsniff.daemon.signals.replaying import LogReplay
from gridsniff.dsp.prime.mac.analyser import Analyser, HeardPdu
from gridsniff.dsp.stream import Fields, Record


class Replay(LogReplay):
    extras = ("recovered",)

    def __init__(self, options: Options, envelope: Envelope) -> None:
        super().__init__(envelope)
        # A log is finite, so a frame may wait for its witness however far apart they were heard.
        self._analyser = Analyser(options.sna, options.payload == "headers", float("inf"), options.silence_s)
        self.topology = self._analyser.topology

    def hear(self, pdu: bytes, clock_s: float, time_s: float | None, phy: Fields, quality: Fields) -> list[Record]:
        return self._analyser.hear(HeardPdu(pdu, clock_s, clock_s, time_s, phy, quality))

    def flush(self) -> list[Record]:
        return self._analyser.flush()
