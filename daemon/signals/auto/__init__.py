"""Whatever a power line carries: PRIME on any channel that the samples cover, G3, or both."""

from gridsniff.daemon.signals.parts import Signal

SIGNAL = Signal(__name__, "frame", ("frame",), (".csv", ".pcapng"), radio={"rate": 1e6, "frequency": 0})
