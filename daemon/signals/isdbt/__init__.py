"""ISDB-T one-seg television."""

from gridsniff.daemon.signals.parts import Signal

SIGNAL = Signal(__name__, "stream", ("event", "metrics"), (".ts",), radio={"rate": 64e6 / 63}, metrics_every_s=1.0)
