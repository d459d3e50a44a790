"""One-seg's configuration keys."""

from pydantic import field_validator

from gridsniff.daemon.signals.isdbt.udp import parse_udp
from gridsniff.daemon.signals.options import SignalOptions
from gridsniff.dsp.isdbt.tuning import require_cover


class Options(SignalOptions):
    publish_stream: bool = False
    udp: str | None = None

    @field_validator("udp")
    @classmethod
    def _check_udp(cls, url: str) -> str:
        parse_udp(url)
        return url

    def check_band(self, rate_hz: float, center_hz: float | None) -> None:
        require_cover(rate_hz, center_hz)
