"""Sound over an AM bench link."""

from gridsniff.daemon.signals.parts import Signal

SIGNAL = Signal(__name__, "audio", ("event", "metrics"), (".wav",), radio={"rate": 1e6})
