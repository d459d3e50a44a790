"""Analyses a log of G3 frames."""

from gridsniff.daemon.records.envelope import Envelope
from gridsniff.daemon.signals.g3.options import Options
from gridsniff.daemon.signals.replaying import LogReplay
from gridsniff.dsp.g3.mac.analyser import Analyser, HeardFrame
from gridsniff.dsp.g3.mac.frames import FCS_BYTES, passes
from gridsniff.dsp.stream import Fields, Record


class Replay(LogReplay):
    extras = ("delimiter", "coherent", "tone_map", "masked_carriers", "more_segments", "pdc")

    def __init__(self, options: Options, envelope: Envelope) -> None:
        super().__init__(envelope)
        self._analyser = Analyser(options.payload == "headers", options.silence_s)
        self.topology = self._analyser.topology

    @staticmethod
    def recognises(pdu: bytes) -> bool:
        return passes(pdu)

    def hear(self, pdu: bytes, clock_s: float, time_s: float | None, phy: Fields, quality: Fields) -> list[Record]:
        phy = {"delimiter": "ack"} | phy if len(pdu) == FCS_BYTES else phy
        return self._analyser.hear(HeardFrame(pdu, clock_s, clock_s, time_s, phy, quality))

    def flush(self) -> list[Record]:
        return self._analyser.flush(self._clock_s)
