"""G3-PLC, the smart-meter standard ITU-T G.9903, in the CENELEC-A band."""

from gridsniff.daemon.signals.parts import Signal

SIGNAL = Signal(__name__, "frame", ("frame",), (".csv", ".pcapng"), radio={"rate": 1e6, "frequency": 0})
