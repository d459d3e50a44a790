"""A toy signal: each burst of carrier is a frame, and its length in milliseconds is the message."""

from gridsniff.daemon.signals.parts import Signal

SIGNAL = Signal(__name__, product="frame", shown=("frame",))
