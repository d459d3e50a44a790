"""Packets over a BPSK bench link."""

from gridsniff.daemon.signals.parts import Signal

SIGNAL = Signal(__name__, "frame", ("frame",), (".csv",), radio={"rate": 1e6}, usual_rate_hz=1e6)
