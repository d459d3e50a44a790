"""Pictures over a QPSK bench link."""

from gridsniff.daemon.signals.parts import Signal

SIGNAL = Signal(__name__, "image", ("image",), (".png",), radio={"rate": 2e6}, usual_rate_hz=2e6)
