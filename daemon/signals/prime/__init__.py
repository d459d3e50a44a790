"""PRIME, the smart-meter standard ITU-T G.9904."""

from gridsniff.daemon.signals.parts import Signal

SIGNAL = Signal(__name__, "frame", ("frame",), (".csv", ".pcapng"), radio={"rate": 1e6, "frequency": 0})
